package redis_test

import (
	"context"
	"errors"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/providers/redis"
	"github.com/larder-cache/larder/spi"
)

// brisk returns options for a test that waits for time limits.
func brisk(addrs ...string) redis.Options {
	return redis.Options{Addresses: addrs, Timeout: 2 * time.Second, LeaseTime: 2 * time.Second}
}

func TestStartWhileDownThenRestartEmpty(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	server.Kill()
	var log logBuffer
	s, ctx := openIn(t, newInstance(t, at(server.Addr)), "c", log.logger()), t.Context()
	feed := &recorder{}
	s.Watch(feed)
	if client := s.Unwrap(); client != nil {
		t.Errorf("Unwrap = %v before any connection", client)
	}

	for round := 1; round <= 2; round++ {
		awaitOpenCircuit(t, s, "k")
		feed.awaitBroken(t)
		_, _, leaseErr := s.Lease(ctx, "k", spi.LeaseFill)
		_, lenErr := s.Len(ctx)
		for _, err := range []error{leaseErr, lenErr, s.Set(ctx, "k", item("v")), s.Clear(ctx)} {
			wantError(t, err, redis.ErrUnavailable)
		}

		server.Restart()
		feed.awaitLive(t, round)
		setSoon(t, s, "probe", "v")
		wantValue(t, s, "k", "")
		check(t, lease(t, s, "k", spi.LeaseWrite).Commit(ctx, item("v")))
		feed.awaitChange(t, "k")
		server.Kill()
	}
	if text := log.String(); strings.Count(text, "is reachable again") != 2 || strings.Count(text, "server is unreachable") > 3 {
		t.Errorf("two outages were logged as:\n%s", text)
	}
}

func TestSilentServer(t *testing.T) {
	t.Parallel()
	proxy := redistest.NewProxy(t, redistest.Start(t))
	options := brisk(proxy.Addr)
	options.Timeout = 200 * time.Millisecond
	s := open(t, options)
	setSoon(t, s, "k", "v")

	proxy.BlackHole()
	_, err := s.Get(context.Background(), "k")
	wantError(t, err, os.ErrDeadlineExceeded)
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, redis.ErrUnavailable) {
		t.Errorf("%v passes for the caller's deadline, or for a call that was not sent", err)
	}

	// More calls than a connection has room for all return.
	var callers sync.WaitGroup
	for range 3000 {
		callers.Go(func() {
			if s.Set(context.Background(), "k", item("lost")) == nil {
				t.Error("a write into a black hole succeeded")
			}
		})
	}
	callers.Wait()

	awaitOpenCircuit(t, s, "k")
	proxy.ResetSent()
	for range 100 {
		wantError(t, s.Set(t.Context(), "k", item("lost")), redis.ErrUnavailable)
	}
	if sent := proxy.Sent(); len(sent) > 0 {
		t.Errorf("with the circuit open, the client sent %v", sent)
	}

	proxy.Heal()
	redistest.Eventually(t, "the value from before the outage", func() bool {
		value, _ := s.Get(t.Context(), "k")
		return string(value) == "v"
	})
}

// The timeout here is longer than the test waits.
func TestCloseDoesNotWaitForASilentServer(t *testing.T) {
	t.Parallel()
	proxy := redistest.NewProxy(t, redistest.Start(t))
	options := at(proxy.Addr)
	options.Timeout = time.Hour
	connected, connecting := newInstance(t, options), newInstance(t, options)
	stores := []store{openIn(t, connected, "c", quiet)}
	watch(t, stores[0])
	proxy.BlackHole()
	stores = append(stores, openIn(t, connecting, "c", quiet))

	failed := make(chan error)
	for _, s := range stores {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		wantError(t, s.Delete(ctx, "k"), context.DeadlineExceeded)
		cancel()
		go func() { failed <- s.Set(context.Background(), "k", item("v")) }()
	}
	redistest.Eventually(t, "a call to be in flight", func() bool { return proxy.Sent()["SET"] == 1 })
	check(t, errors.Join(connected.Close(), connecting.Close()))
	for range stores {
		if <-failed == nil {
			t.Error("a write into a black hole succeeded")
		}
	}
	redistest.Eventually(t, "the connections to close", func() bool { return proxy.Connections() == 0 })
}

// A call that finds another making the connection waits inside rueidis, where
// its context does not count. The limits on that attempt must end the wait.
func TestWaitForAnotherCallsDialEnds(t *testing.T) {
	t.Parallel()
	for stage, silence := range map[string]func(*redistest.Proxy){
		"first ping": (*redistest.Proxy).BlackHole,
		"handshake":  func(p *redistest.Proxy) { p.BlackHoleClient("larder") },
	} {
		t.Run(stage, func(t *testing.T) {
			t.Parallel()
			proxy := redistest.NewProxy(t, redistest.Start(t))
			options := at(proxy.Addr)
			options.Timeout = 50 * time.Millisecond
			s := open(t, options)
			setSoon(t, s, "k", "v")
			before := proxy.Accepted()
			silence(proxy)
			proxy.Cut()
			redistest.Eventually(t, "the client to dial by itself", func() bool { return proxy.Accepted() > before })

			start, failed := time.Now(), make(chan error, 1)
			go func() { failed <- s.Set(context.Background(), "k", item("lost")) }()
			redistest.Eventually(t, "the call to end", func() bool { return len(failed) > 0 })
			err := <-failed
			t.Logf("with the timeout %v, the call took %v: %v", options.Timeout, time.Since(start), err)
			if err == nil || errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("got the error %v", err)
			}

			proxy.Heal()
			redistest.Eventually(t, "the value from before the outage", func() bool {
				value, _ := s.Get(t.Context(), "k")
				return string(value) == "v"
			})
		})
	}
}

func TestWriteIsNeverSentTwice(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server)
	s := open(t, at(proxy.Addr))
	wantValue(t, s, "k", "")

	proxy.LoseReplies()
	failed := make(chan error)
	go func() { failed <- s.Set(t.Context(), "k", item("v")) }()
	redistest.Eventually(t, "the write to land", func() bool { return server.Int("EXISTS", "larder:c#k") == 1 })
	proxy.Cut()
	proxy.Heal()
	if err := <-failed; err == nil || errors.Is(err, redis.ErrUnavailable) {
		t.Errorf("a write whose reply was lost returned %v", err)
	}
	if n := proxy.Sent()["SET"]; n != 1 {
		t.Errorf("it was sent %d times", n)
	}
}

func TestImpatientCallersDoNotFailOthers(t *testing.T) {
	t.Parallel()
	proxy := redistest.NewProxy(t, redistest.Start(t))
	s := open(t, at(proxy.Addr))
	set(t, s, "k", "v")
	for round := range 30 {
		proxy.Cut()
		var callers sync.WaitGroup
		for i := range 8 {
			callers.Go(func() {
				if i < 4 {
					ctx, cancel := context.WithTimeout(t.Context(), time.Duration(round+1)*20*time.Microsecond)
					defer cancel()
					_, _ = s.Get(ctx, "k")
				} else if _, err := s.Get(t.Context(), "k"); errors.Is(err, context.DeadlineExceeded) {
					t.Errorf("a caller with no deadline got %v", err)
				}
			})
		}
		callers.Wait()
	}
	setSoon(t, s, "k", "w")
}

func TestDemotedServerIsLeft(t *testing.T) {
	t.Parallel()
	server, successor := redistest.Start(t), redistest.Start(t)
	s := open(t, at(server.Addr))
	feed := watch(t, s)
	client := func() string {
		clients := server.Text("CLIENT", "LIST")
		before, _, _ := strings.Cut(clients, " name=larder ")
		id, _, _ := strings.Cut(before[strings.LastIndex(before, "\n")+1:], " ")
		return id
	}
	first := client()

	host, port, _ := strings.Cut(successor.Addr, ":")
	server.Do("REPLICAOF", host, port)
	feed.awaitBroken(t)
	redistest.Eventually(t, "the client to dial the address again", func() bool { return client() != first })

	server.Do("REPLICAOF", "NO", "ONE")
	feed.awaitLive(t, 2)
	setSoon(t, s, "k", "v")
}

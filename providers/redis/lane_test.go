package redis_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/providers/redis"
	"github.com/larder-cache/larder/spi"
)

var bulkyValue = strings.Repeat("v", 100<<10)

// awaitLane returns once a read of key goes over the connection for small reads.
func awaitLane(t *testing.T, s store, server *redistest.Server, key string) {
	t.Helper()
	redistest.Eventually(t, "a read of "+key+" on the second connection", func() bool {
		_, _ = s.Get(t.Context(), key)
		for client := range strings.Lines(server.Text("CLIENT", "LIST")) {
			if strings.Contains(client, " name=larder-read ") && strings.Contains(client, " cmd=get ") {
				return true
			}
		}
		return false
	})
}

// wantWait fails unless a read of key is held up.
func wantWait(t *testing.T, s store, key string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err := s.Get(ctx, key)
	wantError(t, err, context.DeadlineExceeded)
}

func TestSmallReadsPassLargeTransfers(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server)
	s, other := open(t, at(proxy.Addr)), open(t, at(server.Addr))
	set(t, s, "small", "v")
	wantValue(t, s, "small", "v")
	if n := proxy.Accepted(); n != 1 {
		t.Errorf("small values alone took %d connections", n)
	}
	set(t, s, "large", bulkyValue)
	awaitLane(t, s, server, "small")
	for _, key := range numbered(3) {
		set(t, other, key, bulkyValue)
	}
	wantValue(t, s, "0", bulkyValue)
	wantValue(t, s, "1", bulkyValue)

	proxy.BlackHoleClient("larder")
	wantWait(t, s, "large")
	wantWait(t, s, "2") // Never seen, but the last such keys were large.
	wantValue(t, s, "small", "v")
	_, err := s.GetMany(t.Context(), []string{"small", "small"})
	check(t, err)
}

func TestReadDoesNotOvertakeAWriteThatTimedOut(t *testing.T) {
	t.Parallel()
	for name, write := range map[string]func(context.Context, store, spi.Lease) error{
		"Set":    func(ctx context.Context, s store, _ spi.Lease) error { return s.Set(ctx, "k", item("new")) },
		"Delete": func(ctx context.Context, s store, _ spi.Lease) error { return s.Delete(ctx, "k") },
		"Clear":  func(ctx context.Context, s store, _ spi.Lease) error { return s.Clear(ctx) },
		"Commit": func(ctx context.Context, _ store, l spi.Lease) error { return l.Commit(ctx, item("new")) },
		"CompareAndSwap": func(ctx context.Context, s store, _ spi.Lease) error {
			_, err := s.CompareAndSwap(ctx, "k", []byte("old"), item("new"))
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t)
			proxy := redistest.NewProxy(t, server)
			s := open(t, at(proxy.Addr))
			set(t, s, "large", bulkyValue)
			check(t, s.Delete(t.Context(), "large"))
			set(t, s, "k", "old")
			l := lease(t, s, "k", spi.LeaseWrite)
			if name != "Commit" {
				check(t, l.Release(t.Context()))
			}
			awaitLane(t, s, server, "absent")

			// The caller gives up while the proxy holds its write.
			ctx, giveUp := context.WithCancel(t.Context())
			held, letGo := context.WithCancel(t.Context())
			defer letGo()
			proxy.Rewrite(func(command []string) []string {
				if command[0] == "SET" || command[0] == "GETDEL" || command[0] == "EVALSHA" {
					giveUp()
					<-held.Done()
				}
				return nil
			})
			wantError(t, write(ctx, s, l), context.Canceled)
			wantWait(t, s, "k")
			letGo()
			if got, err := s.Get(t.Context(), "k"); err != nil || string(got) == "old" {
				t.Errorf("Get = %q, %v", got, err)
			}
			redistest.Eventually(t, "the second connection to be surveyed", func() bool {
				return !strings.Contains(server.Text("CLIENT", "LIST"), " cmd=get ")
			})
			awaitLane(t, s, server, "k")
		})
	}
}

func TestSecondConnectionFollowsSentinel(t *testing.T) {
	t.Parallel()
	servers := redistest.StartSentinelSet(t)
	options := brisk(servers.Addrs()...)
	options.Sentinel = redis.Sentinel{Master: redistest.MasterName}
	s := open(t, options)
	setSoon(t, s, "large", bulkyValue)
	awaitLane(t, s, servers.Master, "k")

	// The old master goes on answering, and hears nothing of later writes.
	servers.Sentinels[0].Do("SENTINEL", "FAILOVER", redistest.MasterName)
	var n int
	redistest.Eventually(t, "a write to the new master alone", func() bool {
		n++
		value := strings.Repeat("v", n)
		if s.Set(t.Context(), "k", item(value)) != nil {
			return false
		}
		if servers.Master.Int("STRLEN", "larder:c#k") == int64(n) {
			return false
		}
		wantValue(t, s, "k", value)
		return true
	})
	awaitLane(t, s, servers.Replica, "k")
}

func TestSecondConnectionOnACluster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, redistest.WithUser("app", "hunter2", permissions))
	options := at(cluster.Nodes[0].Addr)
	options.Username, options.Password = "app", "hunter2"
	s := open(t, options)
	for _, key := range numbered(30) {
		set(t, s, key, "v")
	}
	keys := []string{keyOn(t, cluster.Nodes[0]), keyOn(t, cluster.Nodes[1]), keyOn(t, cluster.Nodes[2])}
	set(t, s, "large", bulkyValue)
	for i, node := range cluster.Nodes {
		awaitLane(t, s, node, keys[i])
	}
}

func TestBatchesAreSizedByBytes(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	writer, keys := open(t, at(server.Addr)), numbered(100)
	for _, key := range keys {
		set(t, writer, key, bulkyValue)
	}
	const most = (1 << 20) / (100 << 10)

	t.Run("Range", func(t *testing.T) {
		proxy := redistest.NewProxy(t, server)
		seen := 0
		check(t, open(t, at(proxy.Addr)).Range(t.Context(), func(string, []byte) bool {
			if ahead := proxy.Sent()["GET"] - seen; ahead > most {
				t.Fatalf("%d values were fetched at once", ahead)
			}
			seen++
			return seen < 50
		}))
		if n := proxy.Sent()["GET"]; n > 50+most {
			t.Errorf("%d values were fetched for 50", n)
		}
	})
	t.Run("GetMany", func(t *testing.T) {
		proxy := redistest.NewProxy(t, server)
		s := open(t, at(proxy.Addr))
		var gets atomic.Int64
		proxy.Rewrite(func(command []string) []string {
			if command[0] == "GET" && gets.Add(1) == 30 {
				proxy.LoseReplies()
			}
			return nil
		})
		ctx, cancel := context.WithCancel(t.Context())
		failed := make(chan error)
		go func() {
			_, err := s.GetMany(ctx, keys)
			failed <- err
		}()
		redistest.Eventually(t, "a batch to go unanswered", func() bool { return gets.Load() >= 30 })
		cancel()
		wantError(t, <-failed, context.Canceled)
		check(t, s.Close())
		redistest.Eventually(t, "the connections to close", func() bool { return proxy.Connections() == 0 })
		if n := gets.Load(); n >= 30+most {
			t.Errorf("%d values were asked for, and 29 at most had come", n)
		}
	})
}

package redis_test

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/redis"
	"github.com/larder-cache/larder/spi"
)

// hasty has calls time out soon, and leases outlast the test.
func hasty(addrs ...string) redis.Options {
	return redis.Options{Addresses: addrs, Timeout: 200 * time.Millisecond, LeaseTime: time.Hour}
}

func leaseSoon(t *testing.T, s store, key string, mode spi.LeaseMode) (l spi.Lease) {
	t.Helper()
	redistest.Eventually(t, "a lease on "+key, func() bool {
		l, _, _ = s.Lease(t.Context(), key, mode)
		return l != nil
	})
	return l
}

func TestLeasesAreGivenUpAfterAPause(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.WithUser("app", "hunter2", permissions))
	options := hasty(server.Addr)
	options.Username, options.Password = "app", "hunter2"
	s := open(t, options)
	var leases []spi.Lease
	for _, key := range numbered(50) {
		leases = append(leases, leaseSoon(t, s, key, spi.LeaseFill))
	}

	server.Do("SCRIPT", "FLUSH")
	server.Do("CLIENT", "PAUSE", "2500", "ALL")
	var callers sync.WaitGroup
	for i, l := range leases {
		callers.Go(func() {
			_, _, _ = s.Lease(t.Context(), "late"+strconv.Itoa(i), spi.LeaseWrite)
			_ = l.Commit(t.Context(), spi.Item{})
		})
	}
	callers.Wait()
	redistest.Eventually(t, "the leases to go", func() bool { return server.Int("DBSIZE") == 0 })
}

func TestLeasesAreGivenUpAfterAnOutage(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy, log := redistest.NewProxy(t, server), new(logBuffer)
	s := openIn(t, newInstance(t, hasty(proxy.Addr)), "c", log.logger())
	l := leaseSoon(t, s, "k", spi.LeaseWrite)

	proxy.BlackHole()
	awaitOpenCircuit(t, s, "k")
	wantError(t, l.Commit(t.Context(), item("v")), redis.ErrUnavailable)
	redistest.Eventually(t, "a warning", func() bool { return strings.Contains(log.String(), "cannot be given up yet") })
	proxy.Heal()
	redistest.Eventually(t, "the lease to go", func() bool { return server.Int("DBSIZE") == 0 })
}

func TestACrowdOfMissesLeavesNoLease(t *testing.T) {
	server := redistest.Start(t)
	s := open(t, hasty(server.Addr))
	check(t, leaseSoon(t, s, "k", spi.LeaseFill).Release(t.Context()))
	var callers sync.WaitGroup
	for _, key := range numbered(50_000) {
		callers.Go(func() {
			if l, _, err := s.Lease(t.Context(), key, spi.LeaseFill); err == nil {
				_ = l.Release(t.Context())
			}
		})
	}
	callers.Wait()
	redistest.Eventually(t, "the leases to go", func() bool { return server.Int("DBSIZE") == 0 })
}

// A command on a connection that has been closed can still reach the server,
// after the release that was meant to undo it.
func TestOwnOrphanIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.WithUser("app", "hunter2", permissions))
	options := at(server.Addr)
	options.Username, options.Password = "app", "hunter2"
	s, other, ctx := open(t, options), open(t, options), t.Context()
	ended, cancel := context.WithCancel(ctx)
	cancel()

	l := lease(t, s, "k", spi.LeaseWrite)
	orphan := []string{"HSET", "larder:c#k", "token", server.Text("HGET", "larder:c#k", "token"),
		"ends", server.Text("HGET", "larder:c#k", "ends"), "mode", "write"}
	wantError(t, l.Release(ended), context.Canceled)
	redistest.Eventually(t, "the lease to go", func() bool { return server.Int("DBSIZE") == 0 })

	for _, use := range []func(store) error{
		func(s store) error { return s.Delete(ctx, "k") },
		func(s store) error {
			l, _, err := s.Lease(ctx, "k", spi.LeaseFill)
			if err != nil {
				return err
			}
			return l.Release(ctx)
		},
	} {
		server.Do(orphan...)
		wantError(t, use(other), spi.ErrLeased)
		check(t, use(s))

		for _, holder := range []store{s, other} { // A lease that has a holder is no orphan.
			l := lease(t, holder, "k", spi.LeaseWrite)
			wantError(t, use(s), spi.ErrLeased)
			check(t, l.Commit(ctx, spi.Item{}))
		}
	}
}

func TestOrphansAreBounded(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy, log := redistest.NewProxy(t, server), new(logBuffer)
	options := brisk(proxy.Addr)
	options.LeaseTime = time.Hour
	s := openIn(t, newInstance(t, options), "c", log.logger())
	long, keys := strings.Repeat("k", 60<<10), numbered(300)
	var leases []spi.Lease
	for _, key := range keys {
		leases = append(leases, leaseSoon(t, s, long+key, spi.LeaseFill))
	}
	proxy.BlackHole()
	awaitOpenCircuit(t, s, "k")
	for _, l := range leases {
		wantError(t, l.Release(t.Context()), redis.ErrUnavailable)
	}
	if n := strings.Count(log.String(), "too many leases"); n != 1 {
		t.Errorf("the bound was logged %d times", n)
	}

	proxy.Heal()
	redistest.Eventually(t, "those within the bound to go", func() bool { return server.Int("DBSIZE") < 30 })
	if server.Int("DBSIZE") == 0 {
		t.Error("more than 16 MiB of keys were remembered")
	}
	check(t, leaseSoon(t, s, long+keys[len(keys)-1], spi.LeaseFill).Release(t.Context()))
}

func TestCloseGivesOrphansUp(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := open(t, at(server.Addr))
	l := lease(t, s, "k", spi.LeaseWrite)
	check(t, s.Close())
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	wantError(t, l.Release(ended), context.Canceled) // the last user of the client
	if n := server.Int("DBSIZE"); n != 0 {
		t.Errorf("%d leases are left", n)
	}
}

func TestLoadsDuringAPauseDoNotBlockLaterReads(t *testing.T) {
	t.Parallel()
	server, keys := redistest.Start(t), numbered(50)
	var loading atomic.Int64
	paused, pause := context.WithCancel(t.Context())
	opts := &cacheOptions{Loader: manager.LoaderFunc[string, int](func(context.Context, string) (int, error) {
		loading.Add(1)
		<-paused.Done()
		return 1, nil
	})}
	c, other := node(t, hasty(server.Addr), plain, opts), node(t, at(server.Addr), plain, opts)
	putSoon(t, c, "probe", 1)
	var callers sync.WaitGroup
	for _, key := range keys {
		callers.Go(func() { _, _, _ = c.Get(t.Context(), key) })
	}
	redistest.Eventually(t, "the loads to start", func() bool { return loading.Load() == int64(len(keys)) })
	server.Do("CLIENT", "PAUSE", "2500", "ALL")
	pause()
	callers.Wait()

	ctx, cancel := context.WithTimeout(t.Context(), generous)
	defer cancel()
	for _, key := range keys {
		for _, reader := range []*cache{other, c} {
			_, _, err := reader.Get(ctx, key)
			check(t, err)
		}
	}
}

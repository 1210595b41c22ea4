package manager_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/writers"
)

// overflow fails more invalidations than can be pending, by the bytes of their keys, and returns
// the last key and its error.
func overflow(t *testing.T, c *counts, server *memshared.Server) (last string, err error) {
	keyOf := func(i int) string { return fmt.Sprint(i, strings.Repeat("k", 60_000)) }
	const keys = 300
	check(t, c.PutAll(t.Context(), map[string]int{keyOf(0): 1, keyOf(keys - 1): 1, "untouched": 1}))
	server.SetDown(true)
	for i := range keys {
		_, err = c.Invalidate(t.Context(), keyOf(i))
		wantError(t, err, manager.ErrStore)
	}
	return keyOf(keys - 1), err
}

func TestPastTheBoundOnRemovalsACacheWithALoaderIsCleared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(memshared.Server)
		c := nodeOn(t, server, onShared, &countOptions{Loader: slowly(0, holding(2))})
		last, _ := overflow(t, c, server)
		server.SetDown(false)
		wantAbsent(t, c, last)
		pass(time.Second)
		if n, pending := length(t, nodeOn(t, server, onShared, nil)), c.Stats().PendingRemovals; n != 0 || pending != 0 {
			t.Errorf("%d entries are left, and %d removals are pending", n, pending)
		}
		check(t, c.Put(t.Context(), last, 3))
		pass(time.Second)
		wantValue(t, c, last, 3)
	})
}

func TestPastTheBoundOnRemovalsACacheWithoutALoaderSaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, log := new(memshared.Server), new(logBuffer)
		c, err := manager.NewCache[string, int](onShared, nil, manager.WithProvider("shared", server), log.option())
		check(t, err)
		_, err = overflow(t, c, server)
		wantError(t, err, manager.ErrStore, "clear the cache")
		if pending := c.Stats().PendingRemovals; pending != 279 || log.count(`level=ERROR msg="an outdated value could not be removed"`) != 1 {
			t.Errorf("%d removals are pending, and the log has\n%s", pending, log.buf.String())
		}
		server.SetDown(false)
		pass(time.Second)
		wantValue(t, c, "untouched", 1)
		if n := length(t, c); n != 2 {
			t.Errorf("%d entries are left, want the untouched and the lost one", n)
		}
		wantError(t, c.Close(), manager.ErrStore, "21 outdated values")
	})
}

func TestASlowWriteDoesNotSettleALaterInvalidation(t *testing.T) {
	onEachStage(t, func(s stage) {
		c := s.node(config.Cache{}, nil)
		check(s, c.Put(s.ctx, "k", 1))
		go func() {
			_ = c.Mutate(s.ctx, "k", func(_ context.Context, e *countEntry) error {
				pass(time.Second)
				e.ExpireAt(time.Now().Add(time.Hour))
				return nil
			})
		}()
		synctest.Wait()
		brief, cancel := context.WithTimeout(s.ctx, time.Millisecond)
		defer cancel()
		wantError(s, errOf(c.Invalidate(brief, "k")), context.DeadlineExceeded)
		for range 20 {
			wantAbsent(s, c, "k")
			pass(100 * time.Millisecond)
		}
		check(s, c.Put(s.ctx, "k", 2))
		pass(time.Second)
		wantValue(s, c, "k", 2)
	})
}

func TestAFailedInvalidationEndsACachedAbsence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, source := new(memshared.Server), new(atomic.Int64)
		def := config.Cache{Provider: "shared", Resilience: config.Resilience{NotFoundFor: time.Hour}}
		c := nodeOn(t, server, def, &countOptions{Loader: slowly(0, source)})
		check(t, stage{}.get(t.Context(), c, "k"))
		server.SetDown(true)
		source.Store(1)
		if _, ok, _ := c.Get(t.Context(), "k"); ok {
			t.Error("an outage has ended the cached absence")
		}
		wantError(t, errOf(c.Invalidate(t.Context(), "k")), manager.ErrStore)
		wantValue(t, c, "k", 1)
		server.SetDown(false)
	})
}

func TestAChangeThatCloseCannotWriteLeavesASharedStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(memshared.Server)
		def := config.Cache{Provider: "shared", Writer: config.Writer{Mode: config.WriteBehind}}
		stuck := writingTo(nil)
		stuck.WriteFunc = func(ctx context.Context, _ string, _ int) error { <-ctx.Done(); return ctx.Err() }
		c, err := manager.NewCache(def, &countOptions{Loader: slowly(0, holding(1)), Writer: stuck}, manager.WithProvider("shared", server), quiet)
		check(t, err)
		check(t, c.Put(t.Context(), "k", 2))
		wantError(t, c.Close(), manager.ErrWriter)
		wantAbsent(t, nodeOn(t, server, onShared, nil), "k")
	})
}

func TestAMoveBackToASharedStoreWarns(t *testing.T) {
	log := new(logBuffer)
	c := newCache[string, int](t, config.Cache{}, nil, manager.WithProvider("shared", new(memshared.Server)), log.option())
	for _, step := range []struct {
		provider       string
		leaves, enters int
	}{{"shared", 0, 0}, {"shared", 0, 0}, {"native", 1, 0}, {"bigcache", 1, 0}, {"shared", 1, 1}} {
		check(t, c.Admin().Update(t.Context(), func(def *config.Cache) { def.Provider = step.provider }))
		if log.count("goes back there, Clear it") != step.leaves || log.count("been there before, Clear it") != step.enters {
			t.Fatalf("after a move to %s, the log has\n%s", step.provider, log.buf.String())
		}
	}
}

func TestAProviderGivenInCodeTakesThePlaceOfTheFiles(t *testing.T) {
	for name, instance := range map[string]string{
		"shared": "{type: bigcache, shards: 2}",
		"other":  `{type: redis, addresses: ["${LARDER_TEST_UNSET}"]}`, // which is not even imported
		"redis":  "{database: 1}",
	} {
		f := open(t, fmt.Sprintf("providers: {%s: %s}\ncaches: {c: {provider: %[1]s, weakValues: true}}", name, instance), manager.WithProvider(name, native.Provider{}))
		c, value := getCache[int, *int](t, f.Manager, "c", nil), new(1)
		check(t, f.Reload(t.Context()))
		check(t, c.Put(t.Context(), 1, value))
		wantValue(t, c, 1, value)
	}

	cfg := config.Config{Providers: map[string]config.Provider{"Shared": {Type: "bigcache"}}, Caches: map[string]config.Cache{"c": onShared}}
	server := new(memshared.Server)
	m, err := manager.New(cfg, manager.WithProvider("shared", server))
	check(t, err)
	defer func() { check(t, m.Close()) }()
	server.SetDown(true)
	wantError(t, getCache[int, int](t, m, "c", nil).Put(t.Context(), 1, 1), memshared.ErrDown)
}

func TestAFoldedNameOnASharedStoreWarns(t *testing.T) {
	for _, c := range []struct {
		declared, asked, provider string
		warnings                  int
	}{
		{"userprofiles", "userProfiles", "shared", 1},
		{"userprofiles", "userprofiles", "shared", 0},
		{"userProfiles", "userprofiles", "shared", 0},
		{"userprofiles", "userProfiles", "native", 0},
	} {
		f := open(t, fmt.Sprintf("caches: {%s: {provider: %s}}", c.declared, c.provider), manager.WithProvider("shared", new(memshared.Server)))
		if name := getCache[int, int](t, f.Manager, c.asked, nil).Name(); name != c.declared || f.log.count("config.WithNames") != c.warnings {
			t.Errorf("%+v: the name is %s, and the log has\n%s", c, name, f.log.buf.String())
		}
	}
}

func TestAnInvalidationBeatsTheUserCodeThatHeldItsKey(t *testing.T) {
	for name, hold := range map[string]func(stage, *counts){
		"ComputeIfAbsent": func(s stage, c *counts) { _, _ = c.ComputeIfAbsent(s.ctx, "k", slowly(time.Second, holding(1))) },
		"Mutate": func(s stage, c *counts) {
			_ = c.Mutate(s.ctx, "k", func(_ context.Context, e *countEntry) error { pass(time.Second); e.Set(1); return nil })
		},
	} {
		t.Run(name, func(t *testing.T) {
			onEachStage(t, func(s stage) {
				c := s.node(config.Cache{}, nil)
				go hold(s, c)
				pass(time.Millisecond)
				ended, cancel := context.WithCancel(s.ctx)
				cancel()
				wantError(s, errOf(c.Invalidate(ended, "k")), context.Canceled)
				pass(5 * time.Second)
				wantAbsent(s, c, "k")
			})
		})
	}
}

func TestADelayedRemovalSparesAnotherProcesssLaterProcessor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(memshared.Server)
		c, other := nodeOn(t, server, onShared, nil), nodeOn(t, server, onShared, nil)
		server.SetDown(true)
		wantError(t, errOf(c.Invalidate(t.Context(), "k")), manager.ErrStore)
		server.SetDown(false)
		pass(100 * time.Millisecond)
		check(t, other.Mutate(t.Context(), "k", func(_ context.Context, e *countEntry) error { pass(time.Millisecond); e.Set(1); return nil }))
		pass(time.Second)
		wantValue(t, c, "k", 1)
	})
}

// lateReads is a shared store whose reads, or else its fill leases, reply after the next sweep.
type lateReads struct {
	spi.SharedStore
	leases bool
}

func (s lateReads) Get(ctx context.Context, key string) ([]byte, error) {
	if !s.leases {
		defer pass(400 * time.Millisecond)
	}
	return s.SharedStore.Get(ctx, key)
}

func (s lateReads) Lease(ctx context.Context, key string, mode spi.LeaseMode) (spi.Lease, []byte, error) {
	if s.leases && mode == spi.LeaseFill {
		defer pass(400 * time.Millisecond)
	}
	return s.SharedStore.Lease(ctx, key, mode)
}

func TestAReadThatOutlastsARemovalDoesNotServeItsValue(t *testing.T) {
	for _, leases := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			server := new(memshared.Server)
			late := wrap(server, func(s spi.SharedStore) spi.Store { return lateReads{s, leases} })
			c := stage{t, t.Context(), "shared", late}.node(config.Cache{}, &countOptions{Loader: slowly(0, holding(2))})
			check(t, c.Put(t.Context(), "k", 1))
			server.SetDown(true)
			wantError(t, errOf(c.Invalidate(t.Context(), "k")), manager.ErrStore)
			server.SetDown(false)
			wantValue(t, c, "k", 2)
		})
	}
}

func TestAnInvalidationGoesByTheExactTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(memshared.Server)
		f := open(t, "clockResolution: 100ms\ncaches: {cache: {provider: shared}}", manager.WithProvider("shared", server))
		c := getCache[string, int](t, f.Manager, "cache", nil)
		pass(220 * time.Millisecond)
		check(t, nodeOn(t, server, onShared, nil).Put(t.Context(), "k", 1))
		pass(50 * time.Millisecond)
		server.SetDown(true)
		wantError(t, errOf(c.Invalidate(t.Context(), "k")), manager.ErrStore)
		server.SetDown(false)
		wantAbsent(t, c, "k")
	})
}

func TestAnInvalidatedValueIsNotServedAsStale(t *testing.T) {
	onEachStage(t, func(s stage) {
		down := errors.New("down")
		c := s.node(config.Cache{Resilience: config.Resilience{StaleFor: time.Hour}}, loading(func(context.Context, string) (int, error) { return 0, down }))
		check(s, c.PutWithTTL(s.ctx, "k", 1, 10*time.Millisecond))
		pass(20 * time.Millisecond)
		go func() {
			_ = c.Mutate(s.ctx, "k", func(context.Context, *countEntry) error { pass(50 * time.Millisecond); return nil })
		}()
		synctest.Wait()
		brief, cancel := context.WithTimeout(s.ctx, time.Millisecond)
		defer cancel()
		wantError(s, errOf(c.Invalidate(brief, "k")), context.DeadlineExceeded)
		for range 10 {
			pass(60 * time.Millisecond)
			wantError(s, s.get(s.ctx, c, "k"), down)
		}
	})
}

// refusingOnes returns a cache whose write-behind gives up the value 1, after 100 ms.
func (s stage) refusingOnes(source *atomic.Int64) *counts {
	write := func(_ context.Context, _ string, n int) error {
		if n == 1 {
			pass(100 * time.Millisecond)
			return errors.New("refused")
		}
		source.Store(int64(n))
		return nil
	}
	behind := config.Writer{Mode: config.WriteBehind, MaxAttempts: 1, QueueSize: 1, Delay: time.Millisecond}
	return s.node(config.Cache{Writer: behind}, &countOptions{Loader: slowly(0, source), Writer: writers.Funcs[string, int]{WriteFunc: write}})
}

func TestAChangeThatIsGivenUpSparesOneThatIsUnderWay(t *testing.T) {
	for name, later := range map[string]func(stage, *counts) error{
		"waiting for room": func(s stage, c *counts) error { return c.Put(s.ctx, "k", 2) },
		"a future":         func(s stage, c *counts) error { return c.Async().Put(s.ctx, "k", inASecond(2)) },
	} {
		t.Run(name, func(t *testing.T) {
			onEachStage(t, func(s stage) {
				source := holding(7)
				c := s.refusingOnes(source)
				check(s, c.Put(s.ctx, "k", 1))
				pass(10 * time.Millisecond)
				check(s, later(s, c))
				pass(5 * time.Second)
				if n, _, _ := c.Peek(s.ctx, "k"); n != 2 || source.Load() != 2 {
					s.Errorf("the cache has %d, and the source %d", n, source.Load())
				}
			})
		})
	}
}

func TestAListenerCanFlushWhenAChangeIsGivenUp(t *testing.T) {
	onEachStage(t, func(s stage) {
		c, flushed := s.refusingOnes(holding(7)), make(chan error, 1)
		s.listen(c, listeners.Removed, func(context.Context) error { flushed <- c.Admin().Flush(s.ctx); return nil })
		check(s, c.Put(s.ctx, "k", 1))
		check(s, <-flushed)
	})
}

func TestClearMakesUpForTheRemovalsThatWereLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(memshared.Server)
		c := nodeOn(t, server, onShared, nil)
		_, _ = overflow(t, c, server)
		server.SetDown(false)
		check(t, c.Clear(t.Context()))
		check(t, c.Close())
	})
}

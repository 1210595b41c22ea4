package manager_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/pprof"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/writers"
)

// These tests stage one interleaving each, in a synctest bubble: a pause of a
// second lets everything else run until it is stuck, and a hang runs into the
// deadline of the context.

type (
	counts        = manager.Cache[string, int]
	countOptions  = manager.Options[string, int]
	countEvent    = listeners.Event[string, int]
	countEntry    = manager.MutableEntry[string, int]
	countLoadFunc = manager.LoaderFunc[string, int]
)

// A stage is a provider, in this process or shared.
type stage struct {
	*testing.T
	ctx      context.Context
	provider string
	server   spi.Provider
}

func onEachStage(t *testing.T, test func(stage)) {
	for _, provider := range []string{"native", "shared"} {
		t.Run(provider, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), 50*time.Second)
				defer cancel()
				test(stage{t, ctx, provider, new(memshared.Server)})
			})
		})
	}
}

// node returns a cache on a manager of its own.
func (s stage) node(def config.Cache, opts *countOptions) *counts {
	def.Provider = s.provider
	return newCache(s.T, def, opts, manager.WithProvider("shared", s.server), new(logBuffer).option())
}

func (s stage) listen(c *counts, to listeners.Type, fn func(context.Context) error) {
	_, err := c.Listen(func(ctx context.Context, _ countEvent) error { return fn(ctx) },
		&listeners.Options[string, int]{Types: []listeners.Type{to}})
	check(s, err)
}

func (s stage) get(ctx context.Context, c *counts, key string) error {
	_, _, err := c.Get(ctx, key)
	return err
}

func await[T any](s stage, f *manager.Future[T]) {
	s.Helper()
	_, err := f.Wait(s.ctx)
	check(s, err)
}

// slowly returns a loader that reads source, and answers after the delay.
func slowly(delay time.Duration, source *atomic.Int64) countLoadFunc {
	return func(context.Context, string) (int, error) {
		n := source.Load()
		pass(delay)
		if n == 0 {
			return 0, manager.ErrNotFound
		}
		return int(n), nil
	}
}

func holding(n int64) *atomic.Int64 {
	source := new(atomic.Int64)
	source.Store(n)
	return source
}

type bulkLoader struct {
	countLoadFunc
	values map[string]int
}

func (l bulkLoader) LoadAll(context.Context, []string) (map[string]int, error) {
	pass(2 * time.Second)
	return l.values, nil
}

func writingTo(source *atomic.Int64) writers.Funcs[string, int] {
	return writers.Funcs[string, int]{WriteFunc: func(_ context.Context, _ string, n int) error {
		source.Store(int64(n))
		return nil
	}}
}

func inASecond(n int) *manager.Future[int] {
	f, complete := manager.NewFuture[int]()
	time.AfterFunc(time.Second, func() { complete(n, nil) })
	return f
}

func TestAListenerCanWaitForAFutureThatIsBeingPut(t *testing.T) {
	onEachStage(t, func(s stage) {
		c := s.node(config.Cache{}, nil)
		check(s, c.Put(s.ctx, "k", 1))
		s.listen(c, listeners.Removed, func(ctx context.Context) error { return s.get(ctx, c, "k") })
		check(s, c.Async().Put(s.ctx, "k", inASecond(2)))
		wantValue(s, c, "k", 2)
	})
}

func TestAReadDoesNotCostAFutureItsWrite(t *testing.T) {
	for name, read := range map[string]func(stage, *counts, *countOptions){
		"processor": func(s stage, c *counts, _ *countOptions) {
			check(s, c.Mutate(s.ctx, "k", func(_ context.Context, e *countEntry) error {
				_, _, err := e.Value()
				return err
			}))
		},
		"ReloadAll":    func(s stage, c *counts, _ *countOptions) { await(s, c.Async().ReloadAll(s.ctx, []string{"k"})) },
		"another node": func(s stage, _ *counts, o *countOptions) { check(s, s.get(s.ctx, s.node(config.Cache{}, o), "k")) },
	} {
		t.Run(name, func(t *testing.T) {
			onEachStage(t, func(s stage) {
				source := holding(1)
				opts := &countOptions{Loader: slowly(0, source), Writer: writingTo(source)}
				c := s.node(config.Cache{}, opts)
				check(s, c.Async().Put(s.ctx, "k", inASecond(2)))
				read(s, c, opts)
				pass(2 * time.Second)
				if wantValue(s, c, "k", 2); source.Load() != 2 {
					s.Errorf("the source has %d", source.Load())
				}
			})
		})
	}
}

func TestAFutureThatIsCompleteIsWrittenAtOnce(t *testing.T) {
	source := holding(1)
	c := newCache(t, config.Cache{}, &countOptions{Writer: writingTo(source)})
	f, complete := manager.NewFuture[int]()
	complete(2, nil)
	if check(t, c.Async().Put(t.Context(), "k", f)); source.Load() != 2 {
		t.Error("a Close now would lose the write")
	}
}

func TestAListenerCanLoadAKeyThatItsBulkLoadDidNotFind(t *testing.T) {
	onEachStage(t, func(s stage) {
		c := s.node(config.Cache{}, &countOptions{Loader: bulkLoader{slowly(0, holding(0)), map[string]int{"a": 1}}})
		s.listen(c, listeners.Created, func(ctx context.Context) error { return s.get(ctx, c, "b") })
		_, err := c.GetAll(s.ctx, []string{"a", "b"})
		check(s, err)
	})
}

func TestAListenerCanJoinABulkLoadOfItsOwnKey(t *testing.T) {
	onEachStage(t, func(s stage) {
		c := s.node(config.Cache{}, &countOptions{Loader: bulkLoader{slowly(0, holding(1)), map[string]int{"a": 1, "b": 1}}})
		check(s, c.Put(s.ctx, "a", 0))
		s.listen(c, listeners.Created, func(context.Context) error { return nil })
		var wg sync.WaitGroup
		defer wg.Wait()
		s.listen(c, listeners.Removed, func(ctx context.Context) error {
			wg.Go(func() {
				if _, err := c.GetAll(s.ctx, []string{"a", "b"}); err != nil {
					s.Error(err)
				}
			})
			pass(time.Second)
			return s.get(ctx, c, "b")
		})
		_, err := c.Remove(s.ctx, "a")
		check(s, err)
	})
}

func TestAnEntryThatExpiresDuringItsRefreshDoesSoOnce(t *testing.T) {
	onEachStage(t, func(s stage) {
		c := s.node(config.Cache{Expiry: config.Expiry{AfterWrite: 2 * time.Second}}, &countOptions{Loader: slowly(4*time.Second, holding(2))})
		check(s, c.Put(s.ctx, "k", 1))
		events, refresh := record(s, c), c.Async().Refresh(s.ctx, "k")
		pass(3 * time.Second)
		wantAbsent(s, c, "k")
		await(s, refresh)
		events.want(s, "Expired k 1", "Created k 2")
	})
}

func TestOnlyAWriteCancelsARefresh(t *testing.T) {
	onEachStage(t, func(s stage) {
		source := holding(2)
		c := s.node(config.Cache{RefreshAfter: time.Hour}, &countOptions{Loader: slowly(2*time.Second, source)})
		during := func(operation func() (bool, error)) {
			refresh := c.Async().Refresh(s.ctx, "k")
			pass(time.Second)
			_, err := operation()
			check(s, err)
			await(s, refresh)
		}
		check(s, c.Put(s.ctx, "k", 1))
		during(func() (bool, error) { return c.PutIfAbsent(s.ctx, "k", 9) })
		wantValue(s, c, "k", 2)

		during(func() (bool, error) { // the way to say that the source has changed
			source.Store(3)
			return c.ExpireAt(s.ctx, "k", time.Unix(1, 0))
		})
		wantValue(s, c, "k", 3)
	})
}

func TestAnotherNodesWriteCancelsARefresh(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := stage{t, t.Context(), "shared", new(memshared.Server)}
		c, other := s.node(config.Cache{}, &countOptions{Loader: slowly(2*time.Second, holding(2))}), s.node(config.Cache{}, nil)
		check(s, c.Put(s.ctx, "k", 1))
		refresh := c.Async().Refresh(s.ctx, "k")
		pass(time.Second)
		check(s, other.Put(s.ctx, "k", 1)) // the same value, and yet a write
		await(s, refresh)
		wantValue(s, c, "k", 1)
	})
}

func TestAValueThatTheSourceHasDeletedIsNotServedStale(t *testing.T) {
	onEachStage(t, func(s stage) {
		failure := manager.ErrNotFound
		c := s.node(config.Cache{Expiry: config.Expiry{AfterWrite: time.Second}, Resilience: config.Resilience{StaleFor: time.Hour}},
			&countOptions{Loader: countLoadFunc(func(context.Context, string) (int, error) { return 0, failure })})
		check(s, c.Put(s.ctx, "k", 1))
		pass(2 * time.Second)
		check(s, s.get(s.ctx, c, "k"))
		failure = errors.New("down")
		wantError(s, s.get(s.ctx, c, "k"), manager.ErrLoader)
	})
}

func TestARefreshThatFindsNothingIsRemembered(t *testing.T) {
	onEachStage(t, func(s stage) {
		c := s.node(config.Cache{Resilience: config.Resilience{NotFoundFor: time.Hour}}, &countOptions{Loader: slowly(0, holding(0))})
		check(s, c.Put(s.ctx, "k", 1))
		_, err := c.Async().Refresh(s.ctx, "k").Wait(s.ctx)
		wantError(s, err, manager.ErrNotFound)
		if check(s, s.get(s.ctx, c, "k")); c.Stats().Loads != 1 {
			s.Errorf("there were %d loads", c.Stats().Loads)
		}
	})
}

func TestAProcessorThatWaitsForALoadOfItsKeyDoesNotHang(t *testing.T) {
	own := []string{"k"}
	wait := func(_ any, err error) error { return err }
	for name, load := range map[string]func(context.Context, *counts) error{
		"Get":        func(ctx context.Context, c *counts) error { return wait(c.Async().Get(ctx, "k").Wait(ctx)) },
		"GetAll":     func(ctx context.Context, c *counts) error { return wait(c.Async().GetAll(ctx, own).Wait(ctx)) },
		"LoadAll":    func(ctx context.Context, c *counts) error { return wait(c.Async().LoadAll(ctx, own).Wait(ctx)) },
		"RefreshAll": func(ctx context.Context, c *counts) error { return wait(c.Async().RefreshAll(ctx, own).Wait(ctx)) },
		"a loader":   func(ctx context.Context, c *counts) error { return wait(c.GetAll(ctx, []string{"reads k"})) },
	} {
		t.Run(name, func(t *testing.T) {
			onEachStage(t, func(s stage) {
				var c *counts
				c = s.node(config.Cache{}, &countOptions{Loader: countLoadFunc(func(ctx context.Context, key string) (int, error) {
					if key == "k" {
						return 1, nil
					}
					return 1, s.get(ctx, c, "k")
				})})
				// Whichever wait would close the cycle gives way, and that may be the load's.
				if err := c.Mutate(s.ctx, "k", func(ctx context.Context, _ *countEntry) error { return load(ctx, c) }); err != nil {
					wantError(s, err, manager.ErrDeadlock)
				}
			})
		})
	}
}

func TestAFunctionGivenAtTheCallTakesOverFromARefreshThatIsNoLongerNeeded(t *testing.T) {
	onEachStage(t, func(s stage) {
		c := s.node(config.Cache{RefreshAfter: time.Second, LoadConcurrency: 1, Expiry: config.Expiry{AfterWrite: 3 * time.Second}},
			&countOptions{Loader: slowly(10*time.Second, holding(2))})
		check(s, c.PutAll(s.ctx, map[string]int{"a": 1, "b": 1}))
		pass(2 * time.Second)
		wantValue(s, c, "a", 1)
		wantValue(s, c, "b", 1) // whose refresh waits for the other
		pass(2 * time.Second)
		await(s, c.Async().GetAllFunc(s.ctx, []string{"b"}, bulkLoader{values: map[string]int{"b": 3}}.LoadAll))
		wantValue(s, c, "b", 3)
		pass(10 * time.Second)
	})
}

func TestAChangeSurvivesItsListeners(t *testing.T) {
	for name, listener := range map[string]func(context.Context, *counts) error{
		"Goexit": func(context.Context, *counts) error { runtime.Goexit(); return nil },
		"Update": func(ctx context.Context, c *counts) error { return c.Admin().Update(ctx, func(*config.Cache) {}) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := stage{t, t.Context(), "native", new(memshared.Server)}
				c := s.node(config.Cache{}, nil)
				for i := range 100 {
					check(t, c.Put(s.ctx, fmt.Sprint(i), i))
				}
				var heard atomic.Int64
				s.listen(c, listeners.Evicted, func(ctx context.Context) error {
					if heard.Add(1) == 1 {
						return listener(ctx, c)
					}
					return nil
				})
				check(t, c.Admin().Update(s.ctx, func(def *config.Cache) { def.Provider, def.MaxEntries = "bigcache", 10 }))
				if check(t, c.CleanUp(s.ctx)); length(t, c) != 10 || heard.Load() != 90 {
					t.Errorf("%d entries are left after %d evictions", length(t, c), heard.Load())
				}
			})
		})
	}
}

// slowSwaps is a shared store whose plain writes take a second.
type slowSwaps struct{ spi.SharedStore }

func (s slowSwaps) Swap(ctx context.Context, key string, item spi.Item) ([]byte, error) {
	pass(time.Second)
	return s.SharedStore.Swap(ctx, key, item)
}

func TestPutsOfOneKeyGoToASharedStoreSideBySide(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := stage{t, t.Context(), "shared", wrap(new(memshared.Server), func(s spi.SharedStore) spi.Store { return slowSwaps{s} })}
		c := s.node(config.Cache{}, nil)
		putAll := func() time.Duration {
			start := time.Now()
			var wg sync.WaitGroup
			for n := range 5 {
				wg.Go(func() {
					if err := c.Put(s.ctx, "k", n); err != nil {
						t.Error(err)
					}
				})
			}
			wg.Wait()
			return time.Since(start)
		}
		if took := putAll(); took != time.Second {
			t.Errorf("five puts took %v", took)
		}
		record(t, c) // whose events need an order
		if took := putAll(); took != 5*time.Second {
			t.Errorf("five puts with a listener took %v", took)
		}
	})
}

func TestALoadDoesNotWaitForAnotherNodesProcessor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := stage{t, t.Context(), "shared", new(memshared.Server)}
		c, other := s.node(config.Cache{}, &countOptions{Loader: slowly(2*time.Second, holding(2))}), s.node(config.Cache{}, nil)
		check(s, c.Put(s.ctx, "k", 1))
		refresh := c.Async().Refresh(s.ctx, "k")
		pass(time.Second)
		check(s, other.Mutate(s.ctx, "k", func(context.Context, *countEntry) error {
			await(s, refresh)
			return nil
		}))
	})
}

func TestAReadThatShortensALifetimeDoesNotCancelARefresh(t *testing.T) {
	onEachStage(t, func(s stage) {
		halve := func(_ string, _ int, remaining time.Duration) time.Duration { return min(remaining/2, time.Hour) }
		c := s.node(config.Cache{}, &countOptions{Loader: slowly(2*time.Second, holding(2)), Expiry: &expiry.Policy[string, int]{Access: halve}})
		check(s, c.Put(s.ctx, "k", 1))
		refresh := c.Async().Refresh(s.ctx, "k")
		pass(time.Second)
		wantValue(s, c, "k", 1)
		await(s, refresh)
		wantValue(s, c, "k", 2)
	})
}

// lateReports is an object store whose evictions are reported as late as the
// contract allows: just before the next Delete returns.
type lateReports struct {
	native.Provider
	spi.ObjectStore
	report  func(*spi.Entry)
	evicted []*spi.Entry
}

func (s *lateReports) Open(ctx context.Context, cfg spi.Config) (spi.Store, error) {
	store, err := s.Provider.Open(ctx, cfg)
	s.ObjectStore, s.report = store.(spi.ObjectStore), cfg.OnEvictEntry
	return s, err
}

func (s *lateReports) evictAll() {
	s.Range(func(e *spi.Entry) bool {
		s.evicted = append(s.evicted, s.ObjectStore.Delete(e.Hash))
		return true
	})
}

func (s *lateReports) Delete(hash uint64) *spi.Entry {
	for _, e := range s.evicted {
		s.report(e)
	}
	s.evicted = nil
	return s.ObjectStore.Delete(hash)
}

func TestAnEntryThatIsEvictedDuringItsRemovalLeavesOnce(t *testing.T) {
	store := new(lateReports)
	c := newCache(t, config.Cache{Provider: "late"}, &countOptions{Writer: writers.Funcs[string, int]{
		DeleteFunc: func(context.Context, string) error {
			store.evictAll()
			return nil
		},
	}}, manager.WithProvider("late", store))
	check(t, c.Put(t.Context(), "k", 1))
	events := record(t, c)
	check(t, c.RemoveAll(t.Context(), []string{"k"}))
	events.want(t, "Evicted k 1")
}

// slowReplies is a shared store whose swaps take effect at once, and reply a second later.
type slowReplies struct{ spi.SharedStore }

func (s slowReplies) Swap(ctx context.Context, key string, item spi.Item) ([]byte, error) {
	defer pass(time.Second)
	return s.SharedStore.Swap(ctx, key, item)
}

func TestASlowReplyDoesNotCancelALaterPutOfAFuture(t *testing.T) {
	for name, put := range map[string]func(context.Context, *counts) error{
		"Put":    func(ctx context.Context, c *counts) error { return c.Put(ctx, "k", 1) },
		"PutAll": func(ctx context.Context, c *counts) error { return c.PutAll(ctx, map[string]int{"k": 1}) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				server := wrap(new(memshared.Server), func(s spi.SharedStore) spi.Store { return slowReplies{s} })
				c := stage{t, t.Context(), "shared", server}.node(config.Cache{}, nil)
				go func() { _ = put(t.Context(), c) }()
				synctest.Wait()
				f, complete := manager.NewFuture[int]()
				check(t, c.Async().Put(t.Context(), "k", f))
				pass(2 * time.Second)
				complete(2, nil)
				synctest.Wait()
				wantValue(t, c, "k", 2)
			})
		})
	}
}

// failingClear is an object store whose Clear fails after a second.
type failingClear struct{ spi.ObjectStore }

func (failingClear) Clear(context.Context) error {
	pass(time.Second)
	return errors.New("refused")
}

func TestAClearThatFailsDoesNotUndoAWrite(t *testing.T) {
	for name, clearAfter := range map[string]time.Duration{"before the write": 0, "during the writer": 2 * time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				writer := writers.Funcs[string, int]{WriteFunc: func(context.Context, string, int) error {
					pass(2 * time.Millisecond)
					return nil
				}}
				provider := wrap(native.Provider{}, func(s spi.ObjectStore) spi.Store { return failingClear{s} })
				c := stage{t, t.Context(), "shared", provider}.node(config.Cache{}, &countOptions{Writer: writer})
				check(t, c.Put(t.Context(), "k", 1))
				time.AfterFunc(clearAfter, func() { _ = c.Clear(t.Context()) })
				pass(time.Millisecond)
				check(t, c.Put(t.Context(), "k", 2))
				if n, ok, _ := c.Peek(t.Context(), "k"); ok && n != 2 || !ok && clearAfter == 0 {
					t.Errorf("the source has 2, and the cache %d, %t", n, ok)
				}
			})
		})
	}
}

func TestWhoeverJoinsAnUnaskedValueDoesNotWaitForItsListeners(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := stage{t, t.Context(), "native", native.Provider{}}
		c := s.node(config.Cache{}, &countOptions{
			Loader: bulkLoader{slowly(0, holding(1)), map[string]int{"unasked": 2}},
			Expiry: &expiry.Policy[string, int]{Create: func(string, int) time.Duration {
				pass(time.Second)
				return time.Hour
			}},
		})
		var once sync.Once
		s.listen(c, listeners.Created, func(ctx context.Context) error {
			once.Do(func() {
				if err := errOf(c.Invalidate(ctx, "owned")); err != nil {
					t.Error(err)
				}
			})
			return nil
		})
		go func() { _, _ = c.GetAll(s.ctx, []string{"asked"}) }()
		pass(2500 * time.Millisecond)
		check(t, c.Mutate(s.ctx, "owned", func(ctx context.Context, _ *countEntry) error { return s.get(ctx, c, "unasked") }))
		pass(time.Second)
	})
}

func TestALoadHasTheProfilerLabelsOfItsOwnCaller(t *testing.T) {
	load := func(_ context.Context, tenant string) (int, error) {
		var profile strings.Builder
		err := pprof.Lookup("goroutine").WriteTo(&profile, 1)
		for stack := range strings.SplitSeq(profile.String(), "\n\n") {
			if strings.Contains(stack, "writeGoroutine") && !strings.Contains(stack, tenant) {
				t.Errorf("the load for %s runs as\n%s", tenant, stack)
			}
		}
		return 1, err
	}
	c := newCache(t, config.Cache{}, &countOptions{Loader: countLoadFunc(load)})
	for i := range 10 {
		tenant := fmt.Sprint("tenant-", i)
		pprof.Do(t.Context(), pprof.Labels("tenant", tenant), func(ctx context.Context) { check(t, stage{}.get(ctx, c, tenant)) })
	}
}

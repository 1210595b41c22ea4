package manager_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
)

// A gauge counts the calls that are in progress.
type gauge struct{ now, most, all atomic.Int64 }

func (g *gauge) during(f func()) {
	g.all.Add(1)
	n := g.now.Add(1)
	defer g.now.Add(-1)
	for most := g.most.Load(); n > most && !g.most.CompareAndSwap(most, n); {
		most = g.most.Load()
	}
	f()
}

func briefly(ctx context.Context, f func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Millisecond)
	defer cancel()
	return f(ctx)
}

// together calls f(0) to f(n-1) at once.
func together(n int, f func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { f(i) })
	}
	wg.Wait()
}

func TestLoadsThatNobodyWaitsForAreBounded(t *testing.T) {
	const callers, bound = 200, 10_000
	for name, miss := range map[string]func(context.Context, *counts, string) error{
		"Get":    stage{}.get,
		"GetAll": func(ctx context.Context, c *counts, key string) error { return errOf(c.GetAll(ctx, []string{key})) },
		"Async.Get": func(ctx context.Context, c *counts, key string) error {
			return errOf(c.Async().Get(ctx, key).Wait(ctx))
		},
		"Mutate": increment[string],
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var calls gauge
				stuck, log := make(chan struct{}), new(logBuffer)
				c := newCache(t, config.Cache{LoadTimeout: 100 * time.Millisecond}, loading(func(context.Context, string) (int, error) {
					calls.during(func() { <-stuck }) // past its time limit
					return 1, nil
				}), log.option())
				check(t, c.Put(t.Context(), "cached", 2))
				together(callers, func(caller int) {
					for i := range 70 {
						_ = briefly(t.Context(), func(ctx context.Context) error { return miss(ctx, c, fmt.Sprint(caller, "-", i)) })
					}
				})
				if most := calls.most.Load(); most < bound || most > bound+callers || log.count("misses wait for room") == 0 {
					t.Errorf("%d calls ran at once, and the log has %.200q", most, log.buf.String())
				}
				wantValue(t, c, "cached", 2)
				time.AfterFunc(time.Hour, func() { close(stuck) })
				wantValue(t, c, "patient", 1)
			})
		})
	}
}

func TestLoadsThatAreWaitedForAreNotBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls gauge
		c := newCache(t, config.Cache{}, loading(func(context.Context, string) (int, error) {
			calls.during(func() { pass(time.Second) })
			return 1, nil
		}))
		together(10_500, func(i int) { wantValue(t, c, strconv.Itoa(i), 1) })
		if most := calls.most.Load(); most != 10_500 {
			t.Errorf("%d calls ran at once", most)
		}
	})
}

type gaugedLoader struct{ *gauge }

func (l gaugedLoader) Load(context.Context, string) (int, error) {
	l.during(func() { pass(time.Second) })
	return 1, nil
}

func (l gaugedLoader) LoadAll(ctx context.Context, keys []string) (map[string]int, error) {
	n, err := l.Load(ctx, "")
	return map[string]int{keys[0]: n}, err
}

func TestMaxConcurrentLoadsBoundsEveryKindOfCall(t *testing.T) {
	onEachStage(t, func(s stage) {
		calls, ctx := new(gauge), s.Context()
		c := s.node(config.Cache{MaxConcurrentLoads: 3, LoadTimeout: 2 * time.Second}, &countOptions{Loader: gaugedLoader{calls}})
		together(120, func(i int) {
			key := strconv.Itoa(i)
			if err := []func() error{
				func() error { return s.get(ctx, c, key) },
				func() error { return errOf(c.GetAll(ctx, []string{key})) },
				func() error { return errOf(c.Async().Refresh(ctx, key).Wait(ctx)) },
				func() error { return errOf(c.Async().LoadAll(ctx, []string{key}).Wait(ctx)) },
				func() error { return increment(ctx, c, key) },
				func() error { _, _, err := c.GetFunc(ctx, key, gaugedLoader{calls}.Load); return err },
			}[i%6](); err != nil { // the wait in line is longer than loadTimeout, but the line moves
				s.Error(err)
			}
		})
		if most, all := calls.most.Load(), calls.all.Load(); most != 3 || all != 120 {
			s.Errorf("%d of %d calls ran at once", most, all)
		}

		check(s, c.Admin().Update(ctx, func(def *config.Cache) { def.MaxConcurrentLoads = 5 }))
		together(10, func(i int) { wantValue(s, c, fmt.Sprint("more", i), 1) })
		if most := calls.most.Load(); most != 5 {
			s.Errorf("%d calls ran at once after the change", most)
		}
	})
}

// goroutinesInBubble is exact, which runtime.NumGoroutine is not while many goroutines have just ended.
func goroutinesInBubble() int {
	stacks := make([]byte, 4<<20)
	return strings.Count(string(stacks[:runtime.Stack(stacks, true)]), ", synctest bubble ")
}

func TestALoadInLineIsDroppedWhenItsCallersHaveLeft(t *testing.T) {
	onEachStage(t, func(s stage) {
		calls := new(gauge)
		c := s.node(config.Cache{MaxConcurrentLoads: 1}, loading(gaugedLoader{calls}.Load))
		go wantValue(s, c, "first", 1)
		synctest.Wait()
		go wantValue(s, c, "0", 1)
		goroutines := goroutinesInBubble()
		together(200, func(i int) {
			_ = briefly(s.ctx, func(ctx context.Context) error {
				if i%2 == 0 {
					return s.get(ctx, c, strconv.Itoa(i))
				}
				return errOf(c.GetAll(ctx, append(strings.Split("abcdefghijklmnopqrstuvwxyz", ""), strconv.Itoa(i))))
			})
		})
		pass(30 * time.Second)
		if all, more := calls.all.Load(), goroutinesInBubble()-goroutines; all != 2 || more > 0 || goroutines == 0 {
			s.Errorf("there were %d calls, and %d more goroutines are left", all, more)
		}
		wantValue(s, c, "2", 1)
	})
}

func TestANestedLoadBorrowsItsParentsPlace(t *testing.T) {
	onEachStage(t, func(s stage) {
		var c *counts
		var leaves gauge
		other := s.node(config.Cache{}, nil)
		c = s.node(config.Cache{MaxConcurrentLoads: 2, LoadTimeout: config.Unbounded}, loading(func(ctx context.Context, key string) (int, error) {
			if len(key) == 3 {
				leaves.during(func() { pass(time.Second) })
				return 1, nil
			}
			// By way of another cache, and for keys that others have in line already.
			sum, _, err := other.GetFunc(ctx, "via "+key, func(ctx context.Context, _ string) (int, error) {
				below, err := c.GetAll(ctx, []string{key + "a", key + "b"})
				return below[key+"a"] + below[key+"b"], err
			})
			return sum, err
		}))
		keys := []string{"x", "y", "z", "xa", "yb", "zab"}
		together(len(keys), func(i int) { wantValue(s, c, keys[i], 1<<(3-len(keys[i]))) })
		if most := leaves.most.Load(); most > 2 {
			s.Errorf("%d calls were at work at once", most)
		}
	})
}

func TestALineOfLoadsThatDoesNotMoveFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stuck := make(chan struct{})
		c := newCache(t, config.Cache{MaxConcurrentLoads: 1}, loading(func(context.Context, string) (int, error) { <-stuck; return 1, nil }), quiet)
		wantError(t, stage{}.get(t.Context(), c, "first"), context.DeadlineExceeded)
		wantError(t, stage{}.get(t.Context(), c, "second"), manager.ErrLoader, "maxConcurrentLoads")
		close(stuck)
		wantValue(t, c, "third", 1)
	})
}

func TestAStaleValueIsServedWhileASlowLoadGoesOn(t *testing.T) {
	onEachStage(t, func(s stage) {
		def := config.Cache{MaxConcurrentLoads: 1, Resilience: config.Resilience{StaleFor: time.Hour, ServeStaleAfter: 100 * time.Millisecond}}
		c := s.node(def, &countOptions{Loader: slowly(5*time.Second, holding(2))})
		for _, key := range []string{"k", "a", "b"} {
			check(s, c.PutWithTTL(s.ctx, key, 1, time.Second))
		}
		pass(time.Second)

		began := time.Now()
		e, ok, err := c.GetEntry(s.ctx, "k")
		if !ok || err != nil || e.Value != 1 || !e.Stale || time.Since(began) != 100*time.Millisecond {
			s.Errorf("after %v, GetEntry = %+v, %t, %v", time.Since(began), e, ok, err)
		}
		wantValue(s, c, "k", 1) // at once, since its load is old enough
		values, err := c.GetAll(s.ctx, []string{"a", "b"})
		if err != nil || values["a"]+values["b"] != 2 || time.Since(began) != 200*time.Millisecond || c.Stats().StaleHits != 4 {
			s.Errorf("after %v, GetAll = %v, %v, with %d stale hits", time.Since(began), values, err, c.Stats().StaleHits)
		}
		wantValue(s, c, "no stale value", 2)
		if values, _ = c.PeekAll(s.ctx, []string{"k", "a", "b"}); values["k"]+values["a"]+values["b"] != 6 {
			s.Errorf("the loads have left %v", values)
		}
	})
}

func TestALargeGetAllHasFewLoadsInHand(t *testing.T) {
	const n = 20_000
	var c *counts
	var inHand atomic.Int64
	c = newCache(t, config.Cache{MaxEntries: 1}, loading(func(ctx context.Context, key string) (int, error) {
		if key == "1" {
			for range c.Async().All(ctx) {
				inHand.Add(1)
			}
		}
		if key == "19999" {
			return 0, errors.New("last")
		}
		return strconv.Atoi(key)
	}))
	keys := make([]string, n)
	for i := range keys {
		keys[i] = strconv.Itoa(i)
	}
	values, err := c.GetAll(t.Context(), keys)
	bulk, ok := errors.AsType[*manager.BulkError[string]](err)
	if !ok || len(bulk.Failed) != 1 || len(values) != n-1 || values["12345"] != 12345 || inHand.Load() > 4097 || c.Stats().Misses != n {
		t.Errorf("got %d values and the error %.100v, with %d loads in hand and %d misses", len(values), err, inHand.Load(), c.Stats().Misses)
	}
}

func TestWhatResilienceRemembersIsWeighed(t *testing.T) {
	large := strings.Repeat("x", 20_000)
	for name, load := range map[string]struct {
		key string
		err error
	}{"keys": {large, manager.ErrNotFound}, "errors": {"", errors.New(large)}} {
		def := config.Cache{MaxBytes: 1 << 20, Resilience: config.Resilience{NotFoundFor: time.Hour, RetryAfter: time.Hour}}
		c := newCache(t, def, loading(func(context.Context, string) (int, error) { return 0, load.err }))
		for i := range 500 {
			_ = stage{}.get(t.Context(), c, fmt.Sprint(i, load.key))
		}
		s := c.Manager().Status(t.Context())[0]
		if s.Remembered < 40 || s.Remembered > 52 || s.RememberedWeight < int64(s.Remembered*len(large)) || s.RememberedWeight > 1<<20 {
			t.Errorf("large %s: %d keys are remembered, in %d bytes", name, s.Remembered, s.RememberedWeight)
		}
	}
}

func TestStaleValuesAreWeighed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		large := strings.Repeat("x", 20_000)
		c := newCache(t, config.Cache{MaxBytes: 1 << 20, Resilience: config.Resilience{StaleFor: time.Hour}}, &manager.Options[int, string]{
			Loader: manager.LoaderFunc[int, string](func(context.Context, int) (string, error) { return large, nil }),
		})
		for i := range 200 {
			check(t, c.PutWithTTL(t.Context(), i, large, time.Millisecond))
			pass(time.Second)
		}
		s := c.Manager().Status(t.Context())[0]
		if s.Remembered < 40 || s.RememberedWeight < int64(s.Remembered*len(large)) || s.RememberedWeight > 1<<20 {
			t.Errorf("%d values are remembered, in %d bytes", s.Remembered, s.RememberedWeight)
		}
	})
}

// hanging returns a cache whose loader does not return until the test is over.
func hanging(t *testing.T, def config.Cache, calls *gauge) *counts {
	return newCache(t, def, loading(func(context.Context, string) (int, error) {
		calls.during(func() { <-t.Context().Done() })
		return 1, nil
	}), quiet)
}

func keysFrom(prefix, n int) (keys []string) {
	for i := range n {
		keys = append(keys, fmt.Sprint(prefix, "-", i))
	}
	return keys
}

func TestTheLoadsOfManyFuturesAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls gauge
		c := hanging(t, config.Cache{LoadTimeout: 100 * time.Millisecond}, &calls)
		for i := range 50 {
			c.Async().GetAll(t.Context(), keysFrom(i, 250))
		}
		if pass(time.Minute); calls.most.Load() > 10_000+50*config.DefaultLoadConcurrency {
			t.Errorf("%d calls ran at once", calls.most.Load())
		}
	})
}

func TestTheQueuedLoadsOfCallersThatHaveLeftAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls gauge
		c := hanging(t, config.Cache{}, &calls)
		for i := range 45 {
			_ = briefly(t.Context(), func(ctx context.Context) error { return errOf(c.GetAll(ctx, keysFrom(i, 4000))) })
		}
		if started := calls.most.Load() / config.DefaultLoadConcurrency; started != 40 {
			t.Errorf("%d calls of GetAll started their loads", started)
		}
	})
}

func TestNestedMissesFailPastTwiceTheBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls gauge
		inner, outer := hanging(t, config.Cache{}, &calls), newCache[int, int](t, config.Cache{}, nil)
		var last error
		for i := range 20_010 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Microsecond)
			last = outer.Mutate(ctx, 0, func(ctx context.Context, _ *manager.MutableEntry[int, int]) error {
				return stage{}.get(ctx, inner, strconv.Itoa(i))
			})
			cancel()
		}
		if wantError(t, last, manager.ErrLoader, "nobody waits"); calls.most.Load() != 20_000 {
			t.Errorf("%d calls ran at once", calls.most.Load())
		}
	})
}

func TestACrowdedCacheServesStaleValuesAndLetsItsListenersLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, calls := t.Context(), new(gauge)
		c := hanging(t, config.Cache{Resilience: config.Resilience{StaleFor: time.Hour, ServeStaleAfter: 5 * time.Millisecond}}, calls)
		check(t, errors.Join(c.PutWithTTL(ctx, "a", 7, 1), c.PutWithTTL(ctx, "b", 7, 1)))
		for i := range 10_000 {
			c.Async().Get(ctx, strconv.Itoa(i))
		}
		pass(time.Second)
		check(t, briefly(ctx, func(ctx context.Context) error { return errOf(c.GetAll(ctx, []string{"a", "b"})) }))
		check(t, briefly(ctx, func(ctx context.Context) error { return errOf(c.Async().Get(ctx, "a").Wait(ctx)) }))

		stage{T: t}.listen(c, listeners.Created, func(ctx context.Context) error {
			return briefly(ctx, func(ctx context.Context) error { return increment(ctx, c, "absent") })
		})
		if _ = c.Put(ctx, "k", 1); calls.most.Load() != 10_001 {
			t.Errorf("%d calls ran at once", calls.most.Load())
		}
	})
}

func TestALoaderLendsItsPlaceToAFutureOnlyByWaiting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c *counts
		var calls gauge
		c = newCache(t, config.Cache{MaxConcurrentLoads: 1, LoadTimeout: config.Unbounded}, loading(func(ctx context.Context, key string) (n int, err error) {
			next, all := c.Async().Get, c.Async().GetAll
			switch {
			case key == "waits":
				if err = errOf(all(ctx, []string{"x", "y"}).Wait(ctx)); err == nil {
					err = errOf(next(ctx, "z").Wait(ctx))
				}
				return 1, err
			case strings.HasPrefix(key, "a") && len(key) < 5:
				next(ctx, key+"a")
			}
			calls.during(func() { pass(time.Second) })
			return 1, nil
		}))
		wantValue(t, c, "waits", 1)
		wantValue(t, c, "a", 1)
		if pass(time.Minute); calls.most.Load() != 1 || calls.all.Load() != 8 {
			t.Errorf("%d of %d calls were at work at once", calls.most.Load(), calls.all.Load())
		}
	})
}

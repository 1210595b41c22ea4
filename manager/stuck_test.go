package manager_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

// These tests hang a listener or a writer.

func hang(t *testing.T, c *counts, opts listeners.Options[string, int], on func(countEvent) bool) (heard *atomic.Int64, free func()) {
	heard, stuck := new(atomic.Int64), make(chan struct{})
	_, err := c.Listen(func(_ context.Context, e countEvent) error {
		if heard.Add(1); on == nil || on(e) {
			<-stuck
		}
		return nil
	}, &opts)
	check(t, err)
	return heard, func() { close(stuck); synctest.Wait() }
}

type countingWriter struct {
	writers.Funcs[string, int]
	calls atomic.Int64
}

func (w *countingWriter) Write(context.Context, string, int) error {
	w.calls.Add(1)
	pass(time.Millisecond)
	return nil
}

func TestAWriteThatFindsNoRoomForItsEventChangesNothing(t *testing.T) {
	onEachStage(t, func(s stage) {
		writer, log := new(countingWriter), new(logBuffer)
		c := newCache(s, config.Cache{Provider: s.provider}, &countOptions{Writer: writer}, manager.WithProvider("shared", s.server), log.option())
		heard, free := hang(s.T, c, listeners.Options[string, int]{Async: true, QueueSize: 10}, nil)
		check(s, c.Put(s.ctx, "first", 1))

		var done atomic.Int64
		together(100, func(i int) {
			key := strconv.Itoa(i)
			err := briefly(s.ctx, []func(context.Context) error{
				func(ctx context.Context) error { return c.Put(ctx, key, 1) },
				func(ctx context.Context) error { return c.PutAll(ctx, map[string]int{key: 1}) },
				func(ctx context.Context) error { return errOf(c.PutIfAbsent(ctx, key, 1)) },
				func(ctx context.Context) error { return increment(ctx, c, key) },
			}[i%4])
			if err == nil {
				done.Add(1)
			} else if !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, manager.ErrListener) {
				s.Error(err)
			}
		})
		pass(2 * time.Second)
		if n, queued := length(s, c), c.Stats().QueuedEvents; done.Load() != 10 || writer.calls.Load() != 11 || n != 11 || queued != 10 || log.count("listener is stuck") != 1 {
			s.Errorf("%d writes succeeded, with %d calls of the writer, %d entries and %d queued events; the log has %q",
				done.Load(), writer.calls.Load(), n, queued, log.buf.String())
		}
		if free(); heard.Load() != 11 {
			s.Errorf("%d events were heard", heard.Load())
		}
	})
}

func TestAFullQueueHoldsUpOnlyTheWritesThatItsListenerHears(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache[string, int](t, config.Cache{}, nil, quiet)
		_, free := hang(t, c, listeners.Options[string, int]{Async: true, QueueSize: 1, Types: []listeners.Type{listeners.Removed}}, nil)
		defer free()
		for i := range 3 {
			check(t, c.Put(t.Context(), "k", 1))
			if err := briefly(t.Context(), func(ctx context.Context) error { return errOf(c.Remove(ctx, "k")) }); (err != nil) != (i == 2) {
				t.Errorf("removal %d gave %v", i, err)
			}
		}
		check(t, c.Put(t.Context(), "k", 1))
	})
}

func TestWhatIsNeverRefusedLosesItsEventsPastTheCeiling(t *testing.T) {
	const extra = 100
	for name, change := range map[string]func(ctx context.Context, c *counts, key string) error{
		"Invalidate": func(ctx context.Context, c *counts, key string) error { return errOf(c.Invalidate(ctx, key)) },
		"a nested write": func(ctx context.Context, c *counts, key string) error {
			other := getCache[int, int](t, c.Manager(), "other", nil)
			return other.Mutate(ctx, 0, func(ctx context.Context, _ *manager.MutableEntry[int, int]) error { return c.Put(ctx, key, 2) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := getCache[string, int](t, open(t, "caches: {c: {maxEntries: unbounded}, other: {}}").Manager, "c", nil)
				const keys = 1 + 4 + delivery.Ceiling + extra
				for i := range keys {
					check(t, c.Put(t.Context(), strconv.Itoa(i), 1))
				}
				_, free := hang(t, c, listeners.Options[string, int]{Async: true, QueueSize: 4}, nil)
				defer free()
				for i := range keys {
					if check(t, change(t.Context(), c, strconv.Itoa(i))); i == 0 {
						synctest.Wait()
					}
				}
				if s := c.Stats(); s.QueuedEvents != 4+delivery.Ceiling || s.DroppedEvents != extra {
					t.Errorf("%d events are queued, and %d were dropped", s.QueuedEvents, s.DroppedEvents)
				}
			})
		})
	}
}

func TestTheEventsBehindAStuckSynchronousListenerAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache[string, int](t, config.Cache{}, nil)
		heard, free := hang(t, c, listeners.Options[string, int]{}, func(e countEvent) bool { return e.Value == 0 })
		go func() { _ = c.Put(t.Context(), "k", 0) }()
		synctest.Wait()
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		for range delivery.Ceiling + 100 {
			_ = c.Put(ended, "k", 1)
		}
		check(t, c.Put(t.Context(), "other", 1))
		free()
		check(t, c.Put(t.Context(), "k", 2))
		if dropped := c.Stats().DroppedEvents; dropped != 100 || heard.Load() != delivery.Ceiling+3 {
			t.Errorf("%d events were dropped, and %d heard", dropped, heard.Load())
		}
	})
}

func TestAStuckListenerDoesNotStopTheSweep(t *testing.T) {
	for _, how := range []string{"synchronous", "in CleanUp", "asynchronous"} {
		t.Run(how, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				log := new(logBuffer)
				c := newCache[string, int](t, config.Cache{}, nil, log.option())
				opts := listeners.Options[string, int]{Types: []listeners.Type{listeners.Expired}}
				if how == "asynchronous" {
					opts.Async, opts.QueueSize = true, 2
				}
				heard, free := hang(t, c, opts, func(e countEvent) bool { return e.Key == "stuck" })
				check(t, c.PutWithTTL(t.Context(), "stuck", 1, time.Millisecond))
				for i := range 100 {
					check(t, c.PutWithTTL(t.Context(), strconv.Itoa(i), 1, time.Second+time.Duration(i)*100*time.Millisecond))
				}
				if pass(time.Millisecond); how == "in CleanUp" {
					go func() { _ = c.CleanUp(t.Context()) }()
				}
				pass(15 * time.Second)
				if expired := c.Stats().Expirations; expired != 101 || log.count("stuck") == 0 || !opts.Async && heard.Load() != 101 {
					t.Errorf("%d entries were freed and %d events heard; the log has %q", expired, heard.Load(), log.buf.String())
				}
				if free(); heard.Load() != 101 {
					t.Errorf("in the end, %d events were heard", heard.Load())
				}
			})
		})
	}
}

func TestStuckSweepsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache[string, int](t, config.Cache{}, nil, quiet)
		heard, free := hang(t, c, listeners.Options[string, int]{Types: []listeners.Type{listeners.Expired}}, nil)
		for i := range 200 {
			check(t, c.PutWithTTL(t.Context(), strconv.Itoa(i), 1, time.Millisecond))
		}
		if pass(5 * time.Minute); heard.Load() != 65 {
			t.Errorf("%d calls are stuck", heard.Load())
		}
		free()
		if pass(time.Second); heard.Load() != 200 {
			t.Errorf("in the end, %d events were heard", heard.Load())
		}
	})
}

func TestAMoveThatIsStuckHoldsUpNoOtherCache(t *testing.T) {
	const file = "caches: {moving: {provider: %s, maxEntries: %d}, other: {maxEntries: %d}}"
	for _, watched := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			var opts []manager.Option
			if watched {
				opts = append(opts, manager.WithWatch(100*time.Millisecond))
			}
			f, stuck := open(t, fmt.Sprintf(file, "native", 10, 10), opts...), make(chan struct{})
			hung := writers.Funcs[string, int]{WriteFunc: func(context.Context, string, int) error { <-stuck; return nil }}
			moving, other := getCache(t, f.Manager, "moving", &countOptions{Writer: hung}), getCache[string, int](t, f.Manager, "other", nil)
			go func() { _ = moving.Put(t.Context(), "k", 1) }()
			synctest.Wait()

			for i, step := range []struct {
				provider string
				limit    int
				want     error
			}{
				{"bigcache", 10, context.DeadlineExceeded},
				{"bigcache", 10, nil},
				{"ristretto", 20, context.DeadlineExceeded},
				{"native", 30, context.DeadlineExceeded},
			} {
				f.write(fmt.Sprintf(file, step.provider, step.limit, 100+i))
				if !watched {
					if err := briefly(t.Context(), f.Reload); !errors.Is(err, step.want) {
						t.Errorf("reload %d gave %v", i, err)
					}
				}
				if pass(3 * time.Second); other.Admin().Definition().MaxEntries != int64(100+i) {
					t.Fatalf("reload %d has not reached the other cache", i)
				}
			}
			check(t, other.Admin().Update(t.Context(), func(def *config.Cache) { def.MaxEntries = 5 }))
			if f.log.count("a change of provider is waiting") != 1 || f.log.count("still taking an earlier change") != 2 {
				t.Errorf("the log has %q", f.log.buf.String())
			}

			close(stuck)
			pass(time.Second)
			if def := moving.Admin().Definition(); def.Provider != "native" || def.MaxEntries != 30 {
				t.Errorf("the cache ends with %s and %d", def.Provider, def.MaxEntries)
			}
			wantValue(t, moving, "k", 1)
		})
	}
}

func TestWhatCannotWaitForAStuckOnWriteFailureIsLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var told atomic.Int64
		stuck, log := make(chan struct{}), new(logBuffer)
		behind := config.Writer{Mode: config.WriteBehind, MaxAttempts: 1, QueueSize: 100}
		c := newCache(t, config.Cache{Writer: behind}, &countOptions{
			Writer:         writers.Funcs[string, int]{WriteFunc: func(context.Context, string, int) error { return errors.New("down") }},
			OnWriteFailure: func(writers.Op[string, int], error) { <-stuck; told.Add(1) },
		}, log.option())
		for i := range 10_500 {
			check(t, c.Put(t.Context(), strconv.Itoa(i), 1))
		}
		pass(time.Minute)
		close(stuck)
		if synctest.Wait(); told.Load() != 10_100 || log.count("gave up a change") != 400 {
			t.Errorf("%d changes went to OnWriteFailure, and %d to the log", told.Load(), log.count("gave up a change"))
		}
	})
}

func slowListener(t *testing.T, c *counts, size int, each time.Duration) (heard *atomic.Int64) {
	heard = new(atomic.Int64)
	_, err := c.Listen(func(context.Context, countEvent) error { pass(each); heard.Add(1); return nil }, &listeners.Options[string, int]{Async: true, QueueSize: size})
	check(t, err)
	return heard
}

func TestLoadsDoNotKeepAWriteOutOfAQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, config.Cache{}, loading(func(context.Context, string) (int, error) { return 1, nil }))
		slowListener(t, c, 10, time.Millisecond)
		together(2, func(i int) {
			if i == 1 {
				pass(100 * time.Millisecond)
				check(t, briefly(t.Context(), func(ctx context.Context) error { return c.Put(ctx, "k", 1) }))
				return
			}
			for i := range 500 {
				wantValue(t, c, strconv.Itoa(i), 1)
			}
		})
	})
}

func TestASlowListenerLosesNoEventOfWhatCanWait(t *testing.T) {
	keys := make([]string, delivery.Ceiling+5000)
	for i := range keys {
		keys[i] = strconv.Itoa(i)
	}
	synctest.Test(t, func(t *testing.T) {
		ctx := t.Context()
		c := newCache(t, config.Cache{MaxEntries: config.Unbounded}, loading(func(context.Context, string) (int, error) { return 1, nil }))
		heard := slowListener(t, c, 10, time.Microsecond)
		check(t, errOf(c.Async().GetAll(ctx, keys).Wait(ctx)))
		for _, key := range keys {
			check(t, errOf(c.Invalidate(ctx, key)))
		}
		if pass(time.Second); heard.Load() != int64(2*len(keys)) {
			t.Errorf("%d of %d events were heard", heard.Load(), 2*len(keys))
		}
	})
}

func TestWritesThatWaitForAStuckKeyDoNotHoldTheRoomOfOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache[string, int](t, config.Cache{}, nil)
		slowListener(t, c, 4, time.Second)
		release := holdKey(t, c, "stuck")
		defer release()
		for range 4 {
			go func() { _ = c.Put(t.Context(), "stuck", 1) }()
		}
		synctest.Wait()
		for _, key := range []string{"a", "b", "c"} {
			check(t, briefly(t.Context(), func(ctx context.Context) error { return c.Put(ctx, key, 1) }))
		}
	})
}

func TestWhatHoldsUpAKeyIsLoggedOnce(t *testing.T) {
	writing := func(call func()) *countOptions {
		return &countOptions{Writer: writers.Funcs[string, int]{WriteFunc: func(context.Context, string, int) error { call(); return nil }}}
	}
	for name, c := range map[string]struct {
		opts func(call func()) *countOptions
		want string
	}{
		"writer": {writing, "an operation is stuck"},
		"listener": {func(call func()) *countOptions {
			return &countOptions{Listeners: []manager.Listener[string, int]{{Func: func(context.Context, countEvent) error { call(); return nil }}}}
		}, "a synchronous listener is stuck"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				log, takes := new(logBuffer), holding(int64(time.Second))
				cache := newCache(t, config.Cache{}, c.opts(func() { pass(time.Duration(takes.Load())) }), log.option())
				put := func(ctx context.Context) error { return cache.Put(ctx, "k", 1) }
				if together(20, func(int) { check(t, put(t.Context())) }); log.count("stuck") != 0 {
					t.Errorf("a line that moves has logged %q", log.buf.String())
				}

				takes.Store(int64(time.Minute))
				go func() { check(t, put(t.Context())) }()
				synctest.Wait()
				takes.Store(0)
				wantError(t, briefly(t.Context(), put), context.DeadlineExceeded)
				if pass(2 * time.Minute); log.count(c.want) != 1 || log.count("stuck") != 1 {
					t.Errorf("the log has %q", log.buf.String())
				}
			})
		})
	}
}

func TestAStuckWriteBehindWriterIsLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log := new(logBuffer)
		slow := writers.Funcs[string, int]{WriteFunc: func(context.Context, string, int) error { pass(time.Hour); return nil }}
		c := newCache(t, config.Cache{Writer: config.Writer{Mode: config.WriteBehind}}, &countOptions{Writer: slow}, log.option())
		check(t, c.Put(t.Context(), "k", 1))
		if pass(2 * time.Hour); log.count("the write-behind writer is stuck") != 1 {
			t.Errorf("the log has %q", log.buf.String())
		}
	})
}

package manager_test

import (
	"context"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

func TestLoadsWaitForAFullQueueOfEvents(t *testing.T) {
	get := func(ctx context.Context, c *manager.Cache[string, int], key string) { _, _, _ = c.Get(ctx, key) }
	future := func(ctx context.Context, c *manager.Cache[string, int], key string) {
		_, _ = c.Async().Get(ctx, key).Wait(ctx)
	}
	futures := func(ctx context.Context, c *manager.Cache[string, int], key string) {
		_, _ = c.Async().GetAll(ctx, []string{key}).Wait(ctx)
	}
	for name, load := range map[string]func(context.Context, *manager.Cache[string, int], string){"Get": get, "Async.Get": future, "Async.GetAll": futures} {
		for _, kind := range []listeners.Type{listeners.Created, listeners.Evicted} {
			synctest.Test(t, func(t *testing.T) {
				c := newCache(t, config.Cache{MaxEntries: 10}, loading(func(context.Context, string) (int, error) { return 1, nil }))
				stuck := make(chan struct{})
				_, err := c.Listen(func(context.Context, listeners.Event[string, int]) error { <-stuck; return nil },
					&listeners.Options[string, int]{Async: true, QueueSize: 4, Types: []listeners.Type{kind}})
				check(t, err)

				var loaded atomic.Int64
				go func() {
					for i := range 100 {
						load(t.Context(), c, strconv.Itoa(i))
						loaded.Add(1)
					}
				}()
				if synctest.Wait(); loaded.Load() > 20 {
					t.Errorf("%s, %v: %d loads returned while the listener was stuck", name, kind, loaded.Load())
				}
				close(stuck)
				if synctest.Wait(); loaded.Load() != 100 {
					t.Errorf("%s, %v: only %d loads returned", name, kind, loaded.Load())
				}
			})
		}
	}
}

func TestAnAsyncListenerMayWaitForWhatCausedItsEvent(t *testing.T) {
	for _, cause := range []string{"processor", "loader", "writer"} {
		synctest.Test(t, func(t *testing.T) {
			var c *manager.Cache[string, int]
			putAside := func(ctx context.Context, key string) error {
				if key != cause {
					return nil
				}
				defer pass(time.Second)
				return c.Put(ctx, "aside", 1)
			}
			opts := loading(func(ctx context.Context, key string) (int, error) { return 1, putAside(ctx, key) })
			opts.Writer = writers.Funcs[string, int]{WriteFunc: func(ctx context.Context, key string, _ int) error { return putAside(ctx, key) }}
			c = newCache(t, config.Cache{Writer: config.Writer{Mode: config.WriteBehind}}, opts)

			waited := make(chan error, 1)
			_, err := c.Listen(func(ctx context.Context, e listeners.Event[string, int]) (err error) {
				switch {
				case e.Key != "aside":
					return nil
				case cause == "writer":
					err = c.Admin().Flush(ctx)
				case cause == "loader":
					_, _, err = c.Get(ctx, cause)
				default:
					_, err = c.Invalidate(ctx, cause)
				}
				waited <- err
				return nil
			}, &listeners.Options[string, int]{Async: true})
			check(t, err)

			switch cause {
			case "writer":
				check(t, c.Put(t.Context(), cause, 1))
			case "loader":
				wantValue(t, c, cause, 1)
			default:
				check(t, c.Mutate(t.Context(), cause, func(ctx context.Context, _ *countEntry) error { return putAside(ctx, cause) }))
			}
			check(t, <-waited)
		})
	}
}

func TestAListenerThatWaitsForTheLoadThatEvictedGetsAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, config.Cache{MaxEntries: 1}, loading(func(context.Context, string) (int, error) { pass(time.Second); return 1, nil }))
		check(t, c.Put(t.Context(), "old", 1))
		loaded, waited := c.Async().LoadAll(t.Context(), []string{"new"}), make(chan error, 1)
		_, err := c.Listen(func(ctx context.Context, _ listeners.Event[string, int]) error {
			_, err := loaded.Wait(ctx)
			waited <- err
			return nil
		}, &listeners.Options[string, int]{Types: []listeners.Type{listeners.Evicted}})
		check(t, err)
		wantError(t, <-waited, manager.ErrDeadlock)
	})
}

// The first event blocks the listener and the second fills its queue, so the
// event of the load goes past the bound.
func TestTheFutureOfAGetDoesNotWaitForRoom(t *testing.T) {
	for range 200 {
		synctest.Test(t, func(t *testing.T) {
			c := newCache(t, config.Cache{}, loading(func(context.Context, string) (int, error) { return 1, nil }))
			stuck := make(chan struct{})
			defer close(stuck)
			_, err := c.Listen(func(context.Context, listeners.Event[string, int]) error { <-stuck; return nil },
				&listeners.Options[string, int]{Async: true, QueueSize: 1})
			check(t, err)
			check(t, c.Put(t.Context(), "first", 1))
			check(t, c.Put(t.Context(), "second", 2))

			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			_, err = c.Async().Get(ctx, "loaded").Wait(ctx)
			check(t, err)
		})
	}
}

// fillQueue leaves a listener's queue past its bound until drain is called. It
// puts the keys "0" and "1".
func fillQueue(t *testing.T, c *manager.Cache[string, int]) (drain func()) {
	t.Helper()
	stuck := make(chan struct{})
	_, err := c.Listen(func(context.Context, listeners.Event[string, int]) error { <-stuck; return nil },
		&listeners.Options[string, int]{Async: true, QueueSize: 1})
	check(t, err)
	go func() {
		for i := range 3 {
			_ = c.Put(t.Context(), strconv.Itoa(i), i)
		}
	}()
	synctest.Wait()
	return func() { close(stuck) }
}

func TestOnlyANewLoadWaitsForAFullQueueOfEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, config.Cache{Resilience: config.Resilience{NotFoundFor: time.Hour}},
			loading(func(_ context.Context, key string) (int, error) {
				if key == "not found" {
					return 0, manager.ErrNotFound
				}
				pass(time.Second)
				return 1, nil
			}))
		<-c.Async().Get(t.Context(), "not found").Done()
		c.Async().Get(t.Context(), "loading")
		defer fillQueue(t, c)()

		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		start := time.Now()
		for _, key := range []string{"0", "not found", "loading"} {
			c.Async().Get(ctx, key)
			c.Async().GetAll(ctx, []string{"1", key})
			if waited := time.Since(start); waited > 0 {
				t.Fatalf("%q: the calls took %v to return their futures", key, waited)
			}
		}
		_, err := c.Async().GetAll(ctx, []string{"0", "absent"}).Wait(t.Context())
		wantError(t, err, context.DeadlineExceeded)
	})
}

func TestALoadThatWaitedForRoomFollowsAReload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t, "caches: {c: {loadConcurrency: 1}}")
		c := getCache(t, f.Manager, "c", loading(func(context.Context, string) (int, error) { pass(time.Second); return 1, nil }))
		drain := fillQueue(t, c)
		loaded := make(chan error)
		go func() {
			_, err := c.Async().GetAll(t.Context(), []string{"a", "b", "c"}).Wait(t.Context())
			loaded <- err
		}()
		synctest.Wait()
		check(t, f.reload("caches: {c: {loadConcurrency: 3}}"))

		start := time.Now()
		drain()
		check(t, <-loaded)
		if took := time.Since(start); took != time.Second {
			t.Errorf("three loads of a second took %v, want them side by side", took)
		}
	})
}

// The load is announcing an eviction when a processor queues another event of
// that key behind it.
func TestALoadDeliversNoEventThatItDidNotCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, config.Cache{MaxEntries: 1}, loading(func(context.Context, string) (int, error) { pass(time.Second); return 1, nil }))
		check(t, c.Put(t.Context(), "old", 1))
		loaded := c.Async().LoadAll(t.Context(), []string{"new"})
		evicted, waited := make(chan string, 10), make(chan error, 1)
		_, err := c.Listen(func(ctx context.Context, e listeners.Event[string, int]) error {
			if e.Type == listeners.Evicted {
				evicted <- e.Key
				pass(time.Second)
			} else if e.Value == 2 {
				ctx, cancel := context.WithTimeout(ctx, time.Hour)
				defer cancel()
				_, err := loaded.Wait(ctx)
				waited <- err
			}
			return nil
		}, nil)
		check(t, err)

		key := <-evicted
		check(t, c.Mutate(t.Context(), "other", func(ctx context.Context, _ *countEntry) error { return c.Put(ctx, key, 2) }))
		check(t, <-waited)
		pass(time.Minute)
	})
}

// One call of a listener starts a load, and writes the key while that is
// announcing its value.
func TestALoadDeliversNoEventOfTheListenerThatStartedIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, config.Cache{}, loading(func(context.Context, string) (int, error) { pass(time.Second); return 1, nil }))
		var loaded *manager.Future[int]
		announcing, waited := make(chan struct{}), make(chan error, 1)
		_, err := c.Listen(func(ctx context.Context, e listeners.Event[string, int]) error {
			switch {
			case e.Key == "trigger":
				loaded = c.Async().Get(ctx, "k")
				<-announcing
				return c.Put(ctx, "k", 2)
			case e.Type == listeners.Created:
				close(announcing)
				pass(time.Second)
			default:
				ctx, cancel := context.WithTimeout(ctx, time.Hour)
				defer cancel()
				_, err := loaded.Wait(ctx)
				waited <- err
			}
			return nil
		}, nil)
		check(t, err)

		check(t, c.Put(t.Context(), "trigger", 0))
		check(t, <-waited)
	})
}

package manager_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

// behindOnePlace returns a cache whose write-behind queue is full with one write.
func behindOnePlace(t *testing.T, write func(context.Context, *manager.Cache[string, int], string)) (c *manager.Cache[string, int]) {
	def := config.Cache{Writer: config.Writer{Mode: config.WriteBehind, QueueSize: 1, BatchSize: 1}}
	c = newCache(t, def, &manager.Options[string, int]{Writer: writers.Funcs[string, int]{
		WriteFunc: func(ctx context.Context, key string, _ int) error {
			write(ctx, c, key)
			return nil
		},
	}})
	return c
}

func TestTheWriterMayUseAKeyWhoseOwnerWaitsForRoom(t *testing.T) {
	invalidateLater := func(t *testing.T) *manager.Cache[string, int] {
		return behindOnePlace(t, func(ctx context.Context, c *manager.Cache[string, int], key string) {
			pass(time.Second)
			if _, err := c.Invalidate(ctx, key); err != nil {
				t.Error(err)
			}
		})
	}
	for name, put := range map[string]func(context.Context, *manager.Cache[string, int]) error{
		"the owner waits first": func(ctx context.Context, c *manager.Cache[string, int]) error {
			return c.Put(ctx, "k", 2)
		},
		"the writer waits first": func(ctx context.Context, c *manager.Cache[string, int]) error {
			return c.Mutate(ctx, "k", func(_ context.Context, e *manager.MutableEntry[string, int]) error {
				pass(time.Minute)
				e.Set(2)
				return nil
			})
		},
		"a listener waits": func(ctx context.Context, c *manager.Cache[string, int]) error {
			_, err := c.Listen(func(ctx context.Context, e listeners.Event[string, int]) error {
				if e.Key == "heard" && e.Type == listeners.Created {
					return c.Put(ctx, "derived", 1)
				}
				return nil
			}, nil)
			if err != nil {
				return err
			}
			return c.Put(ctx, "heard", 1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
				defer cancel()
				c := invalidateLater(t)
				check(t, c.Put(ctx, "k", 1))
				synctest.Wait()
				check(t, put(ctx, c))
				check(t, c.Admin().Flush(ctx))
			})
		})
	}
}

func TestTheWriterCannotWaitForItsQueue(t *testing.T) {
	flushed := make(chan error, 1)
	c := behindOnePlace(t, func(ctx context.Context, c *manager.Cache[string, int], _ string) { flushed <- c.Admin().Flush(ctx) })
	check(t, c.Put(t.Context(), "k", 1))
	wantError(t, <-flushed, manager.ErrDeadlock)
}

func TestAQueuedValueIsACopyEvenIfNothingIsCached(t *testing.T) {
	for name, def := range map[string]config.Cache{
		"cached":      {Provider: "bigcache"},
		"no lifetime": {Provider: "bigcache", Expiry: config.Expiry{AfterWrite: config.Off}},
		"no room":     {StoreByValue: true, MaxEntries: config.Off},
	} {
		var written string
		def.Writer = config.Writer{Mode: config.WriteBehind, Delay: time.Hour}
		c := newCache(t, def, &manager.Options[string, []byte]{Writer: writers.Funcs[string, []byte]{
			WriteFunc: func(_ context.Context, _ string, value []byte) error {
				written = string(value)
				return nil
			},
		}})
		buffer := []byte("good")
		check(t, c.Put(t.Context(), "k", buffer))
		copy(buffer, "junk")
		check(t, c.Admin().Flush(t.Context()))
		if written != "good" {
			t.Errorf("%s: the source got %q", name, written)
		}
	}
}

// Each writer reads another cache, and feeds the next queue, with its own context or another.
func TestQueuesDrainWhileTheCachesStillWork(t *testing.T) {
	for _, chain := range [][]string{{"a", "b", "c"}, {"c", "b", "a"}, {"a", "b", "a"}} {
		synctest.Test(t, func(t *testing.T) {
			behind := config.Cache{Writer: config.Writer{Mode: config.WriteBehind, Delay: time.Hour}}
			m, err := manager.New(config.Config{Caches: map[string]config.Cache{"a": behind, "b": behind, "c": behind, "rates": {}}})
			check(t, err)
			var landed atomic.Int64
			write := func(ctx context.Context, key string, hop int) error {
				rates, err := manager.GetCache[string, int](m, "rates", nil)
				if pass(time.Millisecond); err == nil {
					_, _, err = rates.Get(ctx, key)
				}
				if err != nil || hop == len(chain)-1 {
					landed.Add(1)
					return err
				}
				if hop == 1 {
					ctx = context.Background()
				}
				return getCache[string, int](t, m, chain[hop+1], nil).Put(ctx, key, hop+1)
			}
			for _, name := range []string{"a", "b", "c"} {
				getCache(t, m, name, &countOptions{Writer: writers.Funcs[string, int]{WriteFunc: write}})
			}
			for i := range 10 {
				check(t, getCache[string, int](t, m, chain[0], nil).Put(t.Context(), fmt.Sprint(i), 0))
			}
			if check(t, m.Close()); landed.Load() != 10 {
				t.Errorf("%v: %d of 10 writes landed", chain, landed.Load())
			}
		})
	}
}

func TestCloseDoesNotWaitForCallersThatGoOnWriting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c *counts
		var landed atomic.Int64
		c = newCache(t, config.Cache{Writer: config.Writer{Mode: config.WriteBehind}}, &countOptions{
			Writer: writers.Funcs[string, int]{WriteFunc: func(ctx context.Context, key string, _ int) error {
				pass(2 * time.Millisecond)
				landed.Add(1)
				return errOf(c.Contains(ctx, key))
			}},
		})
		closed := make(chan error)
		time.AfterFunc(time.Second, func() { closed <- c.Close() })
		var taken int64
		for ; c.Put(t.Context(), fmt.Sprint(taken), 1) == nil; taken++ {
			pass(time.Millisecond)
		}
		if check(t, <-closed); landed.Load() != taken {
			t.Errorf("%d of %d writes landed", landed.Load(), taken)
		}
	})
}

func TestCloseDoesNotWaitForTrafficThatFeedsAQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t, "caches: {front: {}, back: {writer: {mode: behind}}}")
		slow := func(context.Context, string, int) error { pass(5 * time.Millisecond); return nil }
		back := getCache(t, f.Manager, "back", &countOptions{Writer: writers.Funcs[string, int]{WriteFunc: slow}})
		front := getCache(t, f.Manager, "front", &countOptions{Writer: writers.Funcs[string, int]{WriteFunc: back.Put}})
		go func() {
			for i := 0; front.Put(t.Context(), fmt.Sprint(i%20), i) == nil; i++ {
				pass(3 * time.Millisecond)
			}
		}()
		pass(100 * time.Millisecond)
		check(t, f.Close())
		pass(time.Second)
	})
}

func TestAWriterFeedsAQueueOnASharedStoreInBulkDuringClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t, "defaults: {provider: shared, writer: {mode: behind}}\ncaches: {front: {}, back: {}}", manager.WithProvider("shared", new(memshared.Server)))
		var landed atomic.Int64
		count := func(context.Context, string, int) error { landed.Add(1); return nil }
		back := getCache(t, f.Manager, "back", &countOptions{Writer: writers.Funcs[string, int]{WriteFunc: count}})
		feed := func(context.Context, string, int) error {
			return back.PutAll(t.Context(), map[string]int{"x": 1, "y": 2})
		}
		check(t, getCache(t, f.Manager, "front", &countOptions{Writer: writers.Funcs[string, int]{WriteFunc: feed}}).Put(t.Context(), "k", 1))
		if check(t, f.Close()); landed.Load() != 2 {
			t.Errorf("%d of 2 writes landed", landed.Load())
		}
	})
}

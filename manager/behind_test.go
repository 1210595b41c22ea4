package manager_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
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

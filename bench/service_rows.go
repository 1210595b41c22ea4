package main

import (
	"context"
	"errors"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
)

type (
	larderCache   = manager.Cache[string, *profile]
	larderOptions = manager.Options[string, *profile]
	otterCache    = otter.Cache[string, *profile]
	otterOptions  = otter.Options[string, *profile]
)

// The user functions of these rows do nothing, so that the figures are the cache's.
var serviceRows = []serviceRow{
	{"load", "Get with a loader", true, 1.0, larderWith(withLoader, larderGets), otterWithOptions(nil, otterGets)},
	{
		"refresh", "Hits with refreshAfter", false, 1.4,
		larderWith(func(def *config.Cache, opts *larderOptions) {
			def.RefreshAfter, opts.Loader = 30*time.Minute, profiles{}
		}, larderGets),
		otterWithOptions(func(opts *otterOptions) {
			opts.RefreshCalculator = otter.RefreshWriting[string, *profile](30 * time.Minute)
		}, otterGets),
	},
	{
		"bulk", "GetAll of 64 keys with a bulk loader", true, 1.1,
		larderWith(withLoader, func(c *larderCache) step {
			return func(ctx context.Context, keys []string) error { return errorOf(c.GetAll(ctx, keys)) }
		}),
		otterWithOptions(nil, func(c *otterCache) step {
			load := otter.BulkLoaderFunc[string, *profile](profiles{}.LoadAll)
			return func(ctx context.Context, keys []string) error { return errorOf(c.BulkGet(ctx, keys, load)) }
		}),
	},
	{
		"access", "Get, then Put on a miss, with afterAccess", true, 1.1,
		larderWith(withAfterAccess, larderPutsOnMiss),
		otterWithOptions(func(opts *otterOptions) {
			opts.ExpiryCalculator = otter.ExpiryAccessing[string, *profile](time.Hour)
		}, otterPutsOnMiss),
	},
	{
		"weigher", "Get, then Put on a miss, with a weigher", true, 1.1,
		larderWith(withWeigher, larderPutsOnMiss),
		otterWithOptions(func(opts *otterOptions) {
			opts.MaximumSize, opts.MaximumWeight = 0, uint64(opts.MaximumSize)
			opts.Weigher = func(string, *profile) uint32 { return 1 }
		}, otterPutsOnMiss),
	},
	{
		"policy", "Get, then Put on a miss, with an expiry policy", true, 1.1,
		larderWith(withPolicy, larderPutsOnMiss),
		otterWithOptions(func(opts *otterOptions) {
			opts.ExpiryCalculator = otter.ExpiryWritingFunc(func(otter.Entry[string, *profile]) time.Duration { return time.Hour })
		}, otterPutsOnMiss),
	},
	{
		"listener", "Get, then Put on a miss, with a synchronous listener for evictions", true, 1.1,
		larderWith(withListener(&listeners.Options[string, *profile]{Types: []listeners.Type{listeners.Evicted}}), larderPutsOnMiss),
		otterWithOptions(func(opts *otterOptions) {
			opts.OnAtomicDeletion = func(otter.DeletionEvent[string, *profile]) {}
		}, otterPutsOnMiss),
	},
	{
		"absent", "PutIfAbsent", true, 1.1,
		larderWith(nil, func(c *larderCache) step {
			return eachKey(func(ctx context.Context, _ int, key string) error {
				return errorOf(c.PutIfAbsent(ctx, key, someProfile))
			})
		}),
		otterWithOptions(nil, func(c *otterCache) step {
			return eachKey(func(_ context.Context, _ int, key string) error { c.SetIfAbsent(key, someProfile); return nil })
		}),
	},
	{
		"remove", "Put and Remove in turn", false, 1.1,
		larderWith(nil, func(c *larderCache) step {
			return eachKey(func(ctx context.Context, i int, key string) error {
				if i%2 == 0 {
					return c.Put(ctx, key, someProfile)
				}
				return errorOf(c.Remove(ctx, key))
			})
		}),
		otterWithOptions(nil, func(c *otterCache) step {
			return eachKey(func(_ context.Context, i int, key string) error {
				if i%2 == 0 {
					c.Set(key, someProfile)
				} else {
					c.Invalidate(key)
				}
				return nil
			})
		}),
	},
	{
		"ttl", "PutWithTTL", false, 1.5,
		larderWith(nil, func(c *larderCache) step {
			return eachKey(func(ctx context.Context, _ int, key string) error {
				return c.PutWithTTL(ctx, key, someProfile, lifetimeOf(key))
			})
		}),
		otterWithOptions(func(opts *otterOptions) {
			opts.ExpiryCalculator = otter.ExpiryWritingFunc(func(e otter.Entry[string, *profile]) time.Duration { return lifetimeOf(e.Key) })
		}, otterPuts),
	},
	{"writer", "Put with a write-through writer", false, 1.0, larderWith(withWriter, larderPuts), otterWithOptions(nil, otterPuts)},
	{
		"mutate", "Mutate of an int counter", false, 1.0,
		larderWith(nil, func(c *manager.Cache[string, int]) step {
			increment := func(_ context.Context, e *manager.MutableEntry[string, int]) error {
				n, _, err := e.Value()
				e.Set(n + 1)
				return err
			}
			return eachKey(func(ctx context.Context, _ int, key string) error { return c.Mutate(ctx, key, increment) })
		}),
		otterWithOptions(nil, func(c *otter.Cache[string, int]) step {
			increment := func(n int, _ bool) (int, otter.ComputeOp) { return n + 1, otter.WriteOp }
			return eachKey(func(_ context.Context, _ int, key string) error { c.Compute(key, increment); return nil })
		}),
	},
}

// profiles is a source that has every key, and takes every write.
type profiles struct{}

func (profiles) Load(context.Context, string) (*profile, error) { return someProfile, nil }

func (profiles) LoadAll(_ context.Context, keys []string) (map[string]*profile, error) {
	found := make(map[string]*profile, len(keys))
	for _, key := range keys {
		found[key] = someProfile
	}
	return found, nil
}

func (profiles) Write(context.Context, string, *profile) error { return nil }
func (profiles) Delete(context.Context, string) error          { return nil }

// lifetimeOf gives a key about an hour, by its last digit.
func lifetimeOf(key string) time.Duration {
	return time.Hour + time.Duration(key[len(key)-1]-'0')*time.Minute
}

func withLoader(_ *config.Cache, opts *larderOptions) { opts.Loader = profiles{} }
func withWriter(_ *config.Cache, opts *larderOptions) { opts.Writer = profiles{} }

func withAfterAccess(def *config.Cache, _ *larderOptions) {
	def.Expiry = config.Expiry{AfterAccess: time.Hour}
}

func withWeigher(def *config.Cache, opts *larderOptions) {
	def.MaxEntries, def.MaxWeight = 0, def.MaxEntries
	opts.Weigher = func(string, *profile) int64 { return 1 }
}

func withPolicy(def *config.Cache, opts *larderOptions) {
	def.Expiry = config.Expiry{}
	opts.Expiry = &expiry.Policy[string, *profile]{
		Create: func(string, *profile) time.Duration { return time.Hour },
		Update: func(string, *profile, time.Duration) time.Duration { return time.Hour },
	}
}

func withListener(how *listeners.Options[string, *profile]) func(*config.Cache, *larderOptions) {
	return func(_ *config.Cache, opts *larderOptions) {
		hear := func(context.Context, listeners.Event[string, *profile]) error { return nil }
		opts.Listeners = []manager.Listener[string, *profile]{{Func: hear, Options: how}}
	}
}

var errNoValue = errors.New("a Get with a loader gave no value")

func errorOf[T any](_ T, err error) error { return err }

func larderGets(c *larderCache) step {
	return eachKey(func(ctx context.Context, _ int, key string) error {
		p, _, err := c.Get(ctx, key)
		if p == nil && err == nil {
			return errNoValue
		}
		return err
	})
}

func otterGets(c *otterCache) step {
	load := otter.LoaderFunc[string, *profile](profiles{}.Load)
	return eachKey(func(ctx context.Context, _ int, key string) error {
		p, err := c.Get(ctx, key, load)
		if p == nil && err == nil {
			return errNoValue
		}
		return err
	})
}

func larderPuts(c *larderCache) step {
	return eachKey(func(ctx context.Context, _ int, key string) error { return c.Put(ctx, key, someProfile) })
}

func otterPuts(c *otterCache) step {
	return eachKey(func(_ context.Context, _ int, key string) error { c.Set(key, someProfile); return nil })
}

func larderPutsOnMiss(c *larderCache) step {
	return eachKey(func(ctx context.Context, _ int, key string) error {
		if _, ok, err := c.Get(ctx, key); ok || err != nil {
			return err
		}
		return c.Put(ctx, key, someProfile)
	})
}

func otterPutsOnMiss(c *otterCache) step {
	return eachKey(func(_ context.Context, _ int, key string) error {
		if _, ok := c.GetIfPresent(key); !ok {
			c.Set(key, someProfile)
		}
		return nil
	})
}

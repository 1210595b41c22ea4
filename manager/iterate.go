package manager

import (
	"context"
	"iter"
	"slices"

	"github.com/larder-cache/larder/internal/store"
)

// iterationBatch is how many entries an iteration reads ahead from a shared store.
const iterationBatch = 256

// Keys yields the keys that have a value, as [Cache.Entries] does.
func (c *Cache[K, V]) Keys(ctx context.Context) iter.Seq2[K, error] {
	return func(yield func(K, error) bool) {
		for e, err := range c.Entries(ctx) {
			if !yield(e.Key, err) {
				return
			}
		}
	}
}

// Entries yields the entries, in no order. It does not count and is not an
// access. An error ends the iteration.
//
// The loop may use the cache. A key that is present throughout comes exactly
// once, and no key comes twice. To that end the keys are gathered first, which
// takes memory in proportion to their number.
func (c *Cache[K, V]) Entries(ctx context.Context) iter.Seq2[Entry[K, V], error] {
	return c.iterate(ctx, false)
}

// Scan is Entries as JSR107 iterates: each entry is a hit and an access.
func (c *Cache[K, V]) Scan(ctx context.Context) iter.Seq2[Entry[K, V], error] {
	return c.iterate(ctx, true)
}

func (c *Cache[K, V]) iterate(ctx context.Context, accessing bool) iter.Seq2[Entry[K, V], error] {
	return func(yield func(Entry[K, V], error) bool) {
		if err := c.walk(ctx, accessing, yield); err != nil {
			yield(Entry[K, V]{}, err)
		}
	}
}

func (c *Cache[K, V]) walk(ctx context.Context, accessing bool, yield func(Entry[K, V], error) bool) error {
	if err := c.usable(ctx); err != nil {
		return err
	}
	keys, err := c.stack.Keys(ctx)
	if err != nil {
		return c.storeError(ctx, err)
	}
	size, use := 1, usage(0)
	if accessing {
		use = useAccess
	} else if c.setup.Load().shared {
		size = iterationBatch
	}

	for batch := range slices.Chunk(keys, size) {
		records, err := c.readBatch(ctx, batch)
		if err != nil {
			return err
		}
		for i, key := range batch {
			var a answer[V]
			if err := c.consider(ctx, c.setup.Load(), key, &records[i], use, &a); err != nil {
				return err
			}
			if !a.ok {
				continue
			}
			if accessing {
				c.stats.lookup(true, c.setup.Load().authorityTier)
			}
			if !yield(entryOf(key.Key, &a), nil) {
				return nil
			}
		}
	}
	return nil
}

func (c *Cache[K, V]) readBatch(ctx context.Context, keys []store.Key[K]) ([]store.Record[V], error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	records, err := c.stack.ReadMany(ctx, keys, false)
	return records, c.storeError(ctx, err)
}

// Len returns the number of entries that have not expired. On a shared store,
// and with weak keys or values, it has to visit each one.
func (c *Cache[K, V]) Len(ctx context.Context) (int, error) {
	if err := c.usable(ctx); err != nil {
		return 0, err
	}
	n, err := c.stack.Len(ctx, c.setup.Load().clock.Now())
	if err != nil {
		return 0, c.storeError(ctx, err)
	}
	return n, nil
}

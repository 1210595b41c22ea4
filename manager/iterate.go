package manager

import (
	"context"
	"slices"

	"github.com/larder-cache/larder/internal/store"
)

// iterationBatch is how many entries an iteration reads ahead from a shared store.
const iterationBatch = 256

// walk yields the entries. With accessing, each is a hit and an access.
func (c *engine) walk(ctx context.Context, accessing bool, yield func(Entry[any, any]) bool) error {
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
			var a answer
			if err := c.consider(ctx, c.setup.Load(), key, &records[i], use, &a); err != nil {
				return err
			}
			if !a.ok {
				continue
			}
			if accessing {
				c.stats.lookup(true, c.setup.Load().authorityTier)
			}
			if !yield(c.entryOf(key.Key, &a)) {
				return nil
			}
		}
	}
	return nil
}

func (c *engine) readBatch(ctx context.Context, keys []store.Key) ([]store.Record, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	records, err := c.stack.ReadMany(ctx, keys, false)
	return records, c.storeError(ctx, err)
}

func (c *engine) Len(ctx context.Context) (int, error) { return c.count(ctx, true) }

func (c *engine) count(ctx context.Context, exact bool) (int, error) {
	if err := c.usable(ctx); err != nil {
		return 0, err
	}
	n, err := c.stack.Len(ctx, c.setup.Load().clock.Now(), exact)
	if err != nil {
		return 0, c.storeError(ctx, err)
	}
	return n, nil
}

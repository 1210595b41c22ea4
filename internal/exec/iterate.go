package exec

import (
	"context"
	"slices"

	"github.com/larder-cache/larder/internal/store"
)

// iterationBatch is how many entries an iteration reads ahead from a shared store.
const iterationBatch = 256

// Walk yields the entries. With accessing, each is a hit and an access.
func (x *Executor) Walk(ctx context.Context, accessing bool, yield func(store.Key, Answer) bool) error {
	if err := x.Usable(ctx); err != nil {
		return err
	}
	keys, err := x.Stack.Keys(ctx)
	if err != nil {
		return x.StoreError(ctx, err)
	}
	size, use := 1, Use(0)
	if accessing {
		use = Access
	} else if x.Settings().Shared {
		size = iterationBatch
	}

	for batch := range slices.Chunk(keys, size) {
		if err := ctx.Err(); err != nil {
			return err
		}
		records, err := x.Stack.ReadMany(ctx, batch, false)
		if err != nil {
			return x.StoreError(ctx, err)
		}
		for i, key := range batch {
			s := x.Settings()
			a, err := x.consider(ctx, s, key, &records[i], use)
			if err != nil {
				return err
			}
			if a.OK && accessing {
				x.Stats.Lookup(true, s.LastTier)
			}
			if a.OK && !yield(key, a) {
				return nil
			}
		}
	}
	return nil
}

// Len returns the number of live entries, as [store.Stack.Len] does.
func (x *Executor) Len(ctx context.Context, exact bool) (int, error) {
	if err := x.Usable(ctx); err != nil {
		return 0, err
	}
	n, err := x.Stack.Len(ctx, x.Settings().Clock.Now(), exact)
	if err != nil {
		return 0, x.StoreError(ctx, err)
	}
	return n, nil
}

package exec

import (
	"cmp"
	"context"

	"github.com/larder-cache/larder/internal/store"
)

// An iteration reads ahead from a shared store up to this many entries, and this many bytes
// by the sizes that they had when it began. A larger entry is read alone.
const (
	readAheadEntries = 256
	readAheadBytes   = 1 << 20
)

func (x *Executor) list(ctx context.Context) ([]store.Listed, error) {
	if err := x.Usable(ctx); err != nil {
		return nil, err
	}
	entries, err := x.Stack.List(ctx)
	return entries, x.StoreError(ctx, err)
}

// Keys yields the keys that [Executor.Len] counts. It decodes no value, and fetches none from
// a shared store.
func (x *Executor) Keys(ctx context.Context, yield func(store.Key) bool) error {
	entries, err := x.list(ctx)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if err := cmp.Or(ctx.Err(), x.Usable(ctx)); err != nil {
			return err
		}
		live, err := x.Stack.Live(ctx, entry, x.Settings().Clock.Now())
		if err != nil || live && !yield(entry.Key) {
			return x.StoreError(ctx, err)
		}
	}
	return nil
}

// Walk yields the entries. With accessing, each is a hit and an access.
func (x *Executor) Walk(ctx context.Context, accessing bool, yield func(store.Key, Answer) bool) error {
	entries, err := x.list(ctx)
	if err != nil {
		return err
	}
	most, use := 1, Use(0)
	if accessing {
		use = Access
	} else if x.Settings().Shared {
		most = readAheadEntries
	}

	for batch := []store.Key(nil); len(entries) > 0; entries = entries[len(batch):] {
		batch = appendBatch(batch[:0], entries, most)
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

// appendBatch appends the keys of the first entries, as many as are read together.
func appendBatch(batch []store.Key, entries []store.Listed, most int) []store.Key {
	size := 0
	for i, entry := range entries[:min(most, len(entries))] {
		if size += entry.Size; i > 0 && size > readAheadBytes {
			break
		}
		batch = append(batch, entry.Key)
	}
	return batch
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

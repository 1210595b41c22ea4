package manager

import (
	"context"
	"slices"

	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
)

// GetAll is Get for many keys, and leaves out those that have no value. The keys
// that are missing and not loading already go to a [BulkLoader] in one call, or
// to any other loader loadConcurrency at a time.
//
// If some keys fail, it returns the others beside a [*BulkError].
func (c *Cache[K, V]) GetAll(ctx context.Context, keys []K) (map[K]V, error) {
	return c.getAll(ctx, keys, asGet, c.setup.Load().missSource())(ctx)
}

// PeekAll is GetAll without the loader.
func (c *Cache[K, V]) PeekAll(ctx context.Context, keys []K) (map[K]V, error) {
	return c.getAll(ctx, keys, asPeek, source[K, V]{})(ctx)
}

// getAll reads keys and starts their loads. It returns the function that waits
// for those, and gives the result.
func (c *Cache[K, V]) getAll(ctx context.Context, keys []K, use usage, src source[K, V]) (wait func(context.Context) (map[K]V, error)) {
	s := c.setup.Load()
	admitted, err := c.admitAll(ctx, keys)
	var answers []answer[V]
	var errs []error
	if err == nil {
		answers, errs, err = c.lookUpAll(ctx, s, admitted, use)
	}
	if err != nil {
		return func(context.Context) (map[K]V, error) { return nil, err }
	}

	boardings := make([]boarding[K, V], len(admitted))
	if use&useLoad != 0 {
		c.boardAll(ctx, s, admitted, src, boardings, func(i int) *error {
			if answers[i].ok || errs[i] != nil {
				return nil
			}
			return &errs[i]
		})
	}

	return func(ctx context.Context) (map[K]V, error) {
		values := make(map[K]V, len(admitted))
		var result outcomes[K]
		for i, key := range admitted {
			if b := boardings[i]; b.flight != nil || b.cached != nil {
				errs[i] = c.ride(ctx, key, src, b, &answers[i])
			}
			if result.add(key.Key, errs[i]); answers[i].ok {
				values[key.Key] = answers[i].value
			}
		}
		return values, result.err()
	}
}

func (c *Cache[K, V]) lookUpAll(ctx context.Context, s *setup[K, V], keys []store.Key[K], use usage) ([]answer[V], []error, error) {
	defer c.time(countGetTime).stop()
	records, err := c.stack.ReadMany(ctx, keys, s.trustsNear)
	if err != nil {
		if err = c.readError(ctx, s, err); err != nil {
			return nil, nil, err
		}
		records = make([]store.Record[V], len(keys))
	}

	width := 1
	if s.heedsReads && !c.inUserCode(ctx) { // each hit is then a call of the store
		width = s.width()
	}
	answers, errs := make([]answer[V], len(keys)), make([]error, len(keys))
	pool.Each(len(keys), width, func(i int) {
		errs[i] = errInterrupted
		errs[i] = c.consider(ctx, s, keys[i], &records[i], use, &answers[i])
	})
	return answers, errs, nil
}

// boardAll is board for the keys for which missing gives a place for an error.
func (c *Cache[K, V]) boardAll(ctx context.Context, s *setup[K, V], keys []store.Key[K], src source[K, V], boardings []boarding[K, V], missing func(int) *error) {
	launch := &src
	if src.many != nil {
		launch = nil
	}
	task, nested := waits.From(ctx), c.inUserCode(ctx)

	var mine []*flight[K, V]
	for i, key := range keys {
		switch err := missing(i); {
		case err == nil:
		case src.exists() && c.keys.heldBy(key.Hash, task):
			*err = c.waitError(waits.ErrCycle)
		default:
			if boardings[i] = c.reserve(ctx, s, key, src, nested, launch); boardings[i].mine {
				mine = append(mine, boardings[i].flight)
			}
		}
	}

	switch size := s.def.LoadBatch.Size; {
	case mine == nil:
	case src.many == nil:
		go pool.Each(len(mine), s.def.LoadConcurrency, func(i int) {
			if mine[i].start() {
				mine[i].launch()
			}
		})
	case size == 0 || src.adHoc:
		go c.fly(ctx, src, mine...)
	default:
		for batch := range slices.Chunk(mine, size) {
			go c.fly(ctx, src, batch...)
		}
	}
}

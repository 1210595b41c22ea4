package manager

import (
	"context"
	"slices"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
)

func (c *engine) GetAll(ctx context.Context, keys []any) (map[any]any, error) {
	return c.getAll(ctx, keys, asGet, c.setup.Load().missSource(), nil)(ctx)
}

func (c *engine) GetAllFunc(ctx context.Context, keys []any, fn func(context.Context, []any) (map[any]any, error)) (map[any]any, error) {
	if fn == nil {
		return nil, c.errNilFunc()
	}
	return c.getAll(ctx, keys, asPeek, source{many: fn, adHoc: true}, nil)(ctx)
}

func (c *engine) PeekAll(ctx context.Context, keys []any) (map[any]any, error) {
	return c.getAll(ctx, keys, asPeek, source{}, nil)(ctx)
}

// getAll reads keys and starts their loads. It returns the function that waits
// for those, and gives the result. mayLoad, unless nil, is asked before each
// new load, and can wait.
func (c *engine) getAll(ctx context.Context, keys []any, use usage, src source, mayLoad func() error) (wait func(context.Context) (map[any]any, error)) {
	s := c.setup.Load()
	admitted, err := c.admitAll(ctx, keys)
	var answers []answer
	var errs []error
	if err == nil {
		answers, errs, err = c.lookUpAll(ctx, s, admitted, use)
	}
	if err != nil {
		return func(context.Context) (map[any]any, error) { return nil, err }
	}

	boardings := make([]boarding, len(admitted))
	if use&useLoad != 0 || src.adHoc {
		for i := range admitted {
			if mayLoad != nil && !answers[i].ok && errs[i] == nil && c.startsLoad(s, admitted[i], src) {
				errs[i] = mayLoad()
				s = c.setup.Load()
			}
		}
		c.boardAll(ctx, s, admitted, src, boardings, func(i int) *error {
			if answers[i].ok || errs[i] != nil {
				return nil
			}
			return &errs[i]
		})
	}

	return func(ctx context.Context) (map[any]any, error) {
		values := make(map[any]any, len(admitted))
		var result outcomes
		for i, key := range admitted {
			if b := boardings[i]; b.flight != nil || b.cached != nil {
				errs[i] = c.ride(ctx, key, src, b, &answers[i])
			}
			if result.add(key.Key, errs[i]); answers[i].ok {
				values[key.Key] = answers[i].value
			}
		}
		return values, c.errorOf(&result)
	}
}

func (c *engine) lookUpAll(ctx context.Context, s *setup, keys []store.Key, use usage) ([]answer, []error, error) {
	defer c.time(countGetTime).stop()
	records, err := c.stack.ReadMany(ctx, keys, s.trustsNear)
	if err != nil {
		if err = c.readError(ctx, s, err); err != nil {
			return nil, nil, err
		}
		records = make([]store.Record, len(keys))
	}

	width := 1
	if s.heedsReads && !c.inUserCode(ctx) { // each hit is then a call of the store
		width = s.width()
	}
	answers, errs := make([]answer, len(keys)), make([]error, len(keys))
	interrupted := c.fail(ErrExpiry, panics.ErrGoexit) // or the codec
	pool.Each(len(keys), width, func(i int) {
		errs[i] = interrupted
		errs[i] = c.consider(ctx, s, keys[i], &records[i], use, &answers[i])
	})
	return answers, errs, nil
}

// boardAll is board for the keys for which missing gives a place for an error.
func (c *engine) boardAll(ctx context.Context, s *setup, keys []store.Key, src source, boardings []boarding, missing func(int) *error) {
	launch := &src
	if src.many != nil {
		launch = nil
	}
	task, nested := waits.From(ctx), c.inUserCode(ctx)

	var mine []*flight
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

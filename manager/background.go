package manager

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// maxThwarted bounds the loads of a key that is busy each time that one lands.
const maxThwarted = 4

// loadSoon returns the flight of each key. New ones wait for their turn among
// the cache's background work, unless nested says that the caller may be part
// of that work itself.
func (c *engine) loadSoon(ctx context.Context, keys []store.Key, kind flightKind, src source, nested bool) []*flight {
	flights := make([]*flight, len(keys))
	var mine []*flight
	for i, key := range keys {
		var isNew bool
		if flights[i], isNew = c.claim(ctx, key, kind, nested, &src); isNew {
			mine = append(mine, flights[i])
		} else if nested {
			flights[i].hurry()
		}
	}

	size := 1
	if src.many != nil {
		size = c.setup.Load().bulkSize()
	}
	for batch := range slices.Chunk(mine, size) {
		job := func() {
			if batch = slices.DeleteFunc(batch, func(f *flight) bool { return !f.start() }); len(batch) > 0 {
				c.fly(ctx, src, batch...)
			}
		}
		if nested {
			go job()
		} else {
			c.background.Go(job)
		}
	}
	return flights
}

// outcome waits for a flight from loadSoon, and puts its value in a unless that
// is nil. If the flight did not ask the source, or was kept from storing, it starts
// another.
func (c *engine) outcome(ctx context.Context, f *flight, kind flightKind, src source, a *answer) error {
	for thwarted := 0; ; {
		if err := c.await(ctx, &f.holder, f.done); err != nil {
			return err
		}
		if f.thwarted {
			if thwarted++; thwarted == maxThwarted {
				return c.fail(ErrStore, fmt.Errorf("%d loaded values could not be stored: %w", thwarted, spi.ErrLeased))
			}
		}
		if !f.void && !f.thwarted && (kind != flightRefresh || f.err != nil || f.fetched) {
			break
		}
		f = c.loadSoon(ctx, []store.Key{f.key}, kind, src, true)[0]
	}
	switch {
	case f.tolerated != nil && (f.err == nil || f.err == ErrNotFound): //nolint:errorlint // a flight's ErrNotFound is never wrapped
		return f.tolerated
	case f.err == ErrNotFound: //nolint:errorlint // a flight's ErrNotFound is never wrapped
		return f.outcome
	case f.err != nil || a == nil:
		return f.failure()
	}
	return c.collect(ctx, boarding{flight: f}, a)
}

// keepPromise flies the flight of a future that has been put.
func (c *engine) keepPromise(ctx context.Context, f *flight, future *promise) {
	ctx, end := c.takeOver(ctx, f)
	defer end(f)

	limited, cancel := c.withLoadTimeout(ctx)
	defer cancel()
	f.fetched = true
	switch arrived := closedBefore(limited, future.done); {
	case c.Closed():
		f.resolve(nil, c.errClosed())
	case !arrived:
		f.resolve(nil, c.fail(ErrLoader, context.Cause(limited)))
	case errors.Is(future.err, ErrNotFound):
		f.resolve(nil, ErrNotFound)
	case future.err != nil:
		f.resolve(nil, c.fail(ErrLoader, future.err))
	default:
		f.resolve(future.value, nil)
		c.putPromised(ctx, f)
	}
	c.arrive(ctx, []*flight{f})
}

func (c *engine) putPromised(ctx context.Context, f *flight) {
	o := c.newOp(ctx, f.key)
	if c.keys.flightOf(f.key.Hash) != f || o.acquire(ctx) != nil {
		return
	}
	f.tickets = o.perform(ctx, store.Write, func(o *op) error {
		if c.keys.flightOf(f.key.Hash) == f {
			o.put(f.value)
			o.txn.Follow(f.epoch)
		}
		return nil
	})
	if f.outcome = o.err; o.err != nil && !c.Closed() {
		c.log.WarnContext(ctx, "putting the value of a future failed", "error", o.err)
	}
	if o.applied && o.effect == effectSet {
		f.record = o.next
	}
}

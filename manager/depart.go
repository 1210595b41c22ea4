package manager

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// departAll returns the flights that go on together. One whose key another
// process is loading goes its own way, to wait for that.
func (c *engine) departAll(ctx context.Context, src source, flights []*flight) []*flight {
	if len(flights) == 1 {
		c.depart(ctx, flights[0], true)
		return flights
	}
	leased := make([]bool, len(flights))
	pool.Each(len(flights), c.setup.Load().width(), func(i int) { leased[i] = !c.depart(ctx, flights[i], false) })

	together := make([]*flight, 0, len(flights))
	for i, f := range flights {
		if leased[i] {
			go c.fly(ctx, src, f)
		} else {
			together = append(together, f)
		}
	}
	return together
}

// depart resolves f if there is no need for the loader. It reports false if it
// would have had to wait, and was not to.
func (c *engine) depart(ctx context.Context, f *flight, wait bool) bool {
	s := c.setup.Load()
	if c.Closed() {
		f.resolve(nil, c.errClosed())
		return true
	}
	if f.kind != flightOwned {
		err := c.beginFill(ctx, s, f, wait)
		if errors.Is(err, spi.ErrLeased) {
			return false
		}
		if err != nil {
			f.resolve(nil, err)
			return true
		}
	}

	old, now := &f.txn.Old, s.clock.Now()
	if old.Live(now) {
		value, err := c.stack.Value(old)
		f.old, f.hasOld = value, err == nil
	}
	switch {
	case f.hasOld && (f.kind == flightMiss || f.kind == flightAged && !s.aged(old.Written, now)):
		f.record, f.recheck = *old, true
		f.resolve(f.old, nil)
	case f.kind == flightAged && (!f.hasOld || c.keys.flightOf(f.key.Hash) != f):
		f.void = true
		f.resolve(nil, errNoAnswer)
	case c.queue != nil:
		c.answerFromQueue(f)
	}
	return true
}

var errNoAnswer = errors.New("the refresh was not needed")

func (c *engine) beginFill(ctx context.Context, s *setup, f *flight, wait bool) error {
	err := c.stack.TryBegin(ctx, &f.txn, f.key, store.Fill)
	switch leased := errors.Is(err, spi.ErrLeased); {
	case !leased:
		return c.failDeparture(ctx, s, f, err)
	case !wait:
		return err
	}
	limited, cancel := c.withLoadTimeout(ctx)
	defer cancel()

	// The lease may be that of an owner in this process who is waiting for f.
	// Then f loads without one, and stores nothing.
	o := c.newOp(ctx, f.key)
	if err = o.acquire(limited); errors.Is(err, ErrDeadlock) {
		return nil
	} else if err == nil {
		o.letGo(ctx)
		err = c.stack.Begin(limited, &f.txn, f.key, store.Fill)
	}
	switch {
	case err != nil && c.Closed():
		return c.errClosed()
	case err != nil && limited.Err() != nil:
		return c.fail(ErrLoader, context.Cause(limited))
	}
	return c.failDeparture(ctx, s, f, err)
}

// failDeparture is readError for a flight.
func (c *engine) failDeparture(ctx context.Context, s *setup, f *flight, err error) error {
	if err = c.storeError(ctx, err); s.tolerates(err) {
		f.tolerated = err
	}
	return c.tolerate(ctx, s, err)
}

// answerFromQueue resolves f if the source has yet to hear of a change to its key.
func (c *engine) answerFromQueue(f *flight) {
	change, ok := c.queue.Pending(f.key.Key)
	if !ok {
		return
	}
	f.fetched = true
	if change.Delete {
		f.resolve(nil, ErrNotFound)
		return
	}
	value, err := c.copyOf(change.Value)
	f.resolve(value, err)
}

// copyOf returns value, as a copy if the cache promises its readers one.
func (c *engine) copyOf(value any) (any, error) {
	if !c.setup.Load().copies {
		return value, nil
	}
	value, err := c.stack.Copy(value)
	return value, c.storeError(c.life, err)
}

package manager

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/listeners"
)

// landAll lands the flights whose keys are free, and returns them. The others
// wait on goroutines of their own, so that one slow key delays no other.
func (c *engine) landAll(ctx context.Context, src source, flights []*flight) []*flight {
	if len(flights) == 1 {
		c.land(ctx, src, flights[0], true)
		return flights
	}
	busy := make([]bool, len(flights))
	pool.Each(len(flights), c.setup.Load().width(), func(i int) { busy[i] = !c.land(ctx, src, flights[i], false) })

	landed := make([]*flight, 0, len(flights))
	for i, f := range flights {
		if !busy[i] {
			landed = append(landed, f)
			continue
		}
		ctx, end := c.takeOver(ctx, f)
		go func() {
			defer end(f)
			c.land(ctx, src, f, true)
			c.arrive(ctx, []*flight{f})
		}()
	}
	return landed
}

// land applies the answer of f, if f still may. It reports false if it would
// have had to wait for the key, and was not to.
func (c *engine) land(ctx context.Context, src source, f *flight, wait bool) bool {
	s := c.setup.Load()
	remembers := s.setbacks != nil && !src.adHoc
	changes := f.err == nil || f.txn.Old.Present && f.err == ErrNotFound //nolint:errorlint // a flight's ErrNotFound is never wrapped
	if !f.fetched || !changes && !remembers || c.keys.flightOf(f.key.Hash) != f {
		return true
	}

	o := c.newOp(ctx, f.key)
	if !o.tryAcquire() {
		if !wait {
			return false
		}
		if o.acquire(ctx) != nil { // closed, or the owner is waiting for this very flight
			return true
		}
	}
	defer o.abandon(ctx)

	if c.keys.flightOf(f.key.Hash) == f {
		if f.err != nil && remembers {
			s.setbacks.remember(f.key, f.err, f.epoch)
		}
		if changes {
			o.landChange(ctx, f)
			return true
		}
	}
	o.loaded = f
	f.tickets = o.release(ctx)
	return true
}

// landChange stores the answer of f, and releases the key.
func (o *op) landChange(ctx context.Context, f *flight) {
	began := f.txn
	if began.Stranded() {
		_ = o.c.stack.Move(ctx, f.key) // so that the next load gets a lease; a failure evicts
	}
	if o.resume(ctx, f) {
		f.tickets = o.store(ctx, f)
	} else {
		o.loaded = f
		f.tickets = o.release(ctx)
	}
	if !o.applied && f.outcome == nil && (began.Stranded() || f.kind == flightReload && o.txn.GaveUp()) {
		f.thwarted, f.recheck = true, true
	}
}

// resume gives o the transaction in which f can store, if there is one. On a
// shared store that is the lease from before the load, and no other.
func (o *op) resume(ctx context.Context, f *flight) bool {
	if f.txn.Leased() {
		o.s, o.txn, f.txn = o.c.setup.Load(), f.txn, store.Txn{}
		if err := o.txn.Reread(ctx); err != nil {
			o.c.failLanding(ctx, f, o.c.storeError(ctx, err))
			return false
		}
		o.examine(ctx)
		return true
	}
	if f.txn.Shared() {
		return false
	}
	if err := o.read(ctx, store.Discard); err != nil {
		o.c.failLanding(ctx, f, err)
		return false
	}
	return !o.txn.Shared()
}

// store applies the answer of f, and releases the key.
func (o *op) store(ctx context.Context, f *flight) []*ticket {
	o.loaded = f
	switch {
	case f.err != nil:
		o.action = actDrop
		o.txn.Follow(f.epoch)
	case o.found && f.kind == flightMiss:
	default:
		o.fill(f.value, f.epoch)
	}

	if o.err = o.plan(ctx); errors.Is(kindOf(o.err), ErrTooLarge) {
		// The caller is better off with the value than with the error.
		o.c.warn(ctx, "a loaded value is served and not cached", o.err)
		o.action, o.cause = actEvict, listeners.CauseSize
		o.err = o.plan(ctx)
	}
	tickets := o.carryOut(ctx)

	o.c.failLanding(ctx, f, o.err)
	f.recheck = o.txn.Shared() && o.effect != effectNone && !o.applied && o.err == nil
	if o.applied && o.effect == effectSet {
		f.record, f.tolerated = o.next, nil
	}
	return tickets
}

// failLanding decides what the waiters hear of a failure to store a value.
func (c *engine) failLanding(ctx context.Context, f *flight, err error) {
	switch {
	case err != nil && c.Closed():
		f.outcome = c.errClosed()
	case c.setup.Load().tolerates(err):
		c.warn(ctx, "a loaded value is served and not cached", err)
		f.tolerated = err
	default:
		f.outcome = err
	}
}

// arrive delivers the events of flights that have landed, and lets their
// waiters go.
func (c *engine) arrive(ctx context.Context, flights []*flight) {
	var fetched bool // or nothing has been stored
	var nested bool  // a waiter of one flight holds up those after it too
	for _, f := range flights {
		c.keys.ground(f)
		f.txn.End(ctx)
		f.landed, fetched, nested = true, fetched || f.fetched, nested || f.nested.Load()
	}
	// Those with nothing to announce do not wait for the listeners of the others.
	slices.SortStableFunc(flights, func(a, b *flight) int { return min(len(a.tickets), 1) - min(len(b.tickets), 1) })

	for i, f := range flights {
		if tickets := f.tickets; tickets != nil {
			f.tickets = nil
			f.outcome = cmp.Or(f.outcome, c.fail(ErrListener, c.hub.Deliver(context.WithoutCancel(ctx), nested, tickets...)))
		}
		switch {
		case i < len(flights)-1 || !fetched:
		case nested:
			c.announceDrops(ctx)
		default: // nobody that a listener needs is waiting, so this can wait for room in a queue
			c.sendDrops(ctx, c.hub.Dispatch)
		}
		if err := f.failure(); f.kind.refreshes() && !f.void && err != nil && !errors.Is(err, ErrNotFound) && !c.Closed() {
			c.warn(ctx, "a refresh failed", err)
		}
		f.end()
	}
}

// finish ends whichever flights have not arrived.
func (c *engine) finish(ctx context.Context, flights []*flight) {
	for _, f := range flights {
		select {
		case <-f.done:
			continue
		default:
		}
		c.keys.ground(f)
		f.txn.End(ctx)
		if f.tickets != nil {
			go c.dispatch(context.WithoutCancel(ctx), f.tickets...)
		}
		f.resolve(nil, c.fail(ErrLoader, panics.ErrGoexit))
		switch {
		case f.outcome != nil || f.err != nil:
		case f.landed:
			f.outcome = c.fail(ErrListener, panics.ErrGoexit)
		default:
			f.outcome = c.fail(ErrLoader, panics.ErrGoexit)
		}
		f.end()
	}
}

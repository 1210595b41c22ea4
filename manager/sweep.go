package manager

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/listeners"
)

// shedShare is how much of a soft cache goes at each garbage collection, while
// the heap is near its limit.
const shedShare = 0.25

// ownerPatience is how long in all CleanUp, or a read, waits for keys that have an
// owner: long enough for the cache's own steps, and not for slow user code.
const ownerPatience = 200 * time.Millisecond

func (c *engine) CleanUp(ctx context.Context) error {
	if err := c.usable(ctx); err != nil {
		return err
	}
	nested := c.inUserCode(ctx)
	if !nested { // or the sweep in progress may be waiting for the caller
		select {
		case c.sweeping <- struct{}{}:
			defer func() { <-c.sweeping }()
		case <-c.life.Done():
			return c.errClosed()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	c.announceDrops(ctx)
	if err := c.sweep(ctx, true); err != nil || nested {
		return err
	}
	return c.hub.Settle(ctx)
}

// tend starts a sweep in the background, unless one is running.
func (c *engine) tend() {
	select {
	case c.sweeping <- struct{}{}:
	default:
		return
	}
	go func() {
		defer func() { <-c.sweeping }()
		if c.drops.neglected() {
			c.announceDrops(c.life)
		}
		if err := c.sweep(c.life, false); err != nil && !c.Closed() {
			c.warn(c.life, "the sweep failed", err)
		}
	}()
}

func (c *engine) sweep(ctx context.Context, thorough bool) (err error) {
	s := c.setup.Load()
	var patience <-chan struct{}
	if thorough {
		brief, cancel := context.WithTimeout(ctx, ownerPatience)
		defer cancel()
		patience = brief.Done()
	}
	c.stack.Due(func(keys []store.Key) (remaining int, more bool) {
		remaining, err = c.reapAll(ctx, keys, patience)
		return remaining, err == nil
	})
	c.sweepSetbacks(ctx, s.setbacks)
	err = errors.Join(err, c.settleDoubts(ctx))

	// Weak and soft entries are worth a look only after a garbage collection.
	weak, collected := s.def.WeakKeys || s.def.WeakValues, false
	if weak || s.def.SoftValues {
		heap := readHeap()
		collected = c.collections.Swap(heap.collections) != heap.collections
		if s.def.SoftValues && collected && heap.nearLimit() {
			err = errors.Join(err, c.shed(ctx))
		}
	}
	if weak && (collected || thorough) || s.shared && thorough {
		keys, scanErr := c.stack.Dead(ctx, s.clock.Now())
		_, reapErr := c.reapAll(ctx, keys, patience)
		err = errors.Join(err, c.storeError(ctx, scanErr), reapErr)
	}
	return err
}

// reapAll reaps keys, and returns how many of them it has left in place.
func (c *engine) reapAll(ctx context.Context, keys []store.Key, patience <-chan struct{}) (remaining int, _ error) {
	for _, key := range keys {
		if err := ctx.Err(); err != nil {
			return remaining, err
		}
		gone, err := c.reap(ctx, key, patience)
		if err != nil {
			return remaining, err
		}
		if !gone {
			remaining++
		}
	}
	return remaining, nil
}

// reap removes the entry of key if it is dead, unless the key has an owner.
func (c *engine) reap(ctx context.Context, key store.Key, patience <-chan struct{}) (gone bool, _ error) {
	return c.tidy(ctx, key, patience, func(o *op) error {
		if !o.txn.Old.Present && !o.txn.Shared() {
			o.effect = effectDelete // for the sake of its timer
		}
		return nil
	})
}

// tidy runs an operation that nobody asked for, unless the key has an owner. If
// patience is not nil, it waits for the owner until that is closed.
func (c *engine) tidy(ctx context.Context, key store.Key, patience <-chan struct{}, decide func(*op) error) (gone bool, _ error) {
	o := c.newOp(ctx, key)
	if !o.tryAcquire() && patience != nil {
		o.held = c.keys.own(ctx, key.Hash, o.task, patience) == nil
	}
	if !o.held {
		return false, nil
	}
	c.dispatch(ctx, o.perform(ctx, store.Discard, decide)...)
	return o.applied && o.effect == effectDelete, o.err
}

// shed gives up the coldest soft entries.
func (c *engine) shed(ctx context.Context) error {
	keys, err := c.stack.Coldest(ctx, shedShare)
	if err != nil {
		return c.storeError(ctx, err)
	}
	for _, key := range keys {
		_, err := c.tidy(ctx, key, nil, func(o *op) error {
			o.action, o.cause = actEvict, listeners.CauseMemory
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// settleDoubts tries again to remove the values that their source has moved on from.
func (c *engine) settleDoubts(ctx context.Context) error {
	for _, key := range c.stack.Doubted() {
		o := c.newOp(ctx, key)
		if !o.tryAcquire() {
			continue
		}
		err := c.stack.Settle(ctx, key)
		o.letGo(ctx)
		if err != nil {
			return c.storeError(ctx, err)
		}
	}
	return nil
}

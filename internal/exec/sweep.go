package exec

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/listeners"
)

// shedShare is how much of a soft cache goes at each garbage collection, while the
// heap is near its limit.
const shedShare = 0.25

// ownerPatience is how long in all CleanUp, or a read, waits for keys that have an
// owner: long enough for the cache's own steps, and not for slow user code.
const ownerPatience = 200 * time.Millisecond

// sweep removes dead entries.
func (x *Executor) sweep(ctx context.Context, sw *sweep) (err error) {
	s, thorough := x.Settings(), sw.patience != nil
	removalErr := x.removeAllPending(ctx, sw)
	x.Stack.Due(func(keys []store.Key) (remaining int, more bool) {
		remaining, err = x.reapAll(ctx, keys, sw)
		return remaining, err == nil
	})
	s.Memory.Sweep(ctx, x.Stack.Epoch, func(key store.Key, f func()) bool { return x.tryOwning(ctx, key.Hash, f) })
	x.writes.trim()
	err = errors.Join(err, removalErr)

	// Weak and soft entries are worth a look only after a garbage collection.
	var collected bool
	if s.Weak || s.Soft {
		heap := readHeap()
		collected = x.collections.Swap(heap.collections) != heap.collections
		if s.Soft && collected && heap.nearLimit() {
			err = errors.Join(err, x.shed(ctx, sw))
		}
	}
	if s.Weak && collected || thorough && (s.Weak || s.Shared) {
		keys, scanErr := x.Stack.Dead(ctx, s.Clock.Now())
		_, reapErr := x.reapAll(ctx, keys, sw)
		err = errors.Join(err, x.StoreError(ctx, scanErr), reapErr)
	}
	return err
}

// reapAll reaps keys, and returns how many of them it has left in place.
func (x *Executor) reapAll(ctx context.Context, keys []store.Key, sw *sweep) (remaining int, _ error) {
	for _, key := range keys {
		if err := ctx.Err(); err != nil {
			return remaining, err
		}
		gone, err := x.reap(ctx, key, sw)
		if err != nil {
			return remaining, err
		}
		if !gone {
			remaining++
		}
	}
	return remaining, nil
}

// reap removes the entry of key if it is dead, as tidy does.
func (x *Executor) reap(ctx context.Context, key store.Key, sw *sweep) (gone bool, _ error) {
	return x.tidy(ctx, key, sw, func(o *Op) error {
		if !o.Found() && !o.txn.Old.Present && !o.txn.Shared() {
			o.effect = erase // for the sake of its timer
		}
		return nil
	})
}

// tidy runs an operation that nobody asked for, unless the key keeps an owner for longer
// than the patience of sw.
func (x *Executor) tidy(ctx context.Context, key store.Key, sw *sweep, decide func(*Op) error) (gone bool, err error) {
	o := x.newOp(ctx, key)
	var patience <-chan struct{}
	if sw != nil {
		patience = sw.patience
	}
	if o.ownWithin(patience) {
		o.perform(func() error { return o.read(store.Optimistic) }, decide)
		o.dispatch(sw)
	}
	gone, err = o.effect == erase && o.applied(), o.err
	o.free()
	return gone, err
}

// dispatch announces the events of an operation that has no caller.
func (o *Op) dispatch(sw *sweep) {
	if len(o.tickets) > 0 {
		sw.announce(func() { o.x.Hub.Dispatch(o.ctx, o.tickets...) })
	}
}

// shed gives up the coldest soft entries.
func (x *Executor) shed(ctx context.Context, sw *sweep) error {
	keys, err := x.Stack.Coldest(ctx, shedShare)
	err = x.StoreError(ctx, err)
	for i := 0; i < len(keys) && err == nil; i++ {
		_, err = x.tidy(ctx, keys[i], sw, func(o *Op) error {
			o.action, o.cause = evict, listeners.CauseMemory
			return nil
		})
	}
	return err
}

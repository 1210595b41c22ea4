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

// CleanUp sweeps thoroughly, and waits for the synchronous listeners.
func (x *Executor) CleanUp(ctx context.Context) error {
	if err := x.Usable(ctx); err != nil {
		return err
	}
	nested := x.Nested(ctx)
	if !nested { // or the sweep in progress may be waiting for the caller
		select {
		case x.sweeping <- struct{}{}:
			defer func() { <-x.sweeping }()
		case <-x.Life.Done():
			return x.Name.Closed()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	x.AnnounceEvictions(ctx)

	patience, cancel := context.WithTimeout(ctx, ownerPatience)
	defer cancel()
	if err := x.sweep(ctx, patience.Done()); err != nil || nested {
		return err
	}
	return x.Hub.Settle(ctx)
}

// Tend starts a sweep in the background, unless one is running.
func (x *Executor) Tend() {
	select {
	case x.sweeping <- struct{}{}:
	default:
		return
	}
	go func() {
		defer func() { <-x.sweeping }()
		if x.evictions.neglected() {
			x.AnnounceEvictions(x.Life)
		}
		if err := x.sweep(x.Life, nil); err != nil && !x.Closed() {
			x.Warn(x.Life, "the sweep failed", err)
		}
	}()
}

// sweep removes dead entries. With patience it is thorough: it waits for owners until
// that is closed, and visits every entry where there is no other way.
func (x *Executor) sweep(ctx context.Context, patience <-chan struct{}) (err error) {
	s, thorough := x.Settings(), patience != nil
	removalErr := x.removeAllPending(ctx)
	x.Stack.Due(func(keys []store.Key) (remaining int, more bool) {
		remaining, err = x.reapAll(ctx, keys, patience)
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
			err = errors.Join(err, x.shed(ctx))
		}
	}
	if s.Weak && collected || thorough && (s.Weak || s.Shared) {
		keys, scanErr := x.Stack.Dead(ctx, s.Clock.Now())
		_, reapErr := x.reapAll(ctx, keys, patience)
		err = errors.Join(err, x.StoreError(ctx, scanErr), reapErr)
	}
	return err
}

// reapAll reaps keys, and returns how many of them it has left in place.
func (x *Executor) reapAll(ctx context.Context, keys []store.Key, patience <-chan struct{}) (remaining int, _ error) {
	for _, key := range keys {
		if err := ctx.Err(); err != nil {
			return remaining, err
		}
		gone, err := x.reap(ctx, key, patience)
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
func (x *Executor) reap(ctx context.Context, key store.Key, patience <-chan struct{}) (gone bool, _ error) {
	return x.tidy(ctx, key, patience, func(o *Op) error {
		if !o.Found() && !o.txn.Old.Present && !o.txn.Shared() {
			o.effect = erase // for the sake of its timer
		}
		return nil
	})
}

// tidy runs an operation that nobody asked for, unless the key keeps an owner for longer
// than patience, which can be nil.
func (x *Executor) tidy(ctx context.Context, key store.Key, patience <-chan struct{}, decide func(*Op) error) (gone bool, err error) {
	o := x.newOp(ctx, key)
	if o.ownWithin(patience) {
		o.perform(func() error { return o.read(store.Optimistic) }, decide)
		x.Hub.Dispatch(ctx, o.tickets...)
	}
	gone, err = o.effect == erase && o.applied(), o.err
	o.free()
	return gone, err
}

// shed gives up the coldest soft entries.
func (x *Executor) shed(ctx context.Context) error {
	keys, err := x.Stack.Coldest(ctx, shedShare)
	err = x.StoreError(ctx, err)
	for i := 0; i < len(keys) && err == nil; i++ {
		_, err = x.tidy(ctx, keys[i], nil, func(o *Op) error {
			o.action, o.cause = evict, listeners.CauseMemory
			return nil
		})
	}
	return err
}

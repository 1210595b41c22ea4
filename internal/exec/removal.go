package exec

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/keylock"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// This file sees to it that a value which its source has moved on from goes, however late.

const (
	// removalGrace is how long the store is given to remove a value when the context has ended.
	removalGrace = 250 * time.Millisecond

	// removalBatch is how many pending removals are taken at a time.
	removalBatch = 1024
)

var errRemovalLost = errors.New("too many removals are pending for this one to be remembered, so the old value may be served " +
	"when the store is back; clear the cache then")

// Invalidate removes key without the writer. If it cannot, the removal is left pending.
func (x *Executor) Invalidate(ctx context.Context, key store.Key) (found bool, _ error) {
	graced, cancel := x.graced(ctx)
	defer cancel()
	r, err := x.Run(graced, key, store.Blind, Urgent, func(o *Op) error {
		o.Drop()
		return nil
	})
	if fault.Succeeded(err) || fault.Is(err, fault.ErrDeadlock) || x.Closed() {
		return r.Found, err
	}
	if errors.Is(err, graced.Err()) {
		err = ctx.Err()
	}
	if !x.removeLater(key, x.Settings().Clock.Precise(), store.Invalidated) {
		err = fmt.Errorf("%w; %w", err, errRemovalLost)
	}
	return false, err
}

// graced returns a context for a removal, which is worth trying even if ctx has ended, as that
// of a request that has committed and then timed out has. An object store needs none.
func (x *Executor) graced(ctx context.Context) (context.Context, context.CancelFunc) {
	if ctx.Err() == nil || !x.Settings().Copies {
		return ctx, func() {}
	}
	return context.WithTimeout(context.WithoutCancel(ctx), removalGrace)
}

// Retract takes back a change that the write-behind queue got at the time asOf, and has given
// up. It waits for nothing: the value is only hidden, until remove is called or the next sweep.
func (x *Executor) Retract(key store.Key, asOf int64) (remove func()) {
	if x.Settings().Loads { // or the cache has the only copy
		x.removeLater(key, asOf, store.Retracted)
	}
	return func() {
		if !x.Hub.Active() { // a listener could flush the queue, which waits for this
			_ = x.removePending(x.Life, key, nil) // the sweep tries again
		}
	}
}

// removeLater outdates the value of a key that the caller need not own, and reports false if
// there is no room to remember that.
func (x *Executor) removeLater(key store.Key, asOf int64, why store.Reason) bool {
	s := x.Settings()
	kept := x.Stack.RemoveLater(key, asOf, why, s.Loads)
	x.Stack.DropLoneCopy(key)
	if x.writes.watched() {
		x.writes.note(key.Hash)
	}
	x.keys.Update(key.Hash, func(sl *keylock.Slot[slot]) {
		if c := sl.State.claim; c != nil && (why != store.Retracted || c.Purpose != ToPut) { // which is a later write
			sl.State.revoke()
		}
	})
	if s.Memory.Note(key).Revoke(); !kept {
		x.log(x.Life, slog.LevelError, "an outdated value could not be removed", errRemovalLost)
	}
	return kept
}

// removeAllPending makes one attempt at the pending removals, as far as the store's first failure.
func (x *Executor) removeAllPending(ctx context.Context, sw *sweep) error {
	for pending, _ := x.Stack.Removals(); pending > 0; pending -= removalBatch {
		keys, all := x.Stack.Pending(removalBatch)
		if all {
			return x.clearForRemovals(ctx)
		}
		var failure atomic.Pointer[error]
		remove := func(i int) {
			if failure.Load() == nil {
				if err := x.removePending(ctx, keys[i], sw); err != nil {
					failure.Store(&err)
				}
			}
		}
		if len(keys) > 0 { // one alone, to see whether the store is back
			remove(len(keys) - 1)
			pool.Each(len(keys)-1, x.width(ctx), remove)
		}
		if err := failure.Load(); err != nil {
			return *err
		}
	}
	return nil
}

func (x *Executor) clearForRemovals(ctx context.Context) error {
	if err := x.Stack.Clear(ctx); err != nil {
		return x.StoreError(ctx, err)
	}
	x.Log.WarnContext(ctx, "the cache has been cleared, since more removals were pending than it could remember")
	return nil
}

// removePending removes key if that is pending. One that is held, here or by another process,
// is left for the next time.
func (x *Executor) removePending(ctx context.Context, key store.Key, sw *sweep) error {
	o := x.newOp(ctx, key)
	defer o.free()
	if !x.Stack.Hiding() || !o.ownWithin(nil) {
		return nil
	}
	o.action = purge
	o.perform(func() error {
		err := x.Stack.BeginRemoval(ctx, &o.txn, key)
		if errors.Is(err, spi.ErrLeased) {
			return err
		}
		return x.StoreError(ctx, err)
	}, func(*Op) error { return nil })
	o.dispatch(sw)
	if errors.Is(o.err, spi.ErrLeased) {
		return nil
	}
	return o.err
}

// finishRemovals is the last attempt at the pending removals, and reports those that are left.
func (x *Executor) finishRemovals(ctx context.Context) error {
	ctx, cancel := x.graced(ctx)
	defer cancel()
	err := x.removeAllPending(ctx, nil)
	pending, lost := x.Stack.Removals()
	if left := pending + lost; left > 0 {
		err = cmp.Or(err, errors.New("their keys were held, or too many were pending"))
		return x.Name.Fail(fault.ErrStore, fmt.Errorf("%d outdated values could not be removed, and may be served until the cache is cleared: %w", left, err))
	}
	return nil
}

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
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/stats"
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
	grace, cancel := graced(ctx, x.Settings().Copies)
	defer cancel()
	return x.invalidate(ctx, grace, key)
}

// InvalidateAll is Invalidate for some distinct keys.
func (x *Executor) InvalidateAll(ctx context.Context, keys []store.Key) (out fault.Outcomes) {
	grace, cancel := graced(ctx, x.Settings().Copies)
	defer cancel()
	errs, interrupted := make([]error, len(keys)), x.Name.Fail(fault.ErrListener, panics.ErrGoexit)
	pool.Each(len(keys), x.width(ctx), func(i int) {
		errs[i] = interrupted
		_, errs[i] = x.invalidate(ctx, grace, keys[i])
	})
	for i, key := range keys {
		out.Add(key.Key, errs[i])
	}
	return out
}

func (x *Executor) invalidate(ctx, grace context.Context, key store.Key) (found bool, _ error) {
	x.Stats.Add(stats.Invalidations, 1)
	r, err := x.Run(grace, key, store.Blind, Urgent, func(o *Op) error {
		o.Drop()
		return nil
	})
	if fault.Succeeded(err) || fault.Is(err, fault.ErrDeadlock) || x.Closed() {
		return r.Found, err
	}
	s := x.Settings()
	kept := x.removeLater(key, s.Clock.Precise(), store.Invalidated)
	if s.Changed != nil {
		s.Changed(key)
	}
	return false, leftPending(ctx, grace, err, kept)
}

// InvalidateTags removes the entries and the stale values that have any of some distinct tags.
// If it cannot, their removal is left pending.
func (x *Executor) InvalidateTags(ctx context.Context, names []string) error {
	grace, cancel := graced(ctx, true)
	defer cancel()
	err := x.StoreError(grace, x.Stack.InvalidateTags(grace, names))
	if err != nil && !fault.Is(err, fault.ErrClosed) {
		err = leftPending(ctx, grace, err, x.RemoveTagsLater(names))
	}
	x.Settings().Memory.InvalidateTags(names)
	return err
}

// RemoveTagsLater hides the entries that have any of the tags until a sweep has removed them, and
// reports false if there is no room to remember that.
func (x *Executor) RemoveTagsLater(names []string) bool {
	return x.reportIfLost(x.Stack.RemoveTagsLater(names, x.Settings().mayClear()))
}

// mayClear reports whether it is better to lose every entry than one removal.
func (s *Settings) mayClear() bool { return s.Loads || s.Changed != nil }

func (x *Executor) reportIfLost(kept bool) bool {
	if !kept {
		x.log(x.Life, slog.LevelError, "an outdated value could not be removed", errRemovalLost)
	}
	return kept
}

// leftPending returns the user's error for a removal that has failed with err.
func leftPending(ctx, grace context.Context, err error, kept bool) error {
	if errors.Is(err, grace.Err()) {
		err = ctx.Err()
	}
	if !kept {
		err = fmt.Errorf("%w; %w", err, errRemovalLost)
	}
	return err
}

// graced returns a context for a removal, which is worth trying even if ctx has ended, as that
// of a request that has committed and then timed out has. One that never waits needs none.
func graced(ctx context.Context, waits bool) (context.Context, context.CancelFunc) {
	if ctx.Err() == nil || !waits {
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
	kept := x.Stack.RemoveLater(key, asOf, why, x.Settings().mayClear())
	x.Stack.DropLoneCopy(key)
	x.outdate(key, why != store.Retracted) // a promise is a later write than what is retracted
	return x.reportIfLost(kept)
}

// outdate ends what is known of a key beside its entry: its load, and its note.
func (x *Executor) outdate(key store.Key, promisesToo bool) {
	if x.writes.watched() {
		x.writes.keys.Note(key.Hash)
	}
	x.keys.Update(key.Hash, func(sl *keylock.Slot[slot]) {
		if c := sl.State.claim; c != nil && (promisesToo || c.Purpose != ToPut) {
			sl.State.revoke()
		}
	})
	x.Settings().Memory.Note(key).Revoke()
}

// removeAllPending makes one attempt at the pending removals, as far as the store's first failure.
func (x *Executor) removeAllPending(ctx context.Context, sw *sweep) error {
	for pending, _ := x.Stack.Removals(); pending > 0; pending -= removalBatch {
		keys, tags, all := x.Stack.Pending(removalBatch)
		if all {
			return x.clearForRemovals(ctx)
		}
		if len(tags) > 0 {
			if err := x.Stack.InvalidateTags(ctx, tags); err != nil {
				return x.StoreError(ctx, err)
			}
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
	ctx, cancel := graced(ctx, x.Settings().Copies)
	defer cancel()
	err := x.removeAllPending(ctx, nil)
	pending, lost := x.Stack.Removals()
	if left := pending + lost; left > 0 {
		err = cmp.Or(err, errors.New("their keys were held, or too many were pending"))
		return x.Name.Fail(fault.ErrStore, fmt.Errorf("%d outdated values could not be removed, and may be served until the cache is cleared: %w", left, err))
	}
	return nil
}

package exec

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/internal/keylock"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
)

// This file is for those who need a key to themselves, and are no operation on it.

// Expect says that a key is about to be owned.
func (x *Executor) Expect(hash uint64) { x.keys.Expect(hash) }

// Quiet reports that a key has no owner, no claim and no eviction to announce. It can
// be false on account of another key.
func (x *Executor) Quiet(hash uint64) bool { return x.keys.Quiet(hash) }

// OwnedByCaller reports whether the caller is user code that runs while key is owned for it.
func (x *Executor) OwnedByCaller(ctx context.Context, key store.Key) bool {
	return x.keys.OwnedBy(key.Hash, waits.From(ctx))
}

// owning calls f while it owns a key.
func (x *Executor) owning(ctx context.Context, hash uint64, f func()) error {
	var hold keylock.Hold[slot]
	if err := x.keys.Own(ctx, &hold, hash, x.stopped); err != nil {
		return x.WaitError(err)
	}
	defer x.letGo(ctx, &hold)
	f()
	return nil
}

// tryOwning is owning for a key that is free, and reports whether it was.
func (x *Executor) tryOwning(ctx context.Context, hash uint64, f func()) bool {
	var hold keylock.Hold[slot]
	if !x.keys.TryOwn(&hold, hash) {
		return false
	}
	defer x.letGo(ctx, &hold)
	f()
	return true
}

// letGo gives up a key, and announces the evictions that came while it was owned.
func (x *Executor) letGo(ctx context.Context, hold *keylock.Hold[slot]) {
	if tickets := release(hold); tickets != nil {
		x.Hub.Dispatch(ctx, tickets...)
	}
}

// release is letGo, but leaves the announcing to the caller.
func release(hold *keylock.Hold[slot]) (tickets []*Ticket) {
	if !hold.TryRelease() {
		hold.Release(func(sl *slot) { tickets = sl.postEvictions(nil) })
	}
	return tickets
}

// Insert is the fast path's put of an absent key. It calls insert while it owns the key, if
// that is free and nobody has to hear of the write, and returns what insert does.
func (x *Executor) Insert(ctx context.Context, key store.Key, insert func() bool) (inserted bool) {
	x.tryOwning(ctx, key.Hash, func() {
		if inserted = x.Unwatched() && insert(); inserted {
			x.Stats.Add(stats.Puts, 1)
			if c := x.ClaimOn(key); c != nil { // a later claim's load will find the entry
				x.Withdraw(c)
			}
		}
	})
	x.AnnounceEvictions(ctx) // for a listener that has come meanwhile
	return inserted
}

// AwaitOwner returns once those who own key, or are in line for it, have given it up.
func (x *Executor) AwaitOwner(ctx context.Context, key store.Key) error {
	return x.owning(ctx, key.Hash, func() {})
}

// AwaitOwners implements [store.Owners].
func (x *Executor) AwaitOwners() error {
	var owned []store.Key
	x.keys.Each(func(hash uint64, sl *keylock.Slot[slot]) {
		if sl.Owned() {
			owned = append(owned, store.Key{Hash: hash})
		}
	})
	defer x.warnIfHeld().Stop()
	for _, key := range owned {
		if err := x.AwaitOwner(x.Life, key); err != nil {
			return err
		}
	}
	return nil
}

// Own implements [store.Owners].
func (x *Executor) Own(key store.Key, move func() error) {
	if !x.Quiet(key.Hash) {
		defer x.warnIfHeld().Stop()
	}
	_ = x.owning(x.Life, key.Hash, func() { // it fails only once the cache is closed
		if err := move(); err != nil && !x.Closed() {
			x.Warn(x.Life, "an entry could not be moved to the new store", x.StoreError(x.Life, err))
		}
	})
	x.AnnounceEvictions(x.Life)
}

// warnIfHeld returns a timer that says what a move is waiting for.
func (x *Executor) warnIfHeld() *time.Timer {
	return time.AfterFunc(time.Second, func() {
		x.Warn(x.Life, "a change of provider is waiting for a key", errors.New("a writer, a processor or a store has held it for over a second"))
	})
}

package exec

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/keylock"
	"github.com/larder-cache/larder/internal/store"
)

// NotCached is the warning for a load whose callers get its value, and not the
// store's failure.
const NotCached = "a loaded value is served and not cached"

// A slot is what is recorded about a key, beside its owner.
type slot struct {
	claim     *Claim
	evictions *event // oldest first
}

// A Purpose says what a load's value is for.
type Purpose uint8

// The purposes.
const (
	ToFill    Purpose = iota // a key that has no value
	ToReplace                // any value that the key has
	ToPut                    // through the writer: it is the user's own value, not the source's
)

// A Claim is the right of one load to store its value.
type Claim struct {
	Key     store.Key
	Fill    store.Fill // which the holder begins after staking the claim, and ends
	Purpose Purpose

	revoked atomic.Bool // set under the stripe's lock, as it leaves its slot
}

// Stands reports whether c, which has been staked, can still store its value. A promised
// value has to reach the writer even if the store has been emptied meanwhile, unless the user
// has done that.
func (x *Executor) Stands(c *Claim) bool {
	return !c.revoked.Load() && (c.Fill.Epoch == x.Stack.Epoch() || c.Purpose == ToPut)
}

// withdrawPromises follows the user's Clear.
func (x *Executor) withdrawPromises() {
	if x.EverClaimed() {
		for _, c := range x.Claims() {
			if c.Fill.Epoch != x.Stack.Epoch() {
				x.Withdraw(c)
			}
		}
	}
}

// Stake makes c the claim on its key, and returns it. If another stands there, it
// first asks yields under the stripe's lock, and returns that one if the answer is true.
func (x *Executor) Stake(c *Claim, yields func(*Claim) bool) *Claim {
	if !x.claimed.Load() {
		x.claimed.Store(true)
	}
	x.keys.Update(c.Key.Hash, func(sl *keylock.Slot[slot]) {
		if other := x.claimLocked(&sl.State, c.Key); other != nil && yields(other) {
			c = other
			return
		}
		sl.State.revoke()
		x.Stack.Stamp(&c.Fill)
		sl.State.claim = c
	})
	return c
}

// claimLocked returns the claim that stands on key, and not one on another with its hash.
func (x *Executor) claimLocked(sl *slot, key store.Key) *Claim {
	if c := sl.claim; c != nil && c.Key.Key == key.Key && x.Stands(c) {
		return c
	}
	return nil
}

func (sl *slot) revoke() {
	if sl.claim != nil {
		sl.claim.revoked.Store(true)
		sl.claim = nil
	}
}

// Withdraw revokes c.
func (x *Executor) Withdraw(c *Claim) {
	if !c.revoked.Load() {
		x.keys.Update(c.Key.Hash, func(sl *keylock.Slot[slot]) {
			if sl.State.claim == c {
				sl.State.revoke()
			}
		})
	}
}

// EverClaimed reports whether any claim has been staked so far.
func (x *Executor) EverClaimed() bool { return x.claimed.Load() }

// ClaimOn returns the claim that stands on key, or nil.
func (x *Executor) ClaimOn(key store.Key) (c *Claim) {
	if !x.keys.Quiet(key.Hash) {
		x.keys.Update(key.Hash, func(sl *keylock.Slot[slot]) { c = x.claimLocked(&sl.State, key) })
	}
	return c
}

// Claims returns every claim that stands.
func (x *Executor) Claims() (claims []*Claim) {
	x.keys.Each(func(_ uint64, sl *keylock.Slot[slot]) {
		if c := sl.State.claim; c != nil && x.Stands(c) {
			claims = append(claims, c)
		}
	})
	return claims
}

// Promise drops the value, and stakes c in its place.
func (o *Op) Promise(c *Claim) {
	o.action, o.promised = drop, o.x.Stake(c, func(*Claim) bool { return false })
}

// revokeLocked is the rule by which a write beats a load.
func (o *Op) revokeLocked(sl *slot) {
	var revokes bool
	switch c := sl.claim; {
	case c == nil:
	case c.Purpose == ToPut && !o.hold.Held(): // it was promised after this blind write had begun
	case c == o.promised: // it stands, unless the operation that made it has failed
		revokes = o.err != nil
	case c == o.used || o.outdates():
		revokes = true
	default: // to expire an entry is to ask for a newer value, which a promised one is
		revokes = o.endsNow() && c.Purpose != ToPut
	}
	if revokes {
		sl.revoke()
	}
}

// A Loaded is what a load has come to.
type Loaded struct {
	Value any
	Err   error // [fault.ErrNotFound] itself if the source has no such key

	Replaces bool // the key had an entry, live or not, when the load began
	Remember bool // Err is for the resilience memory
}

// A Fate is what has become of a [Loaded].
type Fate uint8

// The fates.
const (
	Settled   Fate = iota // applied, or needless, or revoked in this process, or failed
	Owned                 // nothing yet: the key has an owner, and the caller would not wait
	Overtaken             // another process has changed the key
	Busy                  // another process held the key for too long
	Moved                 // the key has changed stores, and the load has the wrong lease
)

// A Receipt is the result of [Executor.Store].
type Receipt struct {
	Fate    Fate
	Err     error
	Tickets []*Ticket // which the caller must deliver

	// These are of the entry, and zero unless the value has been stored.
	Data              []byte
	Written, Deadline int64
}

// Store applies the result of a load if its claim stands, which it then does no longer.
// It leaves the announcing to the caller.
func (x *Executor) Store(ctx context.Context, c *Claim, loaded Loaded, wait bool) (r Receipt) {
	s := x.Settings()
	remembers := loaded.Err != nil && loaded.Remember && s.Memory != nil
	if fault.Absent(loaded.Err) && x.Stack.Suspended() { // nobody would hear that the key has been made
		remembers = false
	}
	changes := loaded.Err == nil || fault.Absent(loaded.Err) && (loaded.Replaces || remembers && x.leavesBlanks(s))
	if !changes && !remembers || !x.Stands(c) {
		return r
	}

	o := x.newOp(ctx, c.Key)
	switch {
	case wait && o.own() == nil, !wait && o.ownWithin(nil):
	case wait: // the cache is closed, or the owner is waiting for this very load
		return r
	default:
		return Receipt{Fate: Owned}
	}

	stands := x.Stands(c)
	if o.used, o.loadOnly = c, c.Purpose != ToPut; remembers && stands {
		o.failure = loaded.Err
	}
	read := func() (err error) {
		if changes = changes && stands; changes {
			changes, err = o.resume(c, &r)
		}
		return err
	}
	o.perform(read, func(o *Op) error {
		if changes {
			o.take(c, &loaded)
		}
		return nil
	})

	r.Err, r.Tickets = o.err, slices.Clone(o.tickets)
	switch {
	case o.stored():
		r.Data, r.Written, r.Deadline = o.next.Data, o.next.Written, o.next.Deadline
	case o.verdict == store.Busy:
		r.Fate = Busy
	case o.verdict == store.Overtaken && o.txn.Shared():
		r.Fate = Overtaken
	}
	o.free()
	return r
}

// resume is the step read for the holder of c, and reports whether it may go on.
func (o *Op) resume(c *Claim, r *Receipt) (ok bool, _ error) {
	if c.Purpose == ToPut {
		return true, o.read(store.Exclusive)
	}
	switch err := o.x.Stack.Resume(o.ctx, &o.txn, o.key, &c.Fill); {
	case err == nil:
		return true, nil
	case errors.Is(err, store.ErrMoved):
		r.Fate = Moved
	case !errors.Is(err, store.ErrNoLease):
		return false, o.x.StoreError(o.ctx, err)
	}
	return false, nil
}

// take is the step decide for the holder of c.
func (o *Op) take(c *Claim, loaded *Loaded) {
	o.txn.Follow(&c.Fill)
	switch {
	case loaded.Err != nil:
		o.Drop()
	case c.Purpose == ToPut:
		o.Put(loaded.Value)
	case c.Purpose == ToReplace || !o.Found():
		o.Fill(loaded.Value, c)
	}
}

package exec

import (
	"context"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/keylock"
	"github.com/larder-cache/larder/internal/lifetime"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/listeners"
)

// An action is what an operation decides should become of an entry.
type action uint8

const (
	keep   action = iota // nothing, but that a dead entry goes
	access               // it has been read
	redate               // it gets another term
	put                  // it gets a value, through the writer
	fill                 // it gets a loaded value
	remove               // it goes, through the writer
	drop                 // it goes, without the writer
	evict                // it goes, for the operation's cause
	purge                // it goes, if that is pending
)

// A finding is what an operation knows of the old entry.
type finding uint8

const (
	absent  finding = iota // or dead, or it does not decode
	encoded                // live, provided that it decodes
	live
)

// An Op is one operation on one key. Its exported methods are for the function that
// decides, and only until that returns: an Op is used again.
type Op struct {
	x     *Executor
	s     *Settings
	ctx   context.Context
	key   store.Key
	hold  keylock.Hold[slot]
	scope *waits.Scope // nil until user code needs a context
	now   int64        // zero until the clock is read, and after user code
	began int64        // when it asked for the lease of a shared store

	// What was there.
	txn     store.Txn
	finding finding
	decoded any

	// What was decided.
	action    action
	lookup    bool            // it counts as a hit or a miss
	returns   bool            // the caller wants the old value
	term      lifetime.Term   // if not zero, the term that a read has worked out
	end       int64           // if not zero, the end that the user has set
	cause     listeners.Cause // of evict
	used      *Claim          // whose load has been used, and so must not be stored again
	foundNone *Claim          // whose load, for this operation, has found no such key
	promised  *Claim          // which takes the place of the value
	loadOnly  bool            // it is nothing but the storing of that load
	failure   error           // of a load, to be remembered
	next      store.Record

	// What came of it.
	effect  effect
	verdict store.Verdict // zero until the store has answered a commit
	wrote   bool          // the source has changed, or will, or may have
	heard   bool          // there was a listener at the commit
	err     error
	tickets []*Ticket
	room    [2]*Ticket // for tickets
}

// Key returns the key.
func (o *Op) Key() store.Key { return o.key }

// Found reports whether the key has a value. One that does not decode is absent.
func (o *Op) Found() bool {
	if o.finding == encoded {
		o.decode()
	}
	return o.finding == live
}

func (o *Op) decode() {
	var err error
	o.finding = live
	if o.decoded, err = o.x.Stack.Value(&o.txn.Old); err != nil {
		o.x.undecodable(o.ctx, err)
		o.finding, o.decoded, o.txn.Old.Present = absent, nil, false
	}
}

// Value returns the value that was found, or nil.
func (o *Op) Value() any {
	if !o.Found() || o.txn.Old.Data != nil {
		return o.decoded
	}
	o.txn.LoadValue()
	return o.txn.Old.Value
}

// ValueOf is [Op.Value] for a key that was found. It boxes nothing.
func ValueOf[K comparable, V any](o *Op) V {
	if o.txn.Old.Data != nil {
		return store.Unbox[V](o.decoded)
	}
	return store.OldValue[K, V](&o.txn)
}

// Context returns the context for user code that runs while the key is owned. It
// names the operation's task, so that a wait for the key can be seen as a cycle.
func (o *Op) Context() context.Context {
	if o.scope == nil {
		o.Enter(new(waits.Scope))
	}
	return o.scope
}

// Enter makes scope, which is zero, the operation's [Op.Context].
func (o *Op) Enter(scope *waits.Scope) {
	o.scope = scope
	scope.Open(o.ctx)
	o.hold.RunsAs(&scope.Task)
}

func (o *Op) time() int64 {
	if o.now == 0 {
		o.now = o.s.Clock.Now()
	}
	return o.now
}

// CountLookup makes the operation count as a hit or a miss.
func (o *Op) CountLookup() { o.lookup = true }

// ReturnOld is CountLookup, and also asks for [Result.Old].
func (o *Op) ReturnOld() { o.lookup, o.returns = true, true }

// Access counts as a read of the entry for expiry, unless more has been decided.
func (o *Op) Access() { o.action = max(o.action, access) }

// Put gives the key a value, through the writer.
func (o *Op) Put(value any) { o.action, o.next.Value = put, value }

// Fill gives the key the value that the load of c has fetched, unless a Clear has
// come since that began.
func (o *Op) Fill(value any, c *Claim) {
	o.action, o.next.Value, o.used = fill, value, c
	o.txn.Follow(&c.Fill)
}

// FoundNone says that the load of c, which the operation has asked for, has found no such key.
func (o *Op) FoundNone(c *Claim) { o.foundNone = c }

// Remove removes the key, through the writer.
func (o *Op) Remove() { o.action = remove }

// Drop removes the key without the writer, because the source has changed.
func (o *Op) Drop() { o.action = drop }

// Undo takes back a Put.
func (o *Op) Undo() { o.action = keep }

// ExpireAt sets the end of whatever value the key is left with.
func (o *Op) ExpireAt(t time.Time) { o.action, o.end = max(o.action, redate), o.s.Clock.Deadline(t) }

// ExpireIn sets the end of the value that is put.
func (o *Op) ExpireIn(d time.Duration) { o.end = clock.After(o.time(), d) }

// writes reports whether the action is one that the source must follow.
func (o *Op) writes() bool { return o.action == put || o.action == remove }

// applied reports whether the effect has taken place. A write that a Clear has
// overtaken did so just before the Clear.
func (o *Op) applied() bool {
	return o.verdict == store.Committed || o.verdict == store.Overtaken && o.writes()
}

// stored reports whether next has been stored.
func (o *Op) stored() bool { return o.effect == set && o.applied() }

// endsNow reports whether the user has given the entry a deadline that has come.
func (o *Op) endsNow() bool {
	return o.err == nil && o.action == redate && o.end != 0 && o.end <= o.now
}

// outdates reports whether what the source said of the key before now is out of date.
func (o *Op) outdates() bool {
	switch {
	case o.wrote: // whatever the store has made of it
		return true
	case o.action == drop: // even if there was no entry
		return o.err == nil
	}
	return o.writes() && o.applied()
}

// departure says how the old entry has left, or returns zero if there was none, or
// it has stayed or been replaced.
func (o *Op) departure() (listeners.Type, listeners.Cause) {
	switch old := &o.txn.Old; {
	case !old.Present || !o.applied():
		return 0, 0
	case old.Outdated:
		return listeners.Removed, 0
	case old.Collected:
		return listeners.Evicted, listeners.CauseCollected
	case o.finding == absent:
		return listeners.Expired, 0
	case o.effect == set:
		return 0, 0
	case o.action == remove || o.action == drop:
		return listeners.Removed, 0
	case o.action == evict:
		return listeners.Evicted, o.cause
	}
	return listeners.Expired, 0 // it was given a term that is over
}

package manager

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/listeners"
)

// An action is what an operation decides should become of an entry.
type action uint8

const (
	actKeep   action = iota // nothing, but that a dead entry goes
	actAccess               // it has been read
	actPut                  // it gets a value, through the writer
	actFill                 // it gets a loaded value
	actRemove               // it goes, through the writer
	actDrop                 // it goes, without the writer
	actEvict                // it goes, for lack of room
	actRedate               // it gets another term
)

// An effect is what an action comes to in the store.
type effect uint8

const (
	effectNone   effect = iota
	effectTouch         // the deadline moves to next.Deadline
	effectSet           // next is stored
	effectDelete        // the key is removed
)

// An op is one operation on one key. Its decide step reads found and value, and
// calls one of the methods that set an action. The executor does the rest.
type op struct {
	c    *engine
	s    *setup
	key  store.Key
	task *waits.Task
	own  waits.Task // what task points to, unless it is a bulk operation's
	held bool       // the key is owned
	txn  store.Txn

	// What was there.
	found bool
	value any

	// What was decided.
	action  action
	lookup  bool            // it counts as a hit or a miss
	term    *term           // the term, if it is not for the policy to say
	end     int64           // or the end that the user set, if not zero
	cause   listeners.Cause // of actEvict
	loaded  *flight         // the load that has been used
	promise *flight         // the flight that takes the place of the value
	next    store.Record
	planned int64 // the time

	// What came of it.
	effect  effect
	applied bool
	wrote   bool // the source has changed, or will
	err     error
}

func (c *engine) newOp(ctx context.Context, key store.Key) *op {
	o := &op{c: c, key: key}
	o.own.Parent, o.task = waits.From(ctx), &o.own
	return o
}

// context returns ctx as user code gets it while the key is owned.
func (o *op) context(ctx context.Context) context.Context { return waits.With(ctx, o.task) }

func (o *op) put(value any) { o.action, o.next.Value = actPut, value }

func (o *op) fill(value any, from store.Epoch) {
	o.action, o.next.Value = actFill, value
	o.txn.Follow(from)
}

// read starts the transaction, on a key that is owned.
func (o *op) read(ctx context.Context, mode store.Mode) error {
	o.s = o.c.setup.Load()
	if mode == store.Blind && (o.c.writer != nil || !o.s.life.blind()) {
		mode = store.Write
	}
	if err := o.c.stack.Begin(ctx, &o.txn, o.key, mode); err != nil {
		return o.c.storeError(ctx, err)
	}
	o.examine(ctx)
	return nil
}

// examine sets found and value. A value that does not decode is absent.
func (o *op) examine(ctx context.Context) {
	old := &o.txn.Old
	if !old.Present || !old.Live(o.s.timeFor(old)) {
		return
	}
	if !o.held && o.action == actPut && !o.lookup { // nobody will see the value
		o.found = true
		return
	}
	value, err := o.c.stack.Value(old)
	if err != nil {
		o.c.undecodable(ctx, err)
		old.Present = false
		return
	}
	o.found, o.value = true, value
}

// plan turns the action into an effect. It asks the expiry policy, the codec
// and the weigher, so that none of them can fail once the writer has run.
func (o *op) plan(ctx context.Context) error {
	o.planned = o.s.clock.Now()
	if o.action == actRedate && o.end > o.planned && o.end <= o.s.clock.Precise() {
		o.end = o.planned // the user's "now" is not to wait for a coarse clock's next tick
	}
	old := &o.txn.Old

	switch {
	case o.action == actPut || o.action == actFill:
		o.next.Written = o.planned
		return o.planValue(ctx)
	case o.action == actRemove, o.found && (o.action == actDrop || o.action == actEvict):
		o.effect = effectDelete
	case o.found && (o.action == actRedate || o.action == actAccess && o.s.life.heedsReads()):
		return o.planTerm(ctx)
	case old.Present && !o.found && (o.action == actDrop || !o.lingers()):
		o.effect = effectDelete
	}
	return nil
}

// lingers reports whether the expired entry stays in its shared store, where
// any process can fall back on it.
func (o *op) lingers() bool {
	return o.txn.Shared() && o.planned < clock.After(o.txn.Old.Deadline, o.s.def.Resilience.StaleFor)
}

func (o *op) planValue(ctx context.Context) (err error) {
	var t term
	switch life := &o.s.life; {
	case o.end != 0:
		t = life.until(o.end, o.planned)
	case o.found:
		t, err = life.onWrite(o.key.Key, o.next.Value, &o.txn.Old, o.planned)
	default:
		t, err = life.onWrite(o.key.Key, o.next.Value, nil, o.planned)
	}
	if err != nil {
		return o.c.fail(ErrExpiry, err)
	}
	return o.planSet(ctx, t)
}

func (o *op) planTerm(ctx context.Context) (err error) {
	var t term
	old := &o.txn.Old
	switch {
	case o.term != nil:
		t = *o.term
	case o.end != 0:
		t = o.s.life.until(o.end, o.planned)
	default:
		if t, err = o.s.life.onRead(o.key.Key, o.value, old, o.planned); err != nil {
			return o.c.fail(ErrExpiry, err)
		}
		if o.s.life.extends(old, t) {
			if t.deadline > old.Deadline {
				o.effect, o.next.Deadline = effectTouch, t.deadline
			}
			return nil
		}
	}
	o.next = store.Record{Value: old.Value, Data: old.Data, Written: old.Written, Weight: old.Weight, Weighed: old.Weighed}
	if o.txn.Shared() {
		o.next.ID = old.ID // so that a refresh in flight can tell that it is the same value
	}
	return o.planSet(ctx, t)
}

// planSet stores next for the term t. If that is over already, the old entry
// goes and nothing takes its place.
func (o *op) planSet(ctx context.Context, t term) error {
	if t.deadline <= o.planned {
		o.effect = effectDelete
		return nil
	}
	o.s.life.stamp(&o.next, t)
	if err := o.txn.Prepare(&o.next); err != nil {
		return o.c.storeError(ctx, err)
	}
	o.effect = effectSet
	return nil
}

// writes reports whether the action is one that the source must follow.
func (o *op) writes() bool { return o.action == actPut || o.action == actRemove }

// commit applies the effect to the store.
func (o *op) commit(ctx context.Context) error {
	if o.wrote { // the store has to follow, whatever has become of the caller
		ctx = context.WithoutCancel(ctx)
	}
	var record *store.Record
	switch o.effect {
	case effectNone:
		return nil
	case effectTouch:
		return o.c.storeError(ctx, o.c.stack.Touch(ctx, o.key, &o.txn.Old, o.next.Deadline, o.planned))
	case effectSet:
		record = &o.next
	}

	unread := o.txn.Unread()
	done, err := o.txn.Commit(ctx, record, o.planned)
	if err != nil {
		if o.wrote {
			o.txn.Doubt(ctx)
			o.action, o.cause, o.effect, o.applied = actEvict, listeners.CauseStoreFailure, effectDelete, true
		}
		return o.c.storeError(ctx, err)
	}
	if unread {
		o.examine(ctx)
	}
	// A write that a Clear has overtaken took effect just before it.
	o.applied = done || o.writes()
	return nil
}

// departure says how the old entry left, or returns zero if it was replaced or
// there was none.
func (o *op) departure() (listeners.Type, listeners.Cause) {
	switch old := &o.txn.Old; {
	case !o.applied || !old.Present:
		return 0, 0
	case old.Collected:
		return listeners.Evicted, listeners.CauseCollected
	case !o.found:
		return listeners.Expired, 0
	case o.effect == effectSet:
		return 0, 0
	case o.action == actRemove || o.action == actDrop:
		return listeners.Removed, 0
	case o.action == actEvict:
		return listeners.Evicted, o.cause
	}
	return listeners.Expired, 0
}

// account keeps the statistics, and what else has to know of the change.
func (o *op) account() {
	c := o.c
	if o.lookup && !errors.Is(o.err, store.ErrNeedsOwner) {
		c.stats.lookup(o.found, o.s.authorityTier)
	}
	if o.applied && o.action == actPut && o.effect == effectSet {
		c.stats.put()
	}
	left, _ := o.departure()
	switch left {
	case listeners.Expired:
		c.stats.add(countExpirations, 1)
	case listeners.Evicted:
		c.stats.eviction()
	case listeners.Removed:
		c.stats.removal()
	}

	if o.supersedes() {
		c.changes.note(o.key.Hash)
	}
	if setbacks := c.setup.Load().setbacks; setbacks != nil {
		switch {
		case o.action == actDrop && o.loaded != nil: // the load has just been remembered
		case o.supersedes() || o.applied && o.action == actFill || o.loaded != nil && o.action == actEvict:
			setbacks.forget(o.key)
		case left == listeners.Expired && !o.txn.Shared():
			setbacks.keepStale(o.key, &o.txn.Old, o.txn.Epoch())
		}
	}
}

// supersedes reports whether what was loaded for the key before now is out of date.
func (o *op) supersedes() bool {
	return o.wrote || o.applied && o.writes() || o.err == nil && o.action == actDrop
}

// grounds reports whether o ends the right of f to store.
func (o *op) grounds(f *flight) bool {
	switch {
	case f == nil:
		return false
	case f == o.promise:
		return o.err != nil
	case f.kind == flightPromise: // which has not been loaded, and so cannot be out of date
		return o.supersedes()
	}
	expires := o.err == nil && o.action == actRedate && o.end != 0 && o.end <= o.planned
	return f == o.loaded || o.supersedes() || expires
}

package exec

import (
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/lifetime"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/listeners"
)

// An effect is what an action comes to in the store.
type effect uint8

const (
	none  effect = iota
	touch        // the deadline moves to next.Deadline
	set          // next is stored
	erase        // the key is removed
)

// plan turns the action into an effect.
func (o *Op) plan() error {
	if o.finding == encoded {
		o.verify()
	}
	if o.action == redate && o.end > o.time() && o.end <= o.s.Clock.Precise() {
		o.end = o.now // the user's "now" is not to wait for a coarse clock's next tick
	}
	switch found := o.finding != absent; {
	case o.action == put || o.action == fill:
		return o.planValue()
	case o.action == purge:
		if o.txn.OwesRemoval() {
			o.effect = erase
		}
	case o.action == remove || o.action == drop:
		// Even an absent key is removed, which waits for the report of its eviction, and
		// tells other processes.
		o.effect = erase
	case !found && o.foundNone != nil && o.x.leavesBlanks(o.s): // which the load cannot, having no lease
		o.effect, o.failure, o.used = erase, fault.ErrNotFound, o.foundNone
	case !found:
		if o.txn.Old.Invalidated || o.txn.Old.Present && !o.lingers() {
			o.effect = erase
		}
	case o.action == evict:
		o.effect = erase
	case o.action == redate || o.action == access && o.s.Life.HeedsReads():
		return o.planTerm()
	}
	return nil
}

// verify decodes the old value, since it is absent if it does not decode. A put that
// comes to the same either way is spared that.
func (o *Op) verify() {
	if o.finding == encoded && (o.action != put || !o.s.Life.Blind() || o.x.Hub.Active()) {
		o.decode()
	}
}

// lingers reports whether the expired entry stays in its shared store, where any
// process can fall back on it.
func (o *Op) lingers() bool {
	return o.txn.Shared() && !o.txn.Old.Outdated && o.time() < clock.After(o.txn.Old.Deadline, o.s.StaleFor)
}

func (o *Op) planValue() error {
	if o.next.Written = o.time(); o.action == fill {
		o.next.Age = store.AnyAge
	} else if o.scope != nil && o.began != 0 { // user code has decided
		o.next.Age = store.AgeOf(o.now - o.began)
	}
	if o.end != 0 {
		return o.planSet(o.s.Life.Until(o.end, o.now))
	}
	if o.s.Life.StampFixed(&o.next) {
		return o.planRecord()
	}
	var old *store.Record
	if o.finding != absent {
		old = &o.txn.Old
	}
	term, err := o.s.Life.OnWrite(o.key.Key, o.next.Value, old, o.now)
	if err != nil {
		return o.x.Name.Fail(fault.ErrExpiry, err)
	}
	return o.planSet(term)
}

// planTerm gives the old value another term.
func (o *Op) planTerm() (err error) {
	life, old, now, term := &o.s.Life, &o.txn.Old, o.time(), o.term
	o.txn.LoadValue()
	switch {
	case term.Deadline != 0:
	case o.end != 0:
		term = life.Until(o.end, now)
	default:
		if term, err = life.OnRead(o.key.Key, o.Value(), old, now); err != nil {
			return o.x.Name.Fail(fault.ErrExpiry, err)
		}
		if life.Extends(old, term) {
			if term.Deadline > old.Deadline {
				o.effect, o.next.Deadline = touch, term.Deadline
			}
			return nil
		}
	}
	o.next = store.Record{Value: old.Value, Data: old.Data, Tags: old.Tags, Written: old.Written, Weight: old.Weight, Weighed: old.Weighed}
	if o.txn.Shared() {
		o.next.ID = old.ID // so that a refresh in flight can tell that it is the same value
	}
	return o.planSet(term)
}

// tag gives a new value its tags.
func (o *Op) tag() (err error) {
	var names []string
	if err := panics.Call(func() error { names = o.x.Tags(o.key.Key, o.next.Value); return nil }); err != nil {
		return o.x.Name.Invalid("Options.Tags: %w", err)
	}
	o.next.Tags, err = tags.NewSet(names)
	return o.x.Name.Fail(fault.ErrTooLarge, err)
}

// planSet stores next for the term. If that is over already, the old entry goes and
// nothing takes its place.
func (o *Op) planSet(term lifetime.Term) error {
	if term.Deadline <= o.now {
		o.effect = erase
		return nil
	}
	o.s.Life.Stamp(&o.next, term)
	return o.planRecord()
}

// planRecord stores next, which has its term.
func (o *Op) planRecord() (err error) {
	if o.x.Tags != nil && (o.action == put || o.action == fill) {
		err = o.tag()
	}
	if err == nil {
		if err = o.txn.Prepare(&o.next); err != nil {
			err = o.x.StoreError(o.ctx, err)
		}
	}
	switch {
	case err == nil:
		o.effect = set
	case o.loadOnly && fault.Is(err, fault.ErrTooLarge): // its callers are better off with the value than with the error
		o.x.Warn(o.ctx, NotCached, err)
		o.action, o.cause = evict, listeners.CauseSize
		return o.plan()
	}
	return err
}

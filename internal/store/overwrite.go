package store

import (
	"runtime"

	"github.com/larder-cache/larder/internal/unsafex"
)

// A write of a present key overwrites a small value where it lies. That spares an
// allocation and the provider's locks, and the timers have to know only if the
// deadline comes earlier.
//
// The entry's time of writing is its sequence lock. It is zero during a write,
// and later afterwards. A reader copies what it needs between two readings of it,
// and starts again unless they agree. Such a reader can be under a provider's
// lock, so whoever holds an entry's lock must not call the provider.

// isLocked reports whether that reading of Entry.written was taken during an overwrite.
func isLocked(written uint64) bool { return written&^richBit == 0 }

// settled returns e.written once no overwrite is in progress.
func (e *Entry) settled() uint64 {
	for spins := 0; ; spins++ {
		if w := e.written.Load(); !isLocked(w) {
			return w
		}
		if spins > 100 { // the writer has been descheduled
			runtime.Gosched()
		}
	}
}

// lock locks e, provided that it still has the value that was written then. It
// returns e.written as it was.
func (e *Entry) lock(written int64) (was uint64, ok bool) {
	for {
		if was = e.settled(); int64(was&^richBit) != written {
			return was, false
		}
		if e.written.CompareAndSwap(was, was&richBit) {
			return was, true
		}
	}
}

// nextWritten returns the time for a value that replaces one written at was, and
// whether readers can tell the two apart by it. With a clock that ticks coarsely,
// a time that has not advanced is taken as a nanosecond later.
func (o *Objects) nextWritten(was, now int64) (at int64, ok bool) {
	if now <= was && o.state.Load().clock.Coarse() {
		return was + 1, true
	}
	return now, now > was
}

// overwrite puts r in the entry of old, whose key the caller owns, and reports
// whether it could. A record that only has a new deadline keeps its time of writing,
// so it cannot go there. If the entry is evicted meanwhile, the write came just before.
//
// A caller outside the gate gives the state that it has seen as ungated. The overwrite then
// gives up if that has changed, since a new tier may have a copy, and if the entry needs an
// earlier timer, since a Clear may have emptied the timers.
func (o *Objects) overwrite(ungated *state, old, r *Record, now int64) bool {
	if !o.overwrites || !old.Live(now) || r.Weight != old.Weight || r.Written != now {
		return false
	}
	e := entryOf(old.ID.entry)
	var x *extras
	if e.rich() {
		x = o.extrasOf(e)
	}
	at, later := o.nextWritten(old.Written, r.Written)
	if !later || x == nil && r.Bounded() || x.tagSet() != r.Tags {
		return false
	}
	was, locked := e.lock(old.Written)
	if !locked {
		return false
	}
	sooner := r.Deadline < e.Deadline()
	if e.Left() || ungated != nil && (sooner || o.state.Load() != ungated) {
		e.written.Store(was)
		return false
	}

	o.env.Form.setValue(e, r.Value)
	if x != nil {
		x.setBounds(r.Bounds)
		o.used(e)
	}
	if sooner {
		o.timers.bringForward(e, r.Deadline, now)
	} else {
		e.extend(r.Deadline)
	}
	e.written.Store(uint64(at) | was&richBit)
	r.ID, r.Written = old.ID, at
	return true
}

// An Overwrite is an entry that is locked for its value to be replaced, by a
// caller that does not own its key. Either [Finish] or Abort must follow at once.
type Overwrite struct {
	entry   *Entry
	was, at uint64
}

// Lock starts to overwrite e at the time now, if e is plain and live and its
// deadline is to be no earlier. Whoever reads e from then on waits for the outcome,
// so the caller can make sure that nobody owns the key.
func (o *Objects) Lock(e *Entry, now, deadline int64) (_ Overwrite, ok bool) {
	was := e.written.Load()
	at, later := o.nextWritten(int64(was), now)
	w := Overwrite{e, was, uint64(at)}
	if !o.overwrites || int64(was) <= 0 || !later || !e.written.CompareAndSwap(was, 0) { // locked, or rich
		return w, false
	}
	if was := e.Deadline(); was <= now || was > deadline {
		w.Abort()
		return w, false
	}
	return w, true
}

// Abort unlocks the entry as it was.
func (w Overwrite) Abort() { w.entry.written.Store(w.was) }

// Finish gives the entry a value and a deadline, and unlocks it. If the entry has
// been evicted or cleared meanwhile, the write came just before that.
func Finish[K comparable, V any](o *Objects, w Overwrite, value V, deadline int64) {
	unsafex.Store(o.words, &unsafex.Outer[typedEntry[K, V]](w.entry).value, value)
	w.entry.extend(deadline)
	w.entry.written.Store(w.at)
}

// Renew moves the deadline of a value that has been read to a later time, unless
// the value has been overwritten since.
func (e *Entry) Renew(written, deadline int64) {
	if was, ok := e.lock(written); ok {
		e.extend(deadline)
		e.written.Store(was)
	}
}

// RenewIdle is Renew for a deadline that follows from afterAccess alone. Where an
// entry can store no bounds, a value that overwrites it is due no earlier, so the
// renewal needs no lock.
func (o *Objects) RenewIdle(e *Entry, written, deadline int64) {
	if o.extrasOf(e) == nil {
		e.extend(deadline)
	} else {
		e.Renew(written, deadline)
	}
}

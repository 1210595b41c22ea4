package store

import (
	"runtime"

	"github.com/larder-cache/larder/internal/unsafex"
)

// A plain put of a present key overwrites a small value where it lies. That
// spares an allocation, and every lock but the entry's own: the table and the
// timers do not have to know, since the deadline only moves later.
//
// The entry's time of writing is its sequence lock. It is zero during a write,
// and later afterwards. A reader copies the value between two readings of it,
// and starts again unless they agree.

// locked is Entry.written during an overwrite.
const locked = 0

// settled returns e.written once no overwrite is in progress.
func (e *Entry) settled() uint64 {
	for spins := 0; ; spins++ {
		if w := e.written.Load(); w != locked {
			return w
		}
		if spins > 100 { // the writer has been descheduled
			runtime.Gosched()
		}
	}
}

// snapshot returns the value of e, and e.written as it was for that value.
func (e *typedEntry[K, V]) snapshot(words unsafex.Words) (value V, written uint64) {
	for {
		written = e.entry.settled()
		value = unsafex.Load(words, &e.value)
		if e.entry.written.Load() == written {
			return value, written
		}
	}
}

// An Overwrite is an entry that is locked for its value to be replaced. Either
// [Finish] or Abort must follow at once.
type Overwrite struct {
	entry   *Entry
	was, at uint64
}

// Lock starts to overwrite e at the time now, if e is plain and live and its
// deadline is to be no earlier. With a clock that ticks coarsely, a time that has
// not advanced is taken as a nanosecond later.
//
// Whoever reads e from then on waits for the outcome, perhaps under a provider's
// lock. So the caller can make sure that e is its to overwrite, and must not
// call the provider meanwhile.
func (o *Objects) Lock(e *Entry, now, deadline int64, coarse bool) (_ Overwrite, ok bool) {
	w := Overwrite{entry: e, was: e.written.Load(), at: uint64(now)}
	if coarse {
		w.at = max(w.at, w.was+1)
	}
	if !o.words.Valid() || w.was == locked || w.was&richBit != 0 || w.at <= w.was || !e.written.CompareAndSwap(w.was, locked) {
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
	w.entry.Extend(deadline)
	w.entry.written.Store(w.at)
}

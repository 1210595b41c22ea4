package store

import (
	"math"
	"sync/atomic"
	"weak"

	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/spi"
)

// An Entry is the head of a record in an object store. The key and the value
// follow it, unboxed: with a string for each, the whole is one cache line. Once it
// has been stored, it changes only by Extend and by an [Overwrite].
type Entry struct {
	head     spi.Entry     // first, for entryOf; Reserved is its place among the timers
	deadline atomic.Int64  // the time, and leftBit
	written  atomic.Uint64 // the time and richBit, or locked
}

// richBit marks an entry that was allocated with a rich part.
const richBit = 1 << 63

// leftBit marks an entry that is no longer in its store.
const leftBit = math.MinInt64

// rich is what most caches do not use.
type rich struct {
	weight int64
	extras *extras
}

type extras struct {
	bounds *Bounds
	data   []byte // in place of the value

	// In place of the key and the value, unless those are nil.
	weakKey, weakValue weak.Pointer[byte]

	used atomic.Int64 // when the entry was last read, by Objects.uses
}

func entryOf(head *spi.Entry) *Entry { return unsafex.Outer[Entry](head) }

// Deadline returns the entry's deadline.
func (e *Entry) Deadline() int64 { return e.deadline.Load() &^ leftBit }

// Left reports whether the entry has been replaced, removed or evicted.
func (e *Entry) Left() bool { return e.deadline.Load()&leftBit != 0 }

// Written returns the time of the entry's write.
func (e *Entry) Written() int64 { return int64(e.settled() &^ richBit) }

// Extend moves the deadline to a later time, unless it is later already or the
// entry has left its store.
func (e *Entry) Extend(deadline int64) {
	for {
		was := e.deadline.Load()
		if was&leftBit != 0 || was >= deadline || e.deadline.CompareAndSwap(was, deadline) {
			return
		}
	}
}

// richOf returns the rich part of e, or nil.
func (sh *shell) richOf(e *Entry) *rich {
	if e.written.Load()&richBit == 0 {
		return nil
	}
	return sh.env.Form.rich(e)
}

// Bounds returns the bounds that e stores, or nil.
func (o *Objects) Bounds(e *Entry) *Bounds {
	if r := o.richOf(e); r != nil && r.extras != nil {
		return r.extras.bounds
	}
	return nil
}

// load fills an empty record from e.
func (o *Objects) load(e *Entry, r *Record) {
	form := o.env.Form
	r.Present, r.Weight, r.ID.entry = true, 1, &e.head
	r.Renewable, r.Span = o.spec.Renewable, o.spec.Span
	value, written := form.value(e, o.words)
	r.Written, r.Deadline = int64(written&^richBit), e.Deadline()

	var x *extras
	if rich := o.richOf(e); rich != nil {
		r.Weight, r.Weighed, x = rich.weight, o.spec.Weigher != nil, rich.extras
	}
	if x == nil {
		r.Value = value
		return
	}
	r.Bounds, r.Data = x.bounds, x.data
	r.KeyCollected = isWeak(x.weakKey) && x.weakKey.Value() == nil
	r.Collected = r.KeyCollected
	if isWeak(x.weakValue) {
		target := x.weakValue.Value()
		r.Value, r.Collected = form.valueAt(target), r.Collected || target == nil
	} else if r.Data == nil {
		r.Value = value
	}
}

// keyOfEntry returns the key of e, which is a nil pointer if it has been collected.
func (sh *shell) keyOfEntry(e *Entry) Key {
	if r := sh.richOf(e); r != nil && r.extras != nil && isWeak(r.extras.weakKey) {
		return Key{sh.env.Form.keyAt(r.extras.weakKey.Value()), e.head.Hash}
	}
	return Key{sh.env.Form.key(e), e.head.Hash}
}

func isWeak(w weak.Pointer[byte]) bool { return w != weak.Pointer[byte]{} }

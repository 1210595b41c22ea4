package store

import (
	"math"
	"sync/atomic"
	"weak"

	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/spi"
)

// An Entry is the head of a record in an object store. The key and the value
// follow it, unboxed: with a string for each, the whole is one cache line. Once it
// has been stored, it changes only as overwrite.go describes.
type Entry struct {
	head     spi.Entry     // first, for entryOf; Reserved is its place among the timers
	deadline atomic.Int64  // the time, and leftBit
	written  atomic.Uint64 // the time, or zero while it is locked; and richBit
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
	create, write, policy atomic.Int64 // the Bounds

	data []byte // in place of the value

	// In place of the key and the value, unless those are nil.
	weakKey, weakValue weak.Pointer[byte]

	used atomic.Int64 // when the entry was last read, by Objects.uses

	tags *tags.Member[*Entry] // nil if it has none
}

// tagSet can be called on nil.
func (x *extras) tagSet() tags.Set {
	if x == nil || x.tags == nil {
		return ""
	}
	return x.tags.Tags
}

func (x *extras) bounds() Bounds { return Bounds{x.create.Load(), x.write.Load(), x.policy.Load()} }

func (x *extras) setBounds(b Bounds) {
	if b != x.bounds() {
		x.create.Store(b.Create)
		x.write.Store(b.Write)
		x.policy.Store(b.Policy)
	}
}

func entryOf(head *spi.Entry) *Entry { return unsafex.Outer[Entry](head) }

// Deadline returns the entry's deadline.
func (e *Entry) Deadline() int64 { return e.deadline.Load() &^ leftBit }

// Left reports whether the entry has been replaced, removed or evicted.
func (e *Entry) Left() bool { return e.deadline.Load()&leftBit != 0 }

// extend moves the deadline to a later time, unless it is later already or the
// entry has left its store.
func (e *Entry) extend(deadline int64) {
	for {
		was := e.deadline.Load()
		if was&leftBit != 0 || was >= deadline || e.deadline.CompareAndSwap(was, deadline) {
			return
		}
	}
}

func (e *Entry) rich() bool { return e.written.Load()&richBit != 0 }

// richOf returns the rich part of e, or nil.
func (sh *shell) richOf(e *Entry) *rich {
	if !e.rich() {
		return nil
	}
	return sh.env.Form.rich(e)
}

// extrasOf returns the extras of e, or nil.
func (sh *shell) extrasOf(e *Entry) *extras {
	if r := sh.richOf(e); r != nil {
		return r.extras
	}
	return nil
}

// Bounds returns the bounds that e stores, which are zero if it stores none. They
// are those of a value only if that has not been overwritten by the return.
func (o *Objects) Bounds(e *Entry) (b Bounds) {
	if x := o.extrasOf(e); x != nil {
		b = x.bounds()
	}
	return b
}

// load fills an empty record from e. A value that lies in e is boxed only withValue.
func (o *Objects) load(e *Entry, r *Record, withValue bool) {
	form := o.env.Form
	r.Present, r.Weight, r.ID.entry = true, 1, &e.head
	r.Renewable, r.Span = o.spec.Renewable, o.spec.Span

	var x *extras
	if rich := o.richOf(e); rich != nil {
		r.Weight, r.Weighed, x = rich.weight, o.spec.Weigher != nil, rich.extras
	}
	for {
		written := e.settled()
		r.Written, r.Deadline = int64(written&^richBit), e.Deadline()
		if x != nil {
			r.Bounds = x.bounds()
		}
		if withValue && !o.spec.ByValue {
			r.Value = form.value(e)
		}
		if e.written.Load() == written {
			break
		}
	}
	if x == nil {
		return
	}
	r.Data, r.Tags = x.data, x.tagSet()
	r.KeyCollected = isWeak(x.weakKey) && x.weakKey.Value() == nil
	r.Collected = r.KeyCollected
	if isWeak(x.weakValue) {
		target := x.weakValue.Value()
		r.Value, r.Collected = form.valueAt(target), r.Collected || target == nil
	}
}

// KeyOf returns the key of e, which is a nil pointer if it has been collected. It
// allocates nothing.
func (o *Objects) KeyOf(e *Entry) Key {
	if o.spec.WeakKeys {
		return Key{o.env.Form.keyAt(o.extrasOf(e).weakKey.Value()), e.head.Hash}
	}
	return Key{o.env.Form.key(e), e.head.Hash}
}

func isWeak(w weak.Pointer[byte]) bool { return w != weak.Pointer[byte]{} }

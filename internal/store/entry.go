package store

import (
	"sync/atomic"
	"weak"

	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/spi"
)

// An entry is a record in an object store. With a string key and value it is
// one cache line. Only its deadline changes once it has been stored.
type entry[K comparable, V any] struct {
	head     spi.Entry // first, for entryOf; Reserved is its place among the timers
	deadline atomic.Int64
	written  uint64 // the time, and richBit
	key      K
	value    V
}

// richBit marks an entry that was allocated as a richEntry.
const richBit = 1 << 63

// A richEntry has room for what most caches do not use.
type richEntry[K comparable, V any] struct {
	entry[K, V] // first, for rich
	weight      int64
	extras      *extras
}

type extras struct {
	bounds *Bounds
	data   []byte // in place of the value

	// In place of the key and the value, unless those are nil.
	weakKey, weakValue weak.Pointer[byte]

	used atomic.Int64 // when the entry was last read, by Objects.uses
}

func entryOf[K comparable, V any](head *spi.Entry) *entry[K, V] {
	return unsafex.Outer[entry[K, V]](head)
}

func (e *entry[K, V]) rich() *richEntry[K, V] {
	if e.written&richBit == 0 {
		return nil
	}
	return unsafex.Outer[richEntry[K, V]](e)
}

// load fills an empty record from e, and returns e's key.
func (e *entry[K, V]) load(r *Record[V]) K {
	key := e.key
	r.Present, r.Value, r.Weight = true, e.value, 1
	r.Written, r.Deadline = int64(e.written&^richBit), e.deadline.Load()
	r.ID.entry = &e.head

	rich := e.rich()
	if rich == nil {
		return key
	}
	r.Weight, r.Weighed = rich.weight, true
	if x := rich.extras; x != nil {
		r.Bounds, r.Data = x.bounds, x.data
		r.KeyCollected = !revive(x.weakKey, &key)
		r.Collected = !revive(x.weakValue, &r.Value) || r.KeyCollected
	}
	return key
}

// weaken takes the pointer out of *p, whose type must be a pointer type.
func weaken[T any](p *T) weak.Pointer[byte] {
	w := weak.Make(unsafex.As[*byte](*p))
	*p = *new(T)
	return w
}

// revive undoes weaken, and reports false if the target has been collected.
func revive[T any](w weak.Pointer[byte], p *T) bool {
	if w == (weak.Pointer[byte]{}) {
		return true
	}
	target := w.Value()
	*p = unsafex.As[T](target)
	return target != nil
}

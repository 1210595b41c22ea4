package store

import (
	"sync/atomic"

	"github.com/larder-cache/larder/internal/panics"
)

// Most caches are one object store, with no tier in front and no removal pending. Such a sole
// store is read as [Find] reads it, without a gate: if it is replaced or cleared meanwhile, that
// shows at the commit. Nor does an overwrite in place need one, unless it has to move a timer.

// sole returns the store if it is a sole one, and no Clear had begun in that epoch.
func (s *Stack) sole(epoch Epoch) *Objects {
	st := s.state.Load()
	if o, ok := st.authority.(*Objects); ok && st.near == nil && !s.pending.any() && !epoch.clearing() {
		return o
	}
	return nil
}

// Sole reports whether the store is a sole one.
func (s *Stack) Sole() bool { return s.sole(s.Epoch()) != nil }

// eras numbers the times between two Clears, of all object stores together.
var eras atomic.Uint64

// A Hint is the entry that a key had shortly before it was owned, which can spare a
// transaction the lookup. The zero one says nothing.
type Hint struct {
	entry *Entry
	era   uint64
}

// Locate is [Find] for a key that is about to be owned. It boxes the key where it lies in
// its entry, which allocates nothing.
func Locate[K comparable, V any](o *Objects, hash uint64, key K) (Key, Hint, bool) {
	era := o.era.Load()
	e := Find[K, V](o, hash, key)
	if e == nil {
		return Key{}, Hint{}, false
	}
	return Key{o.env.Form.key(e), hash}, Hint{e, era}, true
}

// beginSole is [Stack.Begin], if the store is a sole one.
func (t *Txn) beginSole(s *Stack, key Key) (begun bool, err error) {
	t.stamp(s, key)
	o := s.sole(t.epoch)
	if o == nil {
		return false, nil
	}
	// An owner who has changed the key has seen to it that the entry is marked as left, if
	// only by waiting for the report of its eviction.
	e := t.Hint.entry
	if t.leaf, t.sole = o, o; t.Hint.era != o.era.Load() || e.Left() {
		e, err = o.lookUp(key)
	}
	if e != nil {
		o.load(e, &t.Old, !o.inline)
		t.boxing = o.inline
	}
	return true, err
}

// lookUp returns the entry of key, or nil.
func (o *Objects) lookUp(key Key) (_ *Entry, err error) {
	defer panics.Catch(&err)
	if e := entryOf(o.objects.Get(key.Hash)); e != nil && o.answersTo(e, key) {
		return e, nil
	}
	return nil, nil
}

// overwriteSole is [Txn.Commit], if r can take the place of the old value in a sole store. If a
// Clear or an invalidation then removes the entry, the write came just before.
func (t *Txn) overwriteSole(r *Record, now int64) bool {
	s := t.stack
	if r.Tags != "" && s.env.Tags.Since(t.origin.local, r.Tags) || s.Epoch() != t.epoch {
		return false
	}
	st := s.state.Load()
	return st.near == nil && !s.pending.any() && t.sole.overwrite(st, &t.Old, r, now)
}

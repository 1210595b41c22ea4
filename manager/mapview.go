package manager

import (
	"context"
	"iter"
	"sync/atomic"
)

// Map is the view of a cache in the manner of [sync.Map], for code that has no
// context and expects no error. It never loads. Changes go through the writer,
// and reads count.
//
// A call that fails changes nothing and reports absence. [Map.Err] tells of it,
// and of a listener's error.
type Map[K comparable, V any] struct {
	c     *Cache[K, V]
	first *atomic.Pointer[error]
}

// Map returns a new view in the manner of [sync.Map].
func (c *Cache[K, V]) Map() Map[K, V] { return Map[K, V]{c, new(atomic.Pointer[error])} }

// Err returns the first error of a call on this view, or nil.
func (m Map[K, V]) Err() error {
	if err := m.first.Load(); err != nil {
		return *err
	}
	return nil
}

func (m Map[K, V]) note(err error) {
	if err != nil {
		m.first.CompareAndSwap(nil, new(err))
	}
}

func (m Map[K, V]) noted(value V, ok bool, err error) (V, bool) {
	m.note(err)
	return value, ok
}

// Load returns the value of key.
func (m Map[K, V]) Load(key K) (value V, ok bool) {
	return m.noted(m.c.Peek(context.Background(), key))
}

// Store gives key a value.
func (m Map[K, V]) Store(key K, value V) { m.note(m.c.Put(context.Background(), key, value)) }

// Delete removes key.
func (m Map[K, V]) Delete(key K) {
	_, err := m.c.Remove(context.Background(), key)
	m.note(err)
}

// LoadOrStore returns the value of key if it has one. Otherwise it stores and
// returns value.
func (m Map[K, V]) LoadOrStore(key K, value V) (actual V, loaded bool) {
	if actual, loaded = m.noted(unboxResult[V](m.c.e.putIf(context.Background(), m.c.key(key), value, needsValue))); loaded {
		return actual, true
	}
	return value, false
}

// LoadAndDelete removes key, and returns the value that it had.
func (m Map[K, V]) LoadAndDelete(key K) (value V, loaded bool) {
	return m.noted(m.c.GetAndRemove(context.Background(), key))
}

// Swap gives key a value, and returns the one that it had.
func (m Map[K, V]) Swap(key K, value V) (previous V, loaded bool) {
	return m.noted(m.c.GetAndPut(context.Background(), key, value))
}

// CompareAndSwap gives key a value if its value equals old.
func (m Map[K, V]) CompareAndSwap(key K, old, value V) (swapped bool) {
	swapped, err := m.c.e.ReplaceIfEquals(context.Background(), m.c.key(key), old, value, 0)
	m.note(err)
	return swapped
}

// CompareAndDelete removes key if its value equals old.
func (m Map[K, V]) CompareAndDelete(key K, old V) (deleted bool) {
	deleted, err := m.c.e.RemoveIfEquals(context.Background(), m.c.key(key), old, 0)
	m.note(err)
	return deleted
}

// Range calls f for each entry, as [Cache.Entries] yields them, until it
// returns false.
func (m Map[K, V]) Range(f func(key K, value V) bool) {
	if f == nil {
		m.note(m.c.e.errNilFunc())
		return
	}
	for e, err := range m.c.Entries(context.Background()) {
		if m.note(err); err != nil || !f(e.Key, e.Value) {
			return
		}
	}
}

// All is Range as an iterator.
func (m Map[K, V]) All() iter.Seq2[K, V] { return m.Range }

// Clear is [Cache.Clear], which does not call the writer.
func (m Map[K, V]) Clear() { m.note(m.c.Clear(context.Background())) }

package manager

import (
	"context"
	"time"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/store"
)

// A MutableEntry is one key as a processor sees it. Only the state in which the
// processor leaves it is applied: a Set and then a Remove of an absent key come
// to nothing. It is valid until the processor returns, on one goroutine.
type MutableEntry[K comparable, V any] mutable

// Key returns the key.
func (e *MutableEntry[K, V]) Key() K {
	return store.Unbox[K](e.key)
}

// Exists reports whether the entry has a value. It does not load, and is not an
// access.
func (e *MutableEntry[K, V]) Exists() bool {
	return e.exists
}

// Value returns the value. If there is none and the cache reads through, it
// calls the loader. It never returns a stale value.
func (e *MutableEntry[K, V]) Value() (V, bool, error) {
	if (*mutable)(e).stored() {
		return exec.ValueOf[K, V](e.o), true, nil
	}
	return unboxResult[V]((*mutable)(e).Value())
}

// Set gives the entry a value, through the writer.
func (e *MutableEntry[K, V]) Set(value V) {
	(*mutable)(e).Set(value)
}

// Remove removes the entry, through the writer.
func (e *MutableEntry[K, V]) Remove() {
	(*mutable)(e).Remove()
}

// ExpireAt sets the deadline of whatever value the entry is left with, as
// [Cache.ExpireAt] does.
func (e *MutableEntry[K, V]) ExpireAt(t time.Time) {
	(*mutable)(e).ExpireAt(t)
}

// Mutate runs fn on the entry of key, once, while nothing else changes that key
// in this process or, on a shared store, in any. Reads go on meanwhile. If fn
// fails, the entry stays as it was.
//
// fn may use other keys, and should pass on the context that it is given.
func (c *Cache[K, V]) Mutate(ctx context.Context, key K, fn func(context.Context, *MutableEntry[K, V]) error) error {
	if fn == nil {
		return errNilProcessor(c)
	}
	return c.e.Mutate(ctx, c.key(key), func(ctx context.Context, e *mutable) error { return fn(ctx, (*MutableEntry[K, V])(e)) })
}

// MutateAll is Mutate for each key in turn. If some fail the others are applied,
// and the error is a [*BulkError].
func (c *Cache[K, V]) MutateAll(ctx context.Context, keys []K, fn func(context.Context, *MutableEntry[K, V]) error) error {
	if fn == nil {
		return errNilProcessor(c)
	}
	return c.e.MutateAll(ctx, c.keys(keys), func(ctx context.Context, e *mutable) error { return fn(ctx, (*MutableEntry[K, V])(e)) }, func(any) {})
}

// Invoke is [Cache.Mutate] for a processor that has a result.
func Invoke[K comparable, V, R any](ctx context.Context, c *Cache[K, V], key K, fn func(context.Context, *MutableEntry[K, V]) (R, error)) (result R, err error) {
	if c == nil || fn == nil {
		return result, errNilProcessor(c)
	}
	err = c.Mutate(ctx, key, func(ctx context.Context, e *MutableEntry[K, V]) (err error) {
		result, err = fn(ctx, e)
		return err
	})
	if !fault.Succeeded(err) {
		return *new(R), err
	}
	return result, err
}

// InvokeAll is [Cache.MutateAll] for a processor that has a result. It returns
// those of the keys that succeeded.
func InvokeAll[K comparable, V, R any](ctx context.Context, c *Cache[K, V], keys []K, fn func(context.Context, *MutableEntry[K, V]) (R, error)) (map[K]R, error) {
	if c == nil || fn == nil {
		return nil, errNilProcessor(c)
	}
	var last R
	results := make(map[K]R, len(keys))
	err := c.e.MutateAll(ctx, c.keys(keys), func(ctx context.Context, e *mutable) (err error) {
		last, err = fn(ctx, (*MutableEntry[K, V])(e))
		return err
	}, func(key any) { results[store.Unbox[K](key)] = last })
	return results, err
}

func errNilProcessor[K comparable, V any](c *Cache[K, V]) error {
	if c == nil {
		return invalid("", "the cache is nil")
	}
	return c.e.x.Name.Invalid("the processor is nil")
}

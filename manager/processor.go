package manager

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
)

// A MutableEntry is one key as a processor sees it. Only the state in which the
// processor leaves it is applied: a Set and then a Remove of an absent key come
// to nothing. It is valid until the processor returns, on one goroutine.
type MutableEntry[K comparable, V any] struct {
	ctx context.Context
	o   *op[K, V] // nil once the processor has returned
	key K

	value   V
	exists  bool
	changed bool // by Set or Remove
	asked   bool // the loader
	deletes bool // Remove has been called on something other than the processor's own value
}

// Key returns the key.
func (e *MutableEntry[K, V]) Key() K { return e.key }

// Exists reports whether the entry has a value. It does not load, and is not an
// access.
func (e *MutableEntry[K, V]) Exists() bool { return e.exists }

// Value returns the value. If there is none and the cache reads through, it
// calls the loader.
func (e *MutableEntry[K, V]) Value() (V, bool, error) {
	switch o := e.o; {
	case o == nil || e.changed || e.asked:
	case o.found:
		if o.action == actKeep {
			o.action = actAccess
		}
	case o.s.readThrough:
		var err error
		if e.value, e.exists, err = o.load(e.ctx); err != nil {
			return e.value, false, err
		}
		e.asked = true
	}
	return e.value, e.exists, nil
}

// Set gives the entry a value, through the writer.
func (e *MutableEntry[K, V]) Set(value V) {
	if o := e.o; o != nil {
		e.deletes = e.deletes || o.found || o.action == actFill
		e.value, e.exists, e.changed = value, true, true
		o.put(value)
	}
}

// Remove removes the entry, through the writer.
func (e *MutableEntry[K, V]) Remove() {
	o := e.o
	if o == nil {
		return
	}
	if e.deletes = e.deletes || o.action != actPut; e.deletes {
		o.action = actRemove
	} else {
		o.action = actKeep
	}
	e.value, e.exists, e.changed = *new(V), false, true
}

// ExpireAt sets the deadline of whatever value the entry is left with, as
// [Cache.ExpireAt] does.
func (e *MutableEntry[K, V]) ExpireAt(t time.Time) {
	if o := e.o; o != nil {
		if o.end = endOf(t); o.action == actKeep || o.action == actAccess {
			o.action = actRedate
		}
	}
}

// Mutate runs fn on the entry of key, once, while nothing else changes that key
// in this process or, on a shared store, in any. Reads go on meanwhile. If fn
// fails, the entry stays as it was.
//
// fn may use other keys, and should pass on the context that it is given.
func (c *Cache[K, V]) Mutate(ctx context.Context, key K, fn func(context.Context, *MutableEntry[K, V]) error) error {
	if fn == nil {
		return invalid(c.name, "the processor is nil")
	}
	o, err := c.execute(ctx, key, store.Write, func(o *op[K, V]) error {
		o.lookup = true
		e := &MutableEntry[K, V]{ctx: o.context(ctx), o: o, key: key, value: o.value, exists: o.found}
		defer func() { e.o = nil }()
		return c.fail(ErrProcessor, panics.Call(func() error { return fn(e.ctx, e) }))
	})
	o.refreshIfExpired(ctx)
	return err
}

// MutateAll is Mutate for each key in turn. If some fail the others are applied,
// and the error is a [*BulkError].
func (c *Cache[K, V]) MutateAll(ctx context.Context, keys []K, fn func(context.Context, *MutableEntry[K, V]) error) error {
	if fn == nil {
		return invalid(c.name, "the processor is nil")
	}
	_, err := InvokeAll(ctx, c, keys, func(ctx context.Context, e *MutableEntry[K, V]) (struct{}, error) {
		return struct{}{}, fn(ctx, e)
	})
	return err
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
	if !succeeded(err) {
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
	admitted, err := c.admitAll(ctx, keys)
	if err != nil {
		return nil, err
	}
	results := make(map[K]R, len(admitted))
	var all outcomes[K]
	for _, key := range admitted {
		var result R
		if err = ctx.Err(); err == nil {
			result, err = Invoke(ctx, c, key.Key, fn)
		}
		if all.add(key.Key, err); succeeded(err) {
			results[key.Key] = result
		}
	}
	return results, all.err()
}

func errNilProcessor[K comparable, V any](c *Cache[K, V]) error {
	if c == nil {
		return invalid("", "the cache is nil")
	}
	return invalid(c.name, "the processor is nil")
}

// ComputeIfAbsent returns the value of key. If there is none, it calls fn in
// place of the loader and puts the result, through the writer. Concurrent calls
// for a key run fn once, unless it fails, which changes nothing.
func (c *Cache[K, V]) ComputeIfAbsent(ctx context.Context, key K, fn func(context.Context, K) (V, error)) (value V, err error) {
	if fn == nil {
		return value, invalid(c.name, "the function is nil")
	}
	var a answer[V]
	if err := c.answer(ctx, key, asPeek, &a); a.ok || err != nil {
		return a.value, err
	}
	_, err = c.execute(ctx, key, store.Write, func(o *op[K, V]) error {
		if o.found {
			value, o.action = o.value, actAccess
			return nil
		}
		err := panics.Call(func() (err error) {
			value, err = fn(o.context(ctx), key)
			return err
		})
		o.put(value)
		if errors.Is(err, ErrNotFound) {
			return err
		}
		return c.fail(ErrLoader, err)
	})
	if !succeeded(err) {
		return *new(V), err
	}
	return value, err
}

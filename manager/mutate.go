package manager

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
)

// mutable is a [MutableEntry].
type mutable struct {
	ctx context.Context
	o   *op // nil once the processor has returned
	key any

	value   any
	exists  bool
	changed bool // by Set or Remove
	asked   bool // the loader
	deletes bool // Remove has been called on something other than the processor's own value
}

func (e *mutable) Value() (any, bool, error) {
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

func (e *mutable) Set(value any) {
	if o := e.o; o != nil {
		e.deletes = e.deletes || e.exists && !e.changed
		e.value, e.exists, e.changed = value, true, true
		o.put(value)
	}
}

func (e *mutable) Remove() {
	o := e.o
	if o == nil {
		return
	}
	if e.deletes = e.deletes || o.action != actPut; e.deletes {
		o.action = actRemove
	} else {
		o.action = actKeep
	}
	e.value, e.exists, e.changed = nil, false, true
}

func (e *mutable) ExpireAt(t time.Time) {
	if o := e.o; o != nil {
		if o.end = o.s.clock.Deadline(t); o.action == actKeep || o.action == actAccess {
			o.action = actRedate
		}
	}
}

func (c *engine) Mutate(ctx context.Context, key any, fn func(context.Context, *mutable) error) error {
	if fn == nil {
		return invalid(c.name, "the processor is nil")
	}
	o, err := c.execute(ctx, key, store.Write, func(o *op) error {
		o.lookup = true
		e := &mutable{ctx: o.context(ctx), o: o, key: key, value: o.value, exists: o.found}
		defer func() { e.o = nil }()
		return c.fail(ErrProcessor, panics.Call(func() error { return fn(e.ctx, e) }))
	})
	o.refreshIfExpired(ctx)
	return err
}

// MutateAll calls applied, unless it is nil, after each key that succeeds.
func (c *engine) MutateAll(ctx context.Context, keys []any, fn func(context.Context, *mutable) error, applied func(key any)) error {
	if fn == nil {
		return invalid(c.name, "the processor is nil")
	}
	admitted, err := c.admitAll(ctx, keys)
	if err != nil {
		return err
	}
	var result outcomes
	for _, key := range admitted {
		if err = ctx.Err(); err == nil {
			err = c.Mutate(ctx, key.Key, fn)
		}
		if result.add(key.Key, err); succeeded(err) && applied != nil {
			applied(key.Key)
		}
	}
	return c.errorOf(&result)
}

// compute is ComputeIfAbsent after a miss.
func (c *engine) compute(ctx context.Context, key any, fn func(context.Context, any) (any, error)) (value any, err error) {
	_, err = c.execute(ctx, key, store.Write, func(o *op) error {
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
		return nil, err
	}
	return value, err
}

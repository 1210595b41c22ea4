package manager

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/loading"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
)

// mutable is a [MutableEntry].
type mutable struct {
	c     *engine
	o     *exec.Op // nil once the processor has returned
	key   any
	value any // unless the state is untouched

	state   entryState
	exists  bool
	deletes bool // Remove is to reach the writer: it is of more than the processor's own value
}

type entryState uint8

const (
	untouched entryState = iota // the entry is as the store has it
	asked                       // it was absent, and the loader has answered
	set                         // by the processor
	removed
)

// processing is what a processor is given, in one allocation.
type processing struct {
	entry mutable
	scope waits.Scope
}

// stored reports whether the value is the one that the operation has found, and counts
// that as read.
func (e *mutable) stored() bool {
	if e.o == nil || e.state != untouched || !e.exists {
		return false
	}
	e.o.Access()
	return true
}

// Value is for an entry whose value is not the stored one.
func (e *mutable) Value() (_ any, _ bool, err error) {
	switch {
	case e.state != untouched:
	case e.o == nil:
		return nil, false, e.c.x.Name.Invalid("the entry's processor has returned")
	case e.c.setup.Load().loads.ReadThrough:
		if e.value, e.exists, err = e.c.loader.ForOwner(e.o); err == nil {
			e.state = asked
		}
	}
	return e.value, e.exists, err
}

func (e *mutable) Set(value any) {
	if e.o != nil {
		e.deletes = e.deletes || e.exists && e.state != set
		e.value, e.exists, e.state = value, true, set
		e.o.Put(value)
	}
}

func (e *mutable) Remove() {
	if e.o == nil {
		return
	}
	if e.deletes = e.deletes || e.state != set; e.deletes {
		e.o.Remove()
	} else {
		e.o.Undo()
	}
	e.value, e.exists, e.state = nil, false, removed
}

func (e *mutable) ExpireAt(t time.Time) {
	if e.o != nil {
		e.o.ExpireAt(t)
	}
}

type processor = func(context.Context, *mutable) error

func (c *engine) Mutate(ctx context.Context, k keyArg, fn processor) error {
	_, err := c.run(ctx, &k, store.Exclusive, exec.Changes, func(o *exec.Op) error {
		p := &processing{entry: mutable{c: c, o: o, key: k.key.Key, exists: o.Found()}}
		o.CountLookup()
		o.Enter(&p.scope)
		return c.fail(ErrProcessor, p.call(fn))
	})
	return err
}

func (p *processing) call(fn processor) (err error) {
	defer func() { p.entry.o = nil }()
	defer panics.Catch(&err)
	return fn(&p.scope, &p.entry)
}

// MutateAll calls applied after each key that succeeds.
func (c *engine) MutateAll(ctx context.Context, ks keyArgs, fn processor, applied func(key any)) error {
	if err := c.admit(ctx, ks.err); err != nil {
		return err
	}
	var out fault.Outcomes
	for _, key := range ks.keys {
		err := ctx.Err()
		if err == nil {
			err = c.Mutate(ctx, keyArg{key: key}, fn)
		}
		if out.Add(key.Key, err); fault.Succeeded(err) {
			applied(key.Key)
		}
	}
	return c.errorOf(ks.keys, out)
}

// compute is ComputeIfAbsent after a miss.
func (c *engine) compute(ctx context.Context, k keyArg, src loading.Source) (value any, err error) {
	_, err = c.run(ctx, &k, store.Exclusive, exec.Puts, func(o *exec.Op) error {
		if o.Found() {
			value = o.Value()
			o.Access()
			return nil
		}
		err := panics.Call(func() (err error) {
			value, err = src.One.Load(o.Context(), k.key.Key)
			return err
		})
		if o.Put(value); errors.Is(err, ErrNotFound) {
			return err
		}
		return c.fail(ErrLoader, err)
	})
	if !fault.Succeeded(err) {
		return nil, err
	}
	return value, err
}

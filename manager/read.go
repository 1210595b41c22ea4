package manager

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/loading"
	"github.com/larder-cache/larder/internal/store"
)

// A reading says what a read may set off.
type reading uint8

const (
	peeking reading = iota // nothing
	getting                // a miss loads, and an old value is refreshed
)

func (c *engine) read(ctx context.Context, k keyArg, how reading, use exec.Use) (exec.Answer, error) {
	switch err := c.admit(ctx, k.err); {
	case err != nil:
		return exec.Answer{}, err
	case how == peeking:
		return c.x.Read(ctx, k.key, use)
	}
	return c.loader.Get(ctx, k.key, use, c.setup.Load().loads.MissSource())
}

// readEntry reads the entry itself, and not a copy, which has another deadline.
func (c *engine) readEntry(ctx context.Context, k keyArg, how reading) (Entry[any, any], bool, error) {
	a, err := c.read(ctx, k, how, exec.Peek&^exec.Near)
	e := c.entryOf(k.key, a)
	if how == peeking && err == nil {
		if failure := c.loader.Failure(k.key); !errors.Is(failure, ErrNotFound) {
			e.Err = failure
		}
	}
	return e, a.OK, err
}

func (c *engine) entryOf(key store.Key, a exec.Answer) Entry[any, any] {
	e := Entry[any, any]{Key: key.Key, Value: a.Value, Stale: a.Why != nil, Err: a.Why}
	if a.OK {
		at := c.x.Settings().Clock.Time
		e.Written, e.Expires = at(a.Written), at(a.Deadline)
	}
	return e
}

// loadWith is GetFunc after a miss.
func (c *engine) loadWith(ctx context.Context, k keyArg, src loading.Source) (exec.Answer, error) {
	if err := c.admit(ctx, k.err); err != nil {
		return exec.Answer{}, err
	}
	return c.loader.Miss(ctx, k.key, src)
}

// readAll gives got each key that has a value. src is nil if nothing is to be waited for.
// The error is the failure of the whole.
func (c *engine) readAll(ctx context.Context, ks keyArgs, src *loading.Source, got func(key, value any)) (fault.Outcomes, error) {
	if err := c.admit(ctx, ks.err); err != nil || len(ks.keys) == 0 {
		return fault.Outcomes{}, err
	}
	var bulk loading.Bulk
	var err error
	if src == nil {
		bulk, err = c.loader.PeekAll(ctx, ks.keys)
	} else {
		bulk, err = c.loader.GetAll(ctx, ks.keys, *src)
	}
	return bulk.Wait(ctx, got), err
}

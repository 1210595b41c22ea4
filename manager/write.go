package manager

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"time"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/store"
)

// This file has what each write decides. Package exec does the rest.

// byPolicy is the ttl of a put that has none of its own.
const byPolicy time.Duration = -1

func (c *engine) put(ctx context.Context, k keyArg, value any, ttl time.Duration) error {
	defer c.x.Time(stats.PutTime).Stop()
	_, err := c.run(ctx, &k, store.Blind, exec.Puts, func(o *exec.Op) error {
		if o.Put(value); ttl != byPolicy {
			o.ExpireIn(ttl)
		}
		return nil
	})
	return err
}

func (c *engine) PutAll(ctx context.Context, ks keyArgs, valueOf func(key any) any) error {
	return c.runAll(ctx, ks, stats.PutTime, exec.Puts, func(o *exec.Op) error {
		o.Put(valueOf(o.Key().Key))
		return nil
	})
}

func (c *engine) runAll(ctx context.Context, ks keyArgs, timed stats.Counter, intent exec.Intent, decide func(*exec.Op) error) error {
	if err := c.admit(ctx, ks.err); err != nil {
		return err
	}
	defer c.x.Time(timed).Stop()
	return c.errorOf(ks.keys, c.x.RunAll(ctx, ks.keys, intent, decide))
}

func (c *engine) GetAndPut(ctx context.Context, k keyArg, value any) (old any, had bool, err error) {
	defer c.x.Time(stats.PutTime).Stop()
	r, err := c.run(ctx, &k, store.Blind, exec.Puts, func(o *exec.Op) error {
		o.ReturnOld()
		o.Put(value)
		return nil
	})
	return r.Old, r.Found, err
}

// A condition is what a conditional operation does about the key's value.
type condition uint8

const (
	mayLoad     condition = 1 << iota // with loadBeforeConditional, ask the source if there is none
	needsValue                        // look at it, and not only at whether there is one
	onlyPresent                       // putIf puts if there is one, and not if there is none
	removes                           // it may remove the value, and not put one
)

// putIf is PutIfAbsent, Replace and their kin. It returns what the key had.
func (c *engine) putIf(ctx context.Context, k keyArg, value any, how condition) (old any, had bool, err error) {
	defer c.x.Time(stats.PutTime).Stop()
	return c.conditional(ctx, k, how, func(o *exec.Op, _ any, found bool) error {
		if found == (how&onlyPresent != 0) {
			o.Put(value)
		}
		return nil
	})
}

func (c *engine) ReplaceIfEquals(ctx context.Context, k keyArg, old, value any, how condition) (bool, error) {
	defer c.x.Time(stats.PutTime).Stop()
	return c.ifEquals(ctx, k, old, how, func(o *exec.Op) { o.Put(value) })
}

func (c *engine) RemoveIfEquals(ctx context.Context, k keyArg, old any, how condition) (bool, error) {
	defer c.x.Time(stats.RemoveTime).Stop()
	return c.ifEquals(ctx, k, old, how|removes, (*exec.Op).Remove)
}

func remove(o *exec.Op) error {
	o.Remove()
	return nil
}

func (c *engine) Remove(ctx context.Context, k keyArg) (bool, error) {
	defer c.x.Time(stats.RemoveTime).Stop()
	r, err := c.run(ctx, &k, store.Blind, exec.Removes, remove)
	return r.Found, err
}

func (c *engine) GetAndRemove(ctx context.Context, k keyArg) (old any, had bool, err error) {
	defer c.x.Time(stats.RemoveTime).Stop()
	r, err := c.run(ctx, &k, store.Blind, exec.Removes, func(o *exec.Op) error {
		o.ReturnOld()
		return remove(o)
	})
	return r.Old, r.Found, err
}

func (c *engine) RemoveAll(ctx context.Context, ks keyArgs) error {
	return c.runAll(ctx, ks, stats.RemoveTime, exec.Removes, remove)
}

func (c *engine) RemoveEverything(ctx context.Context) error {
	var keys []store.Key
	err := c.x.Keys(ctx, func(key store.Key) bool {
		keys = append(keys, key)
		return true
	})
	// A copy can have no entry among those: its eviction is not yet reported, or the store is away.
	if err == nil || errors.Is(err, ErrStore) {
		err = cmp.Or(err, c.x.StoreError(ctx, c.x.Stack.DropCopies(ctx)))
	}
	if err != nil {
		return err
	}
	return c.RemoveAll(ctx, keyArgs{keys: keys})
}

func (c *engine) ExpireAt(ctx context.Context, k keyArg, t time.Time) (bool, error) {
	r, err := c.run(ctx, &k, store.Exclusive, exec.Urgent, func(o *exec.Op) error {
		o.ExpireAt(t)
		return nil
	})
	return r.Found, err
}

// conditional runs an operation that decides by the value of the key, and returns that.
func (c *engine) conditional(ctx context.Context, k keyArg, how condition, decide func(o *exec.Op, value any, found bool) error) (value any, found bool, err error) {
	intent := exec.Puts
	if how&removes != 0 {
		intent = exec.Removes
	}
	_, err = c.run(ctx, &k, store.Exclusive, intent, func(o *exec.Op) (err error) {
		o.CountLookup()
		switch found = o.Found(); {
		case found && how&needsValue != 0:
			value = o.Value()
		case !found && how&mayLoad != 0 && c.setup.Load().def.LoadBeforeConditional:
			if value, found, err = c.loader.ForOwner(o); err != nil {
				return err
			}
		}
		return decide(o, value, found)
	})
	if !fault.Succeeded(err) {
		return nil, false, err
	}
	return value, found, err
}

func (c *engine) ifEquals(ctx context.Context, k keyArg, want any, how condition, then func(*exec.Op)) (equal bool, err error) {
	_, _, err = c.conditional(ctx, k, how|needsValue, func(o *exec.Op, value any, found bool) error {
		if !found {
			return nil
		}
		err := panics.Call(func() error {
			equal = c.equals(value, want)
			return nil
		})
		if equal {
			then(o)
		} else {
			o.Access()
		}
		return c.fail(ErrProcessor, err)
	})
	return equal && fault.Succeeded(err), err
}

// equals compares the stored value with one that the user gave.
func (c *engine) equals(stored, given any) bool {
	s := c.setup.Load()
	switch {
	case c.given.equal != nil:
		return c.given.equal(stored, given)
	case s.def.WeakValues:
		return stored == given
	case reflect.DeepEqual(stored, given):
		return true
	}
	// A codec drops what is no part of a value, such as the monotonic reading
	// of a time, and that must not make it differ from itself.
	decoded, err := c.x.Copy(given)
	return s.ops.Copies && err == nil && reflect.DeepEqual(stored, decoded)
}

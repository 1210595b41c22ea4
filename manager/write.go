package manager

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
)

func (c *engine) Put(ctx context.Context, key any, value any) error {
	defer c.time(countPutTime).stop()
	_, err := c.execute(ctx, key, store.Blind, func(o *op) error {
		o.put(value)
		return nil
	})
	return err
}

func (c *engine) PutWithTTL(ctx context.Context, key any, value any, ttl time.Duration) error {
	if ttl < 0 {
		return invalid(c.name, "the lifetime %v is negative", ttl)
	}
	defer c.time(countPutTime).stop()
	_, err := c.execute(ctx, key, store.Blind, func(o *op) error {
		o.put(value)
		o.end = clock.After(o.s.clock.Now(), ttl)
		return nil
	})
	return err
}

func (c *engine) PutAll(ctx context.Context, entries map[any]any) error {
	keys, err := c.admitAll(ctx, slices.Collect(maps.Keys(entries)))
	if err != nil {
		return err
	}
	defer c.time(countPutTime).stop()
	return c.executeAll(ctx, keys, func(o *op) { o.put(entries[o.key.Key]) })
}

func (c *engine) GetAndPut(ctx context.Context, key any, value any) (old any, had bool, err error) {
	defer c.time(countPutTime).stop()
	o, err := c.execute(ctx, key, store.Blind, func(o *op) error {
		o.lookup = true
		o.put(value)
		return nil
	})
	return o.value, o.found, err
}

func (c *engine) PutIfAbsent(ctx context.Context, key any, value any) (bool, error) {
	_, found, err := c.getOrPut(ctx, key, value, true)
	return !found && succeeded(err), err
}

func (c *engine) getOrPut(ctx context.Context, key any, value any, mayLoad bool) (earlier any, found bool, err error) {
	defer c.time(countPutTime).stop()
	return c.conditional(ctx, key, mayLoad, func(o *op, _ any, found bool) error {
		if !found {
			o.put(value)
		}
		return nil
	})
}

func (c *engine) Replace(ctx context.Context, key any, value any) (bool, error) {
	_, found, err := c.GetAndReplace(ctx, key, value)
	return found, err
}

func (c *engine) GetAndReplace(ctx context.Context, key any, value any) (old any, had bool, err error) {
	defer c.time(countPutTime).stop()
	return c.conditional(ctx, key, true, func(o *op, _ any, found bool) error {
		if found {
			o.put(value)
		}
		return nil
	})
}

func (c *engine) ReplaceIfEquals(ctx context.Context, key any, old, value any) (bool, error) {
	defer c.time(countPutTime).stop()
	return c.ifEquals(ctx, key, old, true, func(o *op) { o.put(value) })
}

func (c *engine) Remove(ctx context.Context, key any) (bool, error) {
	defer c.time(countRemoveTime).stop()
	o, err := c.execute(ctx, key, store.Blind, func(o *op) error {
		o.action = actRemove
		return nil
	})
	return o.found, err
}

func (c *engine) Invalidate(ctx context.Context, key any) (bool, error) {
	defer c.time(countRemoveTime).stop()
	o, err := c.execute(ctx, key, store.Write, func(o *op) error {
		o.action = actDrop
		return nil
	})
	return o.found, err
}

func (c *engine) GetAndRemove(ctx context.Context, key any) (old any, had bool, err error) {
	defer c.time(countRemoveTime).stop()
	o, err := c.execute(ctx, key, store.Blind, func(o *op) error {
		o.action, o.lookup = actRemove, true
		return nil
	})
	return o.value, o.found, err
}

func (c *engine) RemoveIfEquals(ctx context.Context, key any, old any) (bool, error) {
	defer c.time(countRemoveTime).stop()
	return c.ifEquals(ctx, key, old, true, func(o *op) { o.action = actRemove })
}

func (c *engine) RemoveAll(ctx context.Context, keys []any) error {
	admitted, err := c.admitAll(ctx, keys)
	if err != nil {
		return err
	}
	defer c.time(countRemoveTime).stop()
	return c.executeAll(ctx, admitted, func(o *op) { o.action = actRemove })
}

func (c *engine) RemoveEverything(ctx context.Context) error {
	var keys []any
	err := c.walk(ctx, false, func(e Entry[any, any]) bool {
		keys = append(keys, e.Key)
		return true
	})
	if err == nil { // the walk passes over an entry whose eviction has not been reported
		err = c.storeError(ctx, c.stack.DropCopies(ctx))
	}
	if err != nil {
		return err
	}
	return c.RemoveAll(ctx, keys)
}

func (c *engine) Clear(ctx context.Context) error {
	if err := c.usable(ctx); err != nil {
		return err
	}
	err := c.stack.Clear(ctx)
	for _, f := range c.keys.allFlights() {
		if f.epoch != c.stack.Epoch() {
			c.keys.ground(f)
		}
	}
	c.setup.Load().setbacks.clear()
	return c.storeError(ctx, err)
}

func (c *engine) ExpireAt(ctx context.Context, key any, t time.Time) (bool, error) {
	o, err := c.execute(ctx, key, store.Write, func(o *op) error {
		o.action, o.end = actRedate, o.s.clock.Deadline(t)
		return nil
	})
	o.refreshIfExpired(ctx)
	return o.found, err
}

// conditional runs an operation that decides by the value of key. With
// loadBeforeConditional, that is the source's value if the cache has none.
func (c *engine) conditional(ctx context.Context, key any, mayLoad bool, decide func(o *op, value any, found bool) error) (value any, found bool, err error) {
	_, err = c.execute(ctx, key, store.Write, func(o *op) (err error) {
		o.lookup, value, found = true, o.value, o.found
		if !found && mayLoad && o.s.def.LoadBeforeConditional {
			if value, found, err = o.load(ctx); err != nil {
				return err
			}
		}
		return decide(o, value, found)
	})
	if !succeeded(err) {
		return nil, false, err
	}
	return value, found, err
}

func (c *engine) ifEquals(ctx context.Context, key any, want any, mayLoad bool, then func(*op)) (equal bool, err error) {
	_, _, err = c.conditional(ctx, key, mayLoad, func(o *op, value any, found bool) error {
		if !found {
			return nil
		}
		err := panics.Call(func() error {
			equal = c.equals(o.s, value, want)
			return nil
		})
		if equal {
			then(o)
		} else if o.found {
			o.action = actAccess
		}
		return c.fail(ErrProcessor, err)
	})
	return equal && succeeded(err), err
}

// succeeded reports whether an operation that returned err has taken effect.
func succeeded(err error) bool { return err == nil || errors.Is(kindOf(err), ErrListener) }

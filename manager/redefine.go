package manager

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/store"
)

// plan readies the cache for a resolved definition, and changes nothing yet. A
// closed cache has no change to make.
func (c *Cache[K, V]) plan(ctx context.Context, def config.Cache, providers *backends) (change, error) {
	if c.Closed() {
		return change{}, nil
	}
	prev := c.setup.Load()
	if err := checkFixed(prev.def, def); err != nil {
		return change{}, c.fail(ErrInvalid, err)
	}
	s, layout, err := c.newSetup(def, providers)
	if err != nil {
		return change{}, err
	}
	heard, err := c.namedListeners(def)
	if err != nil {
		return change{}, err
	}
	if s.setbacks, err = c.newSetbacks(ctx, s, layout.Authority, prev.setbacks); err != nil {
		return change{}, err
	}
	stores, err := c.stack.Plan(ctx, layout)
	if err != nil {
		return change{}, c.storeError(ctx, err)
	}

	apply := func() error {
		c.hear(heard)
		c.publish(*s, false)
		err := stores.Apply(c.life, c.move)
		c.publish(*s, true)
		c.announceDrops(c.life)
		if c.Closed() {
			return nil
		}
		return c.storeError(c.life, err)
	}
	return change{apply, stores.Abandon}, nil
}

// checkFixed refuses a change to the settings that a cache in use cannot change.
func checkFixed(was, now config.Cache) error {
	var errs []error
	fixed := func(setting string, same bool) {
		if !same {
			errs = append(errs, fmt.Errorf("%s cannot change while the cache is in use", setting))
		}
	}
	was.Writer.Mode, now.Writer.Mode = cmp.Or(was.Writer.Mode, config.WriteThrough), cmp.Or(now.Writer.Mode, config.WriteThrough)
	fixed("writer", was.Writer == now.Writer)
	fixed("codec", cmp.Or(was.Codec, "cbor") == cmp.Or(now.Codec, "cbor"))
	fixed("weakKeys", was.WeakKeys == now.WeakKeys)
	fixed("weakValues", was.WeakValues == now.WeakValues)
	return errors.Join(errs...)
}

// move brings one key to the cache's new store.
func (c *Cache[K, V]) move(key store.Key[K]) {
	o := c.newOp(c.life, key)
	if o.acquire(c.life) != nil {
		return
	}
	defer o.abandon(c.life)
	if err := c.stack.Move(c.life, key); err != nil && !c.Closed() {
		c.warn(c.life, "an entry could not be moved to the new store", c.storeError(c.life, err))
	}
	c.dispatch(c.life, o.release(c.life)...)
	c.announceDrops(c.life)
}

// namedListeners returns the listeners that def names, in its order.
func (c *Cache[K, V]) namedListeners(def config.Cache) ([]namedListener[K, V], error) {
	heard := make([]namedListener[K, V], len(def.Listeners))
	for i, name := range def.Listeners {
		l, err := chooseListener[K, V](c.m.named, name)
		if err != nil {
			return nil, c.fail(ErrInvalid, err)
		}
		heard[i] = namedListener[K, V]{strings.ToLower(name), l}
	}
	return heard, nil
}

type namedListener[K comparable, V any] struct {
	name string
	Listener[K, V]
}

// hear makes these the named listeners of the cache.
func (c *Cache[K, V]) hear(heard []namedListener[K, V]) {
	c.mu.Lock()
	defer c.mu.Unlock()

	var next map[string]*delivery.Subscription
	for _, l := range heard {
		sub := cmp.Or(next[l.name], c.named[l.name])
		if sub == nil {
			if sub, _ = c.subscribe(l.Listener); sub == nil { // it has been checked, so the cache is closed
				return
			}
		}
		if next == nil {
			next = map[string]*delivery.Subscription{}
		}
		next[l.name] = sub
	}
	for name, sub := range c.named {
		if next[name] == nil {
			_ = sub.Close() // always nil
		}
	}
	c.named = next
}

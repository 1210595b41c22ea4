package manager

import (
	"context"
	"errors"
	"hash/maphash"
	"maps"
	"slices"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
)

// Put gives key a value. If the expiry policy, the codec or the writer fails,
// the entry stays as it was.
func (c *Cache[K, V]) Put(ctx context.Context, key K, value V) error {
	if s := c.setup.Load(); s.puts != nil && c.quickPut(ctx, s, key, value) {
		return nil
	}
	defer c.time(countPutTime).stop()
	_, err := c.execute(ctx, key, store.Blind, func(o *op[K, V]) error {
		o.put(value)
		return nil
	})
	return err
}

// quickPut is Put for a cache where no user code takes part in it, while
// nothing else is in progress on the key. It reports whether that was so.
func (c *Cache[K, V]) quickPut(ctx context.Context, s *setup[K, V], key K, value V) bool {
	if c.hub.Active() || c.changes.watched() || c.checkKey != nil && c.checkKey(key) != nil {
		return false
	}
	pass, open := c.stack.TryEnter()
	if !open {
		return false
	}
	hash, now := maphash.Comparable(c.seed, key), s.clock.Now()
	replaced, done := c.storeQuickly(s, pass, hash, key, value, now)
	if !done {
		return false
	}
	c.stats.put()
	if replaced != 0 && replaced <= now {
		c.stats.add(countExpirations, 1)
	}
	c.announceDrops(ctx) // for a listener that came meanwhile
	return true
}

func (c *Cache[K, V]) storeQuickly(s *setup[K, V], pass store.Pass, hash uint64, key K, value V, now int64) (replaced int64, done bool) {
	stripe := c.keys.stripe(hash)
	stripe.quick.Lock()
	defer func() {
		stripe.quick.Unlock()
		pass.Leave()
	}()
	if c.setup.Load() != s || !stripe.idle(hash) {
		return 0, false
	}
	return s.puts.Put(hash, key, value, now, clock.After(now, s.putLifetime)), true
}

// PutWithTTL is Put with a lifetime of its own, which takes the place of
// afterCreate, afterWrite and the expiry policy's answer for this write. Only
// afterAccess, or the policy's Access, can end the entry sooner. With a ttl of
// zero the writer is called and nothing is cached.
func (c *Cache[K, V]) PutWithTTL(ctx context.Context, key K, value V, ttl time.Duration) error {
	if ttl < 0 {
		return invalid(c.name, "the lifetime %v is negative", ttl)
	}
	defer c.time(countPutTime).stop()
	_, err := c.execute(ctx, key, store.Blind, func(o *op[K, V]) error {
		o.put(value)
		o.end = clock.After(o.s.clock.Now(), ttl)
		return nil
	})
	return err
}

// PutAll is Put for each entry, with one call of a [writers.BulkWriter]. It is
// not atomic: if some keys fail the others are applied, and the error is a
// [*BulkError].
func (c *Cache[K, V]) PutAll(ctx context.Context, entries map[K]V) error {
	keys, err := c.admitAll(ctx, slices.Collect(maps.Keys(entries)))
	if err != nil {
		return err
	}
	defer c.time(countPutTime).stop()
	return c.executeAll(ctx, keys, func(o *op[K, V]) { o.put(entries[o.key.Key]) })
}

// GetAndPut is Put, and returns the value that key had. It does not load.
func (c *Cache[K, V]) GetAndPut(ctx context.Context, key K, value V) (old V, had bool, err error) {
	defer c.time(countPutTime).stop()
	o, err := c.execute(ctx, key, store.Blind, func(o *op[K, V]) error {
		o.lookup = true
		o.put(value)
		return nil
	})
	return o.value, o.found, err
}

// PutIfAbsent is Put if key has no value, and reports whether it had none.
func (c *Cache[K, V]) PutIfAbsent(ctx context.Context, key K, value V) (bool, error) {
	_, found, err := c.GetOrPut(ctx, key, value)
	return !found && succeeded(err), err
}

// GetOrPut is PutIfAbsent, and returns the value that key has already, if any.
func (c *Cache[K, V]) GetOrPut(ctx context.Context, key K, value V) (earlier V, found bool, err error) {
	return c.getOrPut(ctx, key, value, true)
}

func (c *Cache[K, V]) getOrPut(ctx context.Context, key K, value V, mayLoad bool) (earlier V, found bool, err error) {
	defer c.time(countPutTime).stop()
	return c.conditional(ctx, key, mayLoad, func(o *op[K, V], _ V, found bool) error {
		if !found {
			o.put(value)
		}
		return nil
	})
}

// Replace is Put if key has a value, and reports whether it had.
func (c *Cache[K, V]) Replace(ctx context.Context, key K, value V) (bool, error) {
	_, found, err := c.GetAndReplace(ctx, key, value)
	return found, err
}

// GetAndReplace is Replace, and returns the value that key had.
func (c *Cache[K, V]) GetAndReplace(ctx context.Context, key K, value V) (old V, had bool, err error) {
	defer c.time(countPutTime).stop()
	return c.conditional(ctx, key, true, func(o *op[K, V], _ V, found bool) error {
		if found {
			o.put(value)
		}
		return nil
	})
}

// ReplaceIfEquals is Put if the value of key equals old, and reports whether it
// did. Values are compared by [Options.Equal], or else deeply.
func (c *Cache[K, V]) ReplaceIfEquals(ctx context.Context, key K, old, value V) (bool, error) {
	defer c.time(countPutTime).stop()
	return c.ifEquals(ctx, key, old, true, func(o *op[K, V]) { o.put(value) })
}

// Remove removes key, and reports whether it had a value. The writer is told
// either way.
func (c *Cache[K, V]) Remove(ctx context.Context, key K) (bool, error) {
	defer c.time(countRemoveTime).stop()
	o, err := c.execute(ctx, key, store.Blind, func(o *op[K, V]) error {
		o.action = actRemove
		return nil
	})
	return o.found, err
}

// GetAndRemove is Remove, and returns the value that key had.
func (c *Cache[K, V]) GetAndRemove(ctx context.Context, key K) (old V, had bool, err error) {
	defer c.time(countRemoveTime).stop()
	o, err := c.execute(ctx, key, store.Blind, func(o *op[K, V]) error {
		o.action, o.lookup = actRemove, true
		return nil
	})
	return o.value, o.found, err
}

// RemoveIfEquals is Remove if the value of key equals old, and reports whether
// it did.
func (c *Cache[K, V]) RemoveIfEquals(ctx context.Context, key K, old V) (bool, error) {
	defer c.time(countRemoveTime).stop()
	return c.ifEquals(ctx, key, old, true, func(o *op[K, V]) { o.action = actRemove })
}

// RemoveAll is Remove for each key, in the manner of [Cache.PutAll].
func (c *Cache[K, V]) RemoveAll(ctx context.Context, keys []K) error {
	admitted, err := c.admitAll(ctx, keys)
	if err != nil {
		return err
	}
	defer c.time(countRemoveTime).stop()
	return c.executeAll(ctx, admitted, func(o *op[K, V]) { o.action = actRemove })
}

// RemoveEvery is RemoveAll of every key that has a value, so it deletes them
// from the source too. To empty only the cache, use [Cache.Clear].
func (c *Cache[K, V]) RemoveEvery(ctx context.Context) error {
	var keys []K
	for key, err := range c.Keys(ctx) {
		if err != nil {
			return err
		}
		keys = append(keys, key)
	}
	return c.RemoveAll(ctx, keys)
}

// Clear empties the cache, without the writer, events or statistics. Loads that
// are in flight will not store their values.
func (c *Cache[K, V]) Clear(ctx context.Context) error {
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

// ExpireAt moves the deadline of key, as [Cache.PutWithTTL] sets one, and
// reports whether key has a value. The zero time means never. A time that has
// come expires the entry now, and starts to load it again if the cache has
// refreshAfter. The writer is not called.
func (c *Cache[K, V]) ExpireAt(ctx context.Context, key K, t time.Time) (bool, error) {
	o, err := c.execute(ctx, key, store.Write, func(o *op[K, V]) error {
		o.action, o.end = actRedate, endOf(t)
		return nil
	})
	o.refreshIfExpired(ctx)
	return o.found, err
}

func endOf(t time.Time) int64 {
	if t.IsZero() {
		return clock.Never
	}
	return clock.Nanos(t)
}

// conditional runs an operation that decides by the value of key. With
// loadBeforeConditional, that is the source's value if the cache has none.
func (c *Cache[K, V]) conditional(ctx context.Context, key K, mayLoad bool, decide func(o *op[K, V], value V, found bool) error) (value V, found bool, err error) {
	_, err = c.execute(ctx, key, store.Write, func(o *op[K, V]) (err error) {
		o.lookup, value, found = true, o.value, o.found
		if !found && mayLoad && o.s.def.LoadBeforeConditional {
			if value, found, err = o.load(ctx); err != nil {
				return err
			}
		}
		return decide(o, value, found)
	})
	if !succeeded(err) {
		return *new(V), false, err
	}
	return value, found, err
}

func (c *Cache[K, V]) ifEquals(ctx context.Context, key K, want V, mayLoad bool, then func(*op[K, V])) (equal bool, err error) {
	_, _, err = c.conditional(ctx, key, mayLoad, func(o *op[K, V], value V, found bool) error {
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

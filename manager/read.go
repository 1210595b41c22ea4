package manager

import (
	"context"
	"errors"
	"hash/maphash"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/store"
)

// An Entry is a value with what the cache knows about it.
type Entry[K comparable, V any] struct {
	Key   K
	Value V

	// Written is when the value was put or loaded. Expires is its deadline, or
	// the zero time if it has none.
	Written, Expires time.Time

	// Stale says that the value has expired, and is served because loading its
	// key failed.
	Stale bool

	// Err is the failure of the key's last load, if the value is stale or the
	// error is cached.
	Err error
}

// A usage says what a read counts as, and what it may set off.
type usage uint8

const (
	useCount  usage = 1 << iota // a hit or a miss
	useAccess                   // an access, for expiry
	useNear                     // a copy in a near tier will do
	useLoad                     // a miss loads, and an old entry is refreshed

	asPeek = useCount | useAccess | useNear
	asGet  = asPeek | useLoad
)

// Get returns the value of key. On a miss it calls the loader, if the cache has
// one and reads through; concurrent misses of a key share that call. When ctx
// ends Get returns, and the load goes on and is cached.
func (c *Cache[K, V]) Get(ctx context.Context, key K) (value V, ok bool, err error) {
	if s := c.setup.Load(); s.hits != nil {
		value, deadline := s.hits.Hit(maphash.Comparable(c.seed, key), key)
		if deadline == clock.Never || deadline != 0 && s.clock.Now() < deadline {
			if s.counts {
				c.stats.hot.Local().hits.Add(1)
			}
			return value, true, nil
		}
		if deadline == 0 && !s.readThrough && c.keys.flights.Load() == 0 && c.plainMiss(s, key) {
			return value, false, nil
		}
	} else if s.byteHits {
		return c.getBytes(ctx, s, key, asGet)
	}
	return c.get(ctx, key, asGet)
}

// Peek is Get without the loader. It counts, and it is an access.
func (c *Cache[K, V]) Peek(ctx context.Context, key K) (value V, ok bool, err error) {
	if s := c.setup.Load(); s.hits != nil {
		value, deadline := s.hits.Hit(maphash.Comparable(c.seed, key), key)
		if deadline == clock.Never || deadline != 0 && s.clock.Now() < deadline {
			c.stats.lookup(true, 0)
			return value, true, nil
		}
		if deadline == 0 && c.plainMiss(s, key) {
			return value, false, nil
		}
	} else if s.byteHits {
		return c.getBytes(ctx, s, key, asPeek)
	}
	return c.get(ctx, key, asPeek)
}

// getBytes is the fast path of a byte store in this process.
func (c *Cache[K, V]) getBytes(ctx context.Context, s *setup[K, V], key K, use usage) (V, bool, error) {
	if ctx == nil || c.checkKey != nil && c.checkKey(key) != nil {
		return c.get(ctx, key, use)
	}
	value, outcome, err := c.stack.Hit(ctx, key)
	switch {
	case err != nil:
		if err = c.readError(ctx, s, err); err != nil {
			return value, false, err
		}
	case outcome == store.Hit:
		c.stats.lookup(true, 0)
		return value, true, nil
	case outcome == store.Unsure:
		return c.get(ctx, key, use)
	}
	c.stats.lookup(false, 0)
	if use&useLoad == 0 {
		return value, false, nil
	}
	var a answer[V]
	err = c.load(ctx, s, store.Key[K]{Key: key, Hash: c.hash(key)}, s.missSource(), &a)
	return a.value, a.ok, err
}

// plainMiss counts a miss of the fast path, if it is the last word.
func (c *Cache[K, V]) plainMiss(s *setup[K, V], key K) bool {
	if s.authorityTier != 0 || c.setup.Load() != s || c.checkKey != nil && c.checkKey(key) != nil {
		return false
	}
	c.stats.lookup(false, 0)
	return true
}

func (c *Cache[K, V]) get(ctx context.Context, key K, use usage) (V, bool, error) {
	var a answer[V]
	err := c.answer(ctx, key, use, &a)
	return a.value, a.ok, err
}

// GetEntry is Get, and also tells when the value was written, when it expires
// and whether it is stale.
func (c *Cache[K, V]) GetEntry(ctx context.Context, key K) (Entry[K, V], bool, error) {
	var a answer[V]
	err := c.answer(ctx, key, asGet&^useNear, &a)
	return entryOf(key, &a), a.ok, err
}

// PeekEntry is GetEntry without the loader. For an absent key whose load error
// is cached, it reports false with an entry whose Err is set.
func (c *Cache[K, V]) PeekEntry(ctx context.Context, key K) (Entry[K, V], bool, error) {
	var a answer[V]
	err := c.answer(ctx, key, asPeek&^useNear, &a)
	if err == nil {
		k := store.Key[K]{Key: key, Hash: c.hash(key)}
		if cached := c.cachedFailure(c.setup.Load(), k); !errors.Is(cached, ErrNotFound) {
			a.why = cached
		}
	}
	return entryOf(key, &a), a.ok, err
}

// Contains reports whether key has a value. It does not load, does not count
// and is not an access.
func (c *Cache[K, V]) Contains(ctx context.Context, key K) (bool, error) {
	_, ok, err := c.get(ctx, key, 0)
	return ok, err
}

// An answer is the result of a read.
type answer[V any] struct {
	value             V
	ok, stale         bool
	written, deadline int64
	why               error
}

func entryOf[K comparable, V any](key K, a *answer[V]) Entry[K, V] {
	e := Entry[K, V]{Key: key, Value: a.value, Stale: a.stale, Err: a.why}
	if a.ok {
		e.Written, e.Expires = clock.Time(a.written), clock.Time(a.deadline)
	}
	return e
}

// answer is the general path of a read.
func (c *Cache[K, V]) answer(ctx context.Context, key K, use usage, a *answer[V]) error {
	k, err := c.admit(ctx, key)
	if err != nil {
		return err
	}
	if err := c.lookUp(ctx, k, use, a); err != nil || a.ok || use&useLoad == 0 {
		return err
	}
	s := c.setup.Load()
	return c.load(ctx, s, k, s.missSource(), a)
}

// lookUp reads the store. It takes no lock, and allocates only to decode.
func (c *Cache[K, V]) lookUp(ctx context.Context, key store.Key[K], use usage, a *answer[V]) error {
	s := c.setup.Load()
	if s.def.Timings && use&useCount != 0 {
		defer c.time(countGetTime).stop()
	}
	var r store.Record[V]
	if err := c.stack.Read(ctx, key, use&useNear != 0 && s.trustsNear, &r); err != nil {
		if err = c.readError(ctx, s, err); err != nil {
			return err
		}
		r = store.Record[V]{}
	}
	return c.consider(ctx, s, key, &r, use, a)
}

// consider gives the answer that r amounts to.
func (c *Cache[K, V]) consider(ctx context.Context, s *setup[K, V], key store.Key[K], r *store.Record[V], use usage, a *answer[V]) (err error) {
	accessing := use&useAccess != 0 && s.heedsReads && !r.Copy
	var now int64
	if r.Present && (r.Deadline != clock.Never || accessing || s.def.RefreshAfter != 0) {
		now = s.clock.Now()
	}

	switch {
	case r.Damaged:
		c.undecodable(ctx, errors.New("the stored bytes are not in a format that this version knows"))
	case !r.Present:
	case !r.Live(now):
		if use&useAccess != 0 && !r.Copy {
			_, err = c.reap(ctx, key)
		}
	default:
		c.decode(ctx, r, accessing, a)
	}
	if use&useCount != 0 {
		c.stats.lookup(a.ok, r.Tier)
	}
	if !a.ok {
		return c.reapError(ctx, err)
	}

	if s.def.SoftValues {
		c.stack.Use(r)
	}
	if accessing {
		if err = c.access(ctx, s, key, r, now, a); err != nil && !errors.Is(kindOf(err), ErrListener) {
			*a = answer[V]{}
			return err
		}
	}
	if use&useLoad != 0 && s.aged(r.Written, now) {
		c.refreshAged(ctx, s, key)
	}
	return err
}

// decode makes a live record the answer, unless its value does not decode.
func (c *Cache[K, V]) decode(ctx context.Context, r *store.Record[V], neededAgain bool, a *answer[V]) {
	var err error
	switch {
	case r.Data == nil:
		a.value = r.Value
	case neededAgain:
		a.value, err = c.stack.Value(r)
	default:
		a.value, err = c.stack.Take(r)
	}
	if err != nil {
		*a = answer[V]{}
		c.undecodable(ctx, err)
		return
	}
	a.ok, a.written, a.deadline = true, r.Written, r.Deadline
}

// access gives a record that has been read its new term.
func (c *Cache[K, V]) access(ctx context.Context, s *setup[K, V], key store.Key[K], r *store.Record[V], now int64, a *answer[V]) error {
	t, err := s.life.onRead(key.Key, a.value, r, now)
	if err != nil {
		return c.fail(ErrExpiry, err)
	}
	a.deadline = t.deadline
	switch {
	case !s.life.extends(r, t):
		return c.redate(ctx, key, r.ID, t)
	case t.deadline-r.Deadline > s.leastRenewal:
		return c.readError(ctx, s, c.stack.Touch(ctx, key, r, t.deadline, now))
	}
	return nil
}

// redate gives one version of an entry a term that needs a new record.
func (c *Cache[K, V]) redate(ctx context.Context, key store.Key[K], version store.ID, t term) error {
	o := c.newOp(ctx, key)
	if err := o.acquire(ctx); errors.Is(err, ErrDeadlock) {
		return nil // the reader is the key's own processor, which has the last word
	} else if err != nil {
		return err
	}
	return o.run(ctx, store.Write, func(o *op[K, V]) error {
		if o.txn.Old.ID == version {
			o.action, o.term = actRedate, &t
		}
		return nil
	})
}

// readError returns the error of a read's call of the store, or nil if the
// cache takes such a failure as a miss.
func (c *Cache[K, V]) readError(ctx context.Context, s *setup[K, V], err error) error {
	if err = c.storeError(ctx, err); s.tolerant && errors.Is(kindOf(err), ErrStore) {
		c.warn(ctx, "the store failed, and the read goes on without it", err)
		return nil
	}
	return err
}

// reapError logs what went wrong in removing a dead entry. The read that came
// across it is a miss all the same.
func (c *Cache[K, V]) reapError(ctx context.Context, err error) error {
	if err != nil && !c.Closed() && ctx.Err() == nil {
		c.warn(ctx, "removing an expired entry failed", err)
	}
	return nil
}

func (c *Cache[K, V]) undecodable(ctx context.Context, err error) {
	c.stats.add(countDecodeFailures, 1)
	c.warn(ctx, "a stored value does not decode, and is taken as absent", err)
}

// warn logs a failure that can come with every request, so each message at most
// once a second. The statistics have the count.
func (c *Cache[K, V]) warn(ctx context.Context, message string, err error) {
	if c.warnings.allow(message) {
		c.log.WarnContext(ctx, message, "error", err)
	}
}

package manager

import (
	"context"
	"hash/maphash"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/store"
)

// The fast paths are a hit, a miss with nothing to load, and a put in which no
// user code takes part. They box nothing. Each either does all that the engine
// would, or nothing; a test holds the two equal.

// read is Get and Peek.
func (c *Cache[K, V]) read(ctx context.Context, key K, use usage) (value V, ok bool, err error) {
	switch s := c.e.setup.Load(); {
	case s.hits != nil:
		e, found := store.Fetch[K, V](s.hits, maphash.Comparable(c.e.seed, key), key)
		if e != nil && c.e.hit(s, e, use) {
			return found, true, nil
		}
		if e == nil && s.authorityTier == 0 && c.isKey(key) && c.e.miss(s, use) {
			return value, false, nil
		}
	case s.byteHits && ctx != nil && c.isKey(key):
		data, outcome, err := c.e.stack.Hit(ctx, c.keyCodec.Encode(key))
		switch {
		case outcome == store.Hit && c.decode(data, &value):
			c.e.stats.lookup(true, 0)
			return value, true, nil
		case outcome == store.Miss || err != nil:
			return unboxResult[V](c.e.missed(ctx, s, key, use, err))
		}
	}
	return unboxResult[V](c.e.get(ctx, key, use))
}

func (c *Cache[K, V]) isKey(key K) bool { return c.checkKey == nil || c.checkKey(key) == nil }

// decode leaves a failure or a panic for the engine to meet again, and report.
func (c *Cache[K, V]) decode(data []byte, value *V) (ok bool) {
	defer func() {
		if !ok {
			_ = recover()
		}
	}()
	var err error
	*value, err = c.codec.Decode(data)
	return err == nil
}

// hit counts a hit of e, if e is live and that is all there is to do.
func (c *engine) hit(s *setup, e *store.Entry, use usage) bool {
	if s.watchful {
		if !s.renew(e, use) {
			return false
		}
	} else if deadline := e.Deadline(); deadline != clock.Never && deadline <= s.clock.Now() {
		return false
	}
	if s.counts {
		c.stats.hot.Local().hits.Add(1)
	}
	return true
}

// renew applies afterAccess to e, if e is live and needs no refresh.
func (s *setup) renew(e *store.Entry, use usage) bool {
	deadline, now := e.Deadline(), s.clock.Now()
	if deadline <= now || use&useLoad != 0 && s.aged(e.Written(), now) {
		return false
	}
	if !s.heedsReads || s.authorityTier != 0 { // a copy is not renewed
		return true
	}
	bounds := s.life.implied(e.Written(), deadline, s.life.span)
	if stored := s.hits.Bounds(e); stored != nil {
		bounds = *stored
	}
	renewed := s.life.term(bounds, now).deadline
	e.Extend(renewed)
	return renewed >= deadline // or the lifetime has been shortened, which needs a new timer
}

// miss counts a miss, if that is all there is to do.
func (c *engine) miss(s *setup, use usage) bool {
	if use&useLoad != 0 && (s.readThrough || c.keys.flights.Load() != 0) || c.setup.Load() != s {
		return false
	}
	c.stats.lookup(false, 0)
	return true
}

// missed goes on from a byte store that has no such key, or has failed.
func (c *engine) missed(ctx context.Context, s *setup, key any, use usage, failure error) (any, bool, error) {
	if err := c.readError(ctx, s, failure); err != nil {
		return nil, false, err
	}
	c.stats.lookup(false, 0)
	var a answer
	if use&useLoad == 0 {
		return nil, false, nil
	}
	err := c.load(ctx, s, store.Key{Key: key, Hash: c.hash(key)}, s.missSource(), &a)
	return a.value, a.ok, err
}

// quickPut is Put while nothing else is in progress on the key, and reports
// whether that was so.
func (c *Cache[K, V]) quickPut(ctx context.Context, s *setup, key K, value V) bool {
	if c.e.hub.Active() || c.e.changes.watched() || !c.isKey(key) {
		return false
	}
	hash, now := maphash.Comparable(c.e.seed, key), s.clock.Now()
	deadline := clock.After(now, s.putLifetime)
	if e := store.Find[K, V](s.puts, hash, key); e != nil {
		if w, ok := c.e.lock(s, hash, e, now, deadline); ok {
			store.Finish[K](s.puts, w, value, deadline)
			c.e.stats.put()
			return true
		}
	}

	old, done := c.e.insert(s, hash, store.NewEntry(hash, key, value), now, deadline)
	switch {
	case !done:
		return false
	case old == nil:
	case !store.SameKey[K, V](old, key):
		s.puts.Displaced(old)
	case old.Deadline() <= now:
		c.e.stats.add(countExpirations, 1)
	}
	c.e.stats.put()
	c.e.announceDrops(ctx) // for a listener that came meanwhile
	return true
}

// lock starts to overwrite e. It looks for an owner or a new setup after taking
// the entry's lock, and those read the entry after making themselves known, so
// one side always sees the other. An owner that has come and gone has replaced e,
// which is why that is checked last.
func (c *engine) lock(s *setup, hash uint64, e *store.Entry, now, deadline int64) (store.Overwrite, bool) {
	w, ok := s.puts.Lock(e, now, deadline, s.clock.Coarse())
	if ok && (c.keys.stripe(hash).used.Load() != 0 || c.setup.Load() != s || e.Left()) {
		w.Abort()
		return w, false
	}
	return w, ok
}

func (c *engine) insert(s *setup, hash uint64, e *store.Entry, now, deadline int64) (replaced *store.Entry, done bool) {
	pass, open := c.stack.TryEnter()
	if !open {
		return nil, false
	}
	stripe := c.keys.stripe(hash)
	stripe.quick.Lock()
	defer func() {
		stripe.quick.Unlock()
		pass.Leave()
	}()
	if c.setup.Load() != s || !stripe.idle(hash) {
		return nil, false
	}
	return s.puts.Put(e, now, deadline), true
}

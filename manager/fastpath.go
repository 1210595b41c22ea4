package manager

import (
	"context"
	"hash/maphash"
	"slices"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/loading"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/store"
)

// The fast paths are a lookup, and a put in which no user code takes part. They
// box nothing. Each either does all that the engine would, or nothing; a test holds the
// two equal.

// read is Get and Peek.
func (c *Cache[K, V]) read(ctx context.Context, key K, how reading) (value V, ok bool, err error) {
	switch s := c.e.setup.Load(); {
	case ctx == nil || c.e.x.Stack.Hiding():
	case s.Hits != nil:
		hash := maphash.Comparable(c.e.seed, key)
		seen, found := store.Fetch[K, V](s.Hits, hash, key)
		if seen.Entry != nil && s.serves(seen, how) {
			if s.counts {
				c.e.x.Stats.Hit()
			}
			return found, true, nil
		}
		// Absence means nothing in a near tier, or in a store that has been replaced.
		if seen.Entry == nil && s.ops.LastTier == 0 && c.check(key) == nil && c.e.setup.Load() == s {
			return c.missed(ctx, s, key, hash, how)
		}
	case s.Bytes && c.check(key) == nil && (!s.watchful || !s.Advisor.Watches(c.hash(key))):
		data, outcome, err := c.e.x.Stack.Hit(ctx, c.keyCodec.Encode(key))
		if outcome == store.Hit && c.decode(data, &value) {
			c.e.x.Stats.Lookup(true, 0)
			return value, true, nil
		}
		if outcome == store.Miss || err != nil {
			if err := c.e.x.ReadError(ctx, err); err != nil {
				return value, false, err
			}
			return c.missed(ctx, s, key, c.hash(key), how)
		}
	}
	return unboxAnswer[V](c.e.read(ctx, c.key(key), how, exec.Peek))
}

// serves applies afterAccess to an entry that has been read, and reports whether it is
// live and that is all there is to do.
func (s *setup) serves(seen store.Sighting, how reading) bool {
	if s.watchful {
		return s.watches(seen, how)
	}
	return seen.Deadline == clock.Never || s.ops.Clock.Now() < seen.Deadline // live, which is too large to be inlined
}

// watches is serves where a hit has consequences.
func (s *setup) watches(seen store.Sighting, how reading) bool {
	if s.ages && !s.renews(seen, how) || !s.ages && !s.live(seen) {
		return false
	}
	if s.Advisor != nil && seen.Entry.Watches(s.Advisor) {
		s.Hits.NoteHit(s.Advisor, seen.Entry)
	}
	return true
}

func (s *setup) live(seen store.Sighting) bool {
	return seen.Deadline == clock.Never || s.ops.Clock.Now() < seen.Deadline
}

func (s *setup) renews(seen store.Sighting, how reading) bool {
	now := s.ops.Clock.Now()
	if seen.Deadline <= now || how == getting && s.ops.Aged(seen.Written, now) {
		return false
	}
	if !s.ops.Life.HeedsReads() || s.ops.LastTier != 0 { // a copy is not renewed
		return true
	}
	renewed := s.ops.Life.Idle(s.Hits.Bounds(seen.Entry), seen.Written, now)
	s.Hits.RenewIdle(seen.Entry, seen.Written, renewed)
	return renewed >= seen.Deadline // or the lifetime has been shortened, which needs a new timer
}

// present is the lookup of a conditional write that a value would make needless. It counts
// only a hit, is no access, and gives up if anything is in progress on the key.
func (c *Cache[K, V]) present(ctx context.Context, key K) (value V, ok bool) {
	s := c.e.setup.Load()
	if s.Hits == nil || s.ops.LastTier != 0 || s.Advisor != nil || ctx == nil || c.e.x.Stack.Hiding() {
		return value, false
	}
	hash := maphash.Comparable(c.e.seed, key)
	c.e.x.Expect(hash)
	seen, found := store.Fetch[K, V](s.Hits, hash, key)
	if seen.Entry == nil || !s.live(seen) || !c.e.x.Quiet(hash) {
		return value, false
	}
	c.e.x.Stats.Lookup(true, 0)
	return found, true
}

// missed goes on from a lookup that has found nothing.
func (c *Cache[K, V]) missed(ctx context.Context, s *setup, key K, hash uint64, how reading) (value V, ok bool, err error) {
	if c.e.x.Stats.Lookup(false, 0); s.Advisor != nil {
		s.Advisor.Miss(hash)
	}
	if how == peeking || !s.loads.ReadThrough && !c.e.x.EverClaimed() { // there is no load to start, or to join
		return value, false, nil
	}
	return unboxAnswer[V](c.e.loader.Miss(ctx, c.box(s, key, hash), s.loads.MissSource()))
}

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

// readAll is GetAll and its kin. src is nil for PeekAll.
func (c *Cache[K, V]) readAll(ctx context.Context, keys []K, how reading, src *loading.Source) (map[K]V, error) {
	s, values := c.e.setup.Load(), make(map[K]V, len(keys))
	var rest keyArgs
	if s.Hits == nil || ctx == nil || c.e.x.Stack.Hiding() || slices.ContainsFunc(keys, func(key K) bool { return c.check(key) != nil }) {
		rest = c.keys(keys)
	} else {
		for i, key := range keys {
			hash := maphash.Comparable(c.e.seed, key)
			if seen, value := store.Fetch[K, V](s.Hits, hash, key); seen.Entry != nil && s.serves(seen, how) {
				values[key] = value
			} else {
				rest.keys = append(slices.Grow(rest.keys, len(keys)-i), c.box(s, key, hash))
			}
		}
		// A key that comes twice can have been a hit once.
		rest.keys = slices.DeleteFunc(store.Distinct(rest.keys), func(k store.Key) bool {
			_, hit := values[store.Unbox[K](k.Key)]
			return hit
		})
		c.e.x.Stats.Add(stats.Hits, uint64(len(values)))
	}

	out, err := c.e.readAll(ctx, rest, src, gather(values))
	switch {
	case err != nil:
		return nil, err
	case out.Failed != nil:
		rest = c.keys(keys) // the error names the hits too
	}
	return values, c.e.errorOf(rest.keys, out)
}

// put is Put and PutWithTTL.
func (c *Cache[K, V]) put(ctx context.Context, key K, value V, ttl time.Duration) error {
	s := c.e.setup.Load()
	if s.Puts == nil || ctx == nil || !c.e.x.Unwatched() || c.check(key) != nil {
		return c.e.put(ctx, c.key(key), value, ttl)
	}
	hash := maphash.Comparable(c.e.seed, key)
	e := store.Find[K, V](s.Puts, hash, key)
	if e == nil {
		c.e.x.Expect(hash)
		e = store.NewEntry(hash, key, value)
		if c.e.insert(ctx, s, e, ttl) {
			return nil
		}
	} else if w, deadline, ok := c.e.lock(s, hash, e, ttl); ok {
		store.Finish[K](s.Puts, w, value, deadline)
		c.e.x.Stats.Add(stats.Puts, 1)
		return nil
	}
	return c.e.put(ctx, keyArg{key: s.Puts.KeyOf(e)}, value, ttl)
}

// term returns the time, and the deadline of a value that is put now.
func (s *setup) term(ttl time.Duration) (now, deadline int64) {
	if ttl == byPolicy {
		ttl = s.ops.Life.AfterWrite
	}
	now = s.ops.Clock.Now()
	return now, clock.After(now, ttl)
}

func (c *engine) insert(ctx context.Context, s *setup, e *store.Entry, ttl time.Duration) bool {
	now, deadline := s.term(ttl)
	return deadline > now && c.x.Insert(ctx, s.Puts.KeyOf(e), func() bool {
		return c.setup.Load() == s && c.x.Stack.Insert(s.Puts, e, now, deadline)
	})
}

// lock starts to overwrite e, if nobody else has to know. It looks for an owner, a claim
// or a new setup after taking the entry's lock, and those read the entry after making
// themselves known, so one side always sees the other. An owner that has come and gone may
// have replaced e, which is why that is checked last.
func (c *engine) lock(s *setup, hash uint64, e *store.Entry, ttl time.Duration) (w store.Overwrite, deadline int64, ok bool) {
	now, deadline := s.term(ttl)
	if w, ok = s.Puts.Lock(e, now, deadline); ok && (!c.x.Quiet(hash) || c.x.Stack.Hiding() || c.setup.Load() != s || e.Left()) {
		w.Abort()
		ok = false
	}
	return w, deadline, ok
}

package bigcache

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/allegro/bigcache/v3"

	"github.com/larder-cache/larder/spi"
)

const (
	maxEntryBytes = 256 << 20

	// noStamp is the oldest stamp of a segment that has nothing to evict.
	noStamp = math.MaxUint64
)

// A store spreads its keys over segments, and holds their sum to the limit.
type store struct {
	hasher   hasher
	shift    uint // from a hash to its segment
	segments []segment
	limit    uint64
	onEvict  func(key string, value []byte)

	// oldest holds, for each segment, the stamp of its next victim.
	oldest []atomic.Uint64

	_      [64]byte // keeps what writers change off the readers' cache line
	clock  atomic.Uint64
	weight atomic.Uint64
	count  atomic.Int64
}

var (
	_ spi.ByteStore   = (*store)(nil)
	_ spi.SizeLimiter = (*store)(nil)
	_ spi.Unwrapper   = (*store)(nil)
)

func newStore(cfg spi.Config, h hasher) *store {
	bits := segmentBits(cfg)
	s := &store{
		hasher:   h,
		shift:    uint(64 - bits),
		segments: make([]segment, 1<<bits),
		oldest:   make([]atomic.Uint64, 1<<bits),
		limit:    uint64(cfg.Limit),
		onEvict:  cfg.OnEvict,
	}
	for i := range s.segments {
		s.segments[i].hasher = &s.hasher
		s.oldest[i].Store(noStamp)
	}
	return s
}

func (s *store) Get(_ context.Context, key string) ([]byte, error) {
	library := s.segments[s.hasher.sum(key)>>s.shift].library.Load()
	if library == nil || len(key) > spi.MaxKeyBytes {
		return nil, nil
	}
	value, err := library.Get(key)
	if err != nil && !errors.Is(err, bigcache.ErrEntryNotFound) {
		return nil, fmt.Errorf("bigcache: %w", err)
	}
	return value, nil
}

func (s *store) Set(_ context.Context, key string, item spi.Item) error {
	r := record{hash: s.hasher.sum(key), check: s.hasher.check(key)}
	switch size := int64(len(key)) + int64(len(item.Value)); {
	case len(key) > spi.MaxKeyBytes: // bigcache would accept it, and corrupt its shard
		return fmt.Errorf("bigcache: the key takes %d bytes, and the limit is %d", len(key), spi.MaxKeyBytes)
	case size > maxEntryBytes:
		return fmt.Errorf("bigcache: the entry takes %d bytes, and the limit is %d", size, maxEntryBytes)
	case s.limit == 0: // with no weights, nothing is evicted
	case item.Weight < 0 || uint64(item.Weight) > s.limit:
		return fmt.Errorf("bigcache: the weight %d is not from 0 to the limit, %d", item.Weight, s.limit)
	default:
		r.weight = uint64(item.Weight)
	}
	if err := s.put(r, key, item.Value); err != nil {
		return fmt.Errorf("bigcache: %w", err)
	}
	for s.weight.Load() > s.limit {
		s.evictFrom(s.oldestSegment())
	}
	return nil
}

func (s *store) put(r record, key string, value []byte) error {
	i := int(r.hash >> s.shift)
	g := s.lock(i)
	defer s.unlock(i)

	r.size = footprint(key, value)
	if err := g.reserveLocked(int64(r.size)); err != nil {
		return err
	}
	old := g.index.find(r.hash)
	if old != nil && old.check != r.check {
		// Bigcache holds one key per hash, and would drop the other silently.
		s.weight.Add(-old.weight)
		s.evictLocked(g, old)
		old = nil
	}
	if err := g.library.Load().Set(key, value); err != nil {
		return err // it fails only at a size cap, and there is none
	}
	added := r.weight
	if old == nil {
		s.count.Add(1)
	} else {
		added -= old.weight
		g.index.kill(old)
	}
	r.stamp = s.clock.Add(1)
	g.index.add(r)
	s.publish(i) // first, so that whoever sees the weight finds a victim
	s.weight.Add(added)
	return nil
}

func (s *store) oldestSegment() (oldest int) {
	least := uint64(noStamp)
	for i := range s.oldest {
		if stamp := s.oldest[i].Load(); stamp < least {
			oldest, least = i, stamp
		}
	}
	return oldest
}

// evictFrom evicts a segment's oldest entry if the store is still over its
// limit. Taking the weight off in one step with that test keeps two writers
// from both evicting for the same excess.
func (s *store) evictFrom(i int) {
	g := s.lock(i)
	defer s.unlock(i)
	victim := g.index.oldest()
	for victim != nil {
		weight := s.weight.Load()
		if weight <= s.limit {
			return
		}
		if s.weight.CompareAndSwap(weight, weight-victim.weight) {
			s.evictLocked(g, victim)
			return
		}
	}
}

// evictLocked reports under the segment's lock, and so before any later write
// of the key. The caller has taken the weight off.
func (s *store) evictLocked(g *segment, r *record) {
	key, value := g.takeLocked(r)
	s.count.Add(-1)
	if s.onEvict != nil {
		s.onEvict(key, value)
	}
}

func (s *store) Delete(_ context.Context, key string) error {
	hash := s.hasher.sum(key)
	i := int(hash >> s.shift)
	g := s.lock(i)
	defer s.unlock(i)
	if r := g.index.find(hash); r != nil && r.check == s.hasher.check(key) {
		s.weight.Add(-r.weight)
		s.count.Add(-1)
		g.takeLocked(r)
	}
	return nil
}

func (s *store) lock(i int) *segment {
	s.segments[i].mu.Lock()
	return &s.segments[i]
}

// unlock ends a change of a segment, and gives back the space that it freed.
func (s *store) unlock(i int) {
	g := &s.segments[i]
	defer g.mu.Unlock()
	s.publish(i)
	g.shrinkLocked()
}

// publish updates oldest for a segment whose lock is held.
func (s *store) publish(i int) {
	stamp := uint64(noStamp)
	if r := s.segments[i].index.oldest(); r != nil {
		stamp = r.stamp
	}
	if s.oldest[i].Load() != stamp {
		s.oldest[i].Store(stamp)
	}
}

// Range takes no lock. An instance that is replaced meanwhile stays as it was.
func (s *store) Range(_ context.Context, yield func(key string, value []byte) bool) error {
	for i := range s.segments {
		if more, err := each(s.segments[i].library.Load(), yield); err != nil {
			return fmt.Errorf("bigcache: %w", err)
		} else if !more {
			break
		}
	}
	return nil
}

func (s *store) Len(context.Context) (int, error) { return int(s.count.Load()), nil }

// Clear drops the instances, since bigcache's Reset keeps their memory.
func (s *store) Clear(context.Context) error {
	for i := range s.segments {
		g := s.lock(i)
		for _, r := range g.index.records {
			if r.live() {
				s.weight.Add(-r.weight)
				s.count.Add(-1)
			}
		}
		g.dropLocked()
		s.unlock(i)
	}
	return nil
}

// Close has no use for bigcache's Close, which only stops a sweeper that these
// instances do not run.
func (s *store) Close() error { return s.Clear(context.Background()) }

func (s *store) MaxEntryBytes() int64 { return maxEntryBytes }

func (s *store) Unwrap() any {
	var all []*bigcache.BigCache
	for i := range s.segments {
		if library := s.segments[i].library.Load(); library != nil {
			all = append(all, library)
		}
	}
	return all
}

// Weight implements [spi.WeightReporter].
func (s *store) Weight() int64 { return int64(s.weight.Load()) }

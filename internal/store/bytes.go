package store

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/deadlines"
	"github.com/larder-cache/larder/spi"
)

// localBytes is the leaf over an [spi.ByteStore] that only this process uses.
//
// Deadlines are kept twice: in the envelope, and in an index that has no
// pointer per entry. A read that renews an entry changes only the index, since
// rewriting the value would wear out a store that appends.
type localBytes struct {
	encoded
	shards  atomic.Pointer[[timerShards]indexShard] // nil until an entry has a deadline
	renewed atomic.Bool                             // the index has deadlines that envelopes lack
	alarm   alarm
	members *members // nil without tags
}

type indexShard struct {
	mu    sync.Mutex
	index deadlines.Index

	// strays counts evictions of entries that were not yet in the index.
	strays atomic.Uint32
}

func newLocalBytes(b *leafBase, cfg *spi.Config) *localBytes {
	l := &localBytes{encoded: encoded{leafBase: b}}
	if cfg.OnEvict = l.evicted; b.Tagged() {
		l.members = new(members)
		l.members.reset()
	}
	return l
}

// resume is attach, and indexes what a persistent store holds already. If that cannot be
// listed, an expired entry from before is freed only when it is read or evicted.
func (l *localBytes) resume(ctx context.Context) error {
	if err := l.attach(); err != nil || l.listable() != nil {
		return err
	}
	var untagged []Key
	err := l.scan(ctx, func(key Key, r *Record, _ int) {
		name := l.keyCodec.Encode(key.Key)
		if r.Present && r.Deadline != clock.Never {
			l.enable()
			l.shard(key.Hash).put(key.Hash, name, r.ID.stamp, r.Deadline, l.now())
		}
		if r.Present {
			_ = l.members.replace(name, r, func() error { return nil })
		} else if l.Tagged() && !l.env.StandIn { // it is a miss, and must not count
			untagged = append(untagged, key)
		}
	})
	for i := 0; i < len(untagged) && err == nil; i++ {
		err = l.set(ctx, untagged[i], nil, l.now())
	}
	return err
}

func (l *localBytes) enable() {
	if l.shards.Load() == nil {
		l.shards.CompareAndSwap(nil, new([timerShards]indexShard))
	}
}

// shard returns nil while there is no index.
func (l *localBytes) shard(hash uint64) *indexShard {
	if shards := l.shards.Load(); shards != nil {
		return &shards[hash%timerShards]
	}
	return nil
}

func (s *indexShard) put(hash uint64, name string, stamp uint32, deadline, now int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if deadline == clock.Never {
		s.index.Delete(hash)
	} else {
		s.index.Put(hash, name, stamp, deadline, now)
	}
}

// deadline returns the deadline of the version of a key that has this stamp.
func (s *indexShard) deadline(hash uint64, stamp uint32, remove bool) (int64, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	indexed, deadline, ok := s.index.Get(hash)
	if !ok || indexed != stamp {
		if remove {
			s.strays.Add(1)
		}
		return 0, false
	}
	if remove {
		s.index.Delete(hash)
	}
	return deadline, true
}

func (l *localBytes) evicted(name string, envelope []byte) {
	var r Record
	l.parse(&r, envelope)
	key, ok := l.keyOf(name)
	if !ok || !r.Present {
		return
	}
	l.members.evicted(name, r.ID.stamp)
	if s := l.shard(key.Hash); s != nil && r.Deadline != clock.Never {
		if deadline, ok := s.deadline(key.Hash, r.ID.stamp, true); ok {
			r.Deadline = deadline
		}
	}
	r.private = false // a store that kept our slice hands the same one back
	l.dropped(key, r)
}

func (l *localBytes) get(ctx context.Context, key Key) (r Record, _ error) {
	name, w := l.keyCodec.Encode(key.Key), l.watchTags()
	for before := (ID{}); ; before, r = r.ID, (Record{}) {
		envelope, err := l.bytes.Get(ctx, name)
		if err != nil {
			return r, err
		}
		l.parse(&r, envelope)
		if l.renew(key, &r) || r.ID == before {
			l.hideTagged(w, &r)
			return r, nil
		}
	}
}

// renew gives r the deadline that reads have earned it. It reports false if r
// looks expired and the index has lost track of it, which can mean that it was
// replaced a moment ago, and is worth reading again.
func (l *localBytes) renew(key Key, r *Record) bool {
	if !l.renewed.Load() || !r.Present || r.Deadline == clock.Never {
		return true
	}
	deadline, ok := l.shard(key.Hash).deadline(key.Hash, r.ID.stamp, false)
	if ok {
		r.Deadline = deadline
	}
	return ok || l.now() < r.Deadline
}

func (l *localBytes) getMany(ctx context.Context, keys []Key) ([]Record, bool, error) {
	if l.renewed.Load() {
		return nil, false, nil
	}
	return l.fetchMany(ctx, keys)
}

func (l *localBytes) set(ctx context.Context, key Key, r *Record, now int64) error {
	name := l.keyCodec.Encode(key.Key)
	return l.members.replace(name, r, func() error { return l.write(ctx, key, name, r, now) })
}

func (l *localBytes) write(ctx context.Context, key Key, name string, r *Record, now int64) error {
	if r == nil {
		err := l.bytes.Delete(ctx, name)
		if s := l.shard(key.Hash); s != nil && err == nil {
			s.put(key.Hash, name, 0, clock.Never, now)
		}
		return err
	}

	if r.Deadline != clock.Never {
		l.enable()
	}
	item, s := spi.Item{Value: r.envelope, Weight: r.Weight}, l.shard(key.Hash)
	if s == nil {
		return l.bytes.Set(ctx, name, item)
	}
	strays := s.strays.Load()
	if err := l.bytes.Set(ctx, name, item); err != nil {
		return err
	}
	s.put(key.Hash, name, r.ID.stamp, r.Deadline, now)
	l.alarm.note(r.Deadline)
	if s.strays.Load() != strays { // the entry may be gone already, and its timer would linger
		if envelope, err := l.bytes.Get(ctx, name); err == nil && envelope == nil {
			s.put(key.Hash, name, 0, clock.Never, now)
		}
	}
	return nil
}

func (l *localBytes) touch(ctx context.Context, key Key, old Record, deadline, now int64) error {
	if l.spec.Backend.Traits.Unlisted && old.Deadline != clock.Never {
		if err := l.adopt(ctx, key, &old, now); err != nil {
			return err
		}
	}
	s := l.shard(key.Hash)
	if s == nil {
		return nil
	}
	if !l.renewed.Load() {
		l.renewed.Store(true)
	}
	name := l.keyCodec.Encode(key.Key)

	s.mu.Lock()
	defer s.mu.Unlock()
	if stamp, was, ok := s.index.Get(key.Hash); ok && stamp == old.ID.stamp && deadline > was {
		s.index.Put(key.Hash, name, stamp, deadline, now)
	}
	return nil
}

// adopt puts r in the index if that lacks it, as it lacks what an unlisted store has from an
// earlier run. Otherwise no read could renew such an entry.
func (l *localBytes) adopt(ctx context.Context, key Key, r *Record, now int64) error {
	l.enable()
	name, s := l.keyCodec.Encode(key.Key), l.shard(key.Hash)
	s.mu.Lock()
	_, _, indexed := s.index.Get(key.Hash)
	if !indexed {
		s.index.Put(key.Hash, name, r.ID.stamp, r.Deadline, now)
	}
	s.mu.Unlock()
	if indexed {
		return nil
	}
	l.alarm.note(r.Deadline)

	// The reader does not own the key, so the entry may have gone, and its timer would linger.
	var has Record
	envelope, err := l.bytes.Get(ctx, name)
	if l.parse(&has, envelope); err != nil || has.ID != r.ID {
		s.deadline(key.Hash, r.ID.stamp, true)
	}
	return err
}

// each calls f with every shard and the number of its expired entries, until
// it returns false.
func (l *localBytes) each(f func(s *indexShard, overdue int) bool) {
	shards := l.shards.Load()
	if shards == nil {
		return
	}
	for i := range shards {
		s := &shards[i]
		overdue := advance(&s.mu, func() (int, bool) {
			done := s.index.Advance(l.now(), sweepBatch)
			return s.index.OverdueLen(), done
		})
		if !f(s, overdue) {
			return
		}
	}
}

func (l *localBytes) list(ctx context.Context, yield func(Listed)) error {
	return l.scan(ctx, func(key Key, _ *Record, _ int) { yield(Listed{Key: key}) })
}

func (l *localBytes) count(ctx context.Context, now int64) (live, overdue int, err error) {
	if l.spec.Backend.Traits.SilentEvictions { // the index can hold entries that are gone
		live, err = l.countByRange(ctx, now)
		return live, 0, err
	}
	l.each(func(_ *indexShard, n int) bool {
		overdue += n
		return true
	})
	n, err := l.bytes.Len(ctx)
	return max(n-overdue, 0), overdue, err
}

func (l *localBytes) countByRange(ctx context.Context, now int64) (int, error) {
	live := map[uint64]struct{}{}
	err := l.scan(ctx, func(key Key, r *Record, _ int) {
		if l.renew(key, r) && r.Live(now) {
			live[key.Hash] = struct{}{}
		}
	})
	return len(live), err
}

func (l *localBytes) due(yield func([]Key) (int, bool)) {
	defer l.resetAlarm()
	l.each(func(s *indexShard, overdue int) bool {
		return drain(overdue, func(skip int) (keys []Key) {
			s.mu.Lock()
			names := s.index.Overdue(skip, sweepBatch)
			s.mu.Unlock()
			for _, name := range names {
				if key, ok := l.keyOf(name); ok {
					keys = append(keys, key)
				}
			}
			return keys
		}, yield)
	})
}

func (l *localBytes) clear(ctx context.Context) error {
	if err := l.bytes.Clear(ctx); err != nil {
		return err
	}
	l.members.reset()
	if shards := l.shards.Load(); shards != nil {
		for i := range shards {
			shards[i].mu.Lock()
			shards[i].index.Reset()
			shards[i].mu.Unlock()
		}
	}
	return nil
}

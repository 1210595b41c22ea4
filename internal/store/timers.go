package store

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/wheel"
)

const (
	// timerShards is how many locks the timers of a leaf are spread over.
	timerShards = 16

	// sweepBatch is the most timers that are handled under one hold of a lock.
	sweepBatch = 256

	// unfiled is the place of an entry that has left its store. An eviction
	// can be reported before the entry's timer is filed.
	unfiled = math.MaxUint32
)

// timers finds the entries of an object store whose time has come.
type timers struct {
	shards atomic.Pointer[[timerShards]timerShard] // nil until an entry has a deadline
	alarm  alarm
}

type timerShard struct {
	mu sync.Mutex // also guards head.Reserved of the shard's entries

	// The place of the entry that left last is kept for the next to come, which
	// spares a full cache the wheel's bookkeeping for both. It holds nil, so it
	// is closed before the wheel may look at its items or move them.
	gap         wheel.Pos
	gapDeadline int64

	wheel wheel.Wheel[*Entry]
	_     [32]byte
}

func (*timerShard) Deadline(e *Entry) int64     { return e.Deadline() }
func (*timerShard) Moved(e *Entry, p wheel.Pos) { e.head.Reserved = p }

// shardOf goes by the top of the hash, as the native store does. An entry and
// the one that it evicts then have their timers in the same cache lines.
func shardOf(e *Entry) uint64 { return e.head.Hash / (math.MaxUint64/timerShards + 1) }

func (t *timers) enable() {
	if t.shards.Load() == nil {
		t.shards.CompareAndSwap(nil, new([timerShards]timerShard))
	}
}

// replace files e in place of old, which can be nil.
func (t *timers) replace(old, e *Entry, now int64) {
	shards := t.shards.Load()
	if shards == nil {
		return
	}
	s := &shards[shardOf(e)]
	s.mu.Lock()
	defer s.mu.Unlock()

	deadline := e.Deadline()
	wanted := deadline != clock.Never && e.head.Reserved != unfiled
	if old != nil {
		if place := old.head.Reserved; wanted && filed(place) && deadline >= old.Deadline() {
			// The timer goes off early, and is then filed again.
			s.wheel.Replace(place, e)
			e.head.Reserved, old.head.Reserved = place, unfiled
			return
		}
		s.removeLocked(old)
	}
	switch {
	case !wanted:
	case s.gap != 0 && deadline >= s.gapDeadline: // early too
		s.wheel.Replace(s.gap, e)
		e.head.Reserved, s.gap = s.gap, 0
	default:
		e.head.Reserved = s.wheel.Add(s, e, deadline, now)
		t.alarm.note(deadline)
	}
}

// bringForward gives e an earlier deadline, and files its timer anew. The two
// change under one lock, since no timer may be filed for later than its deadline.
func (t *timers) bringForward(e *Entry, deadline, now int64) {
	t.enable()
	s := &t.shards.Load()[shardOf(e)]
	s.mu.Lock()
	defer s.mu.Unlock()

	// Readers may be extending it, and an eviction may be marking it.
	for was := e.deadline.Load(); !e.deadline.CompareAndSwap(was, deadline|was&leftBit); {
		was = e.deadline.Load()
	}
	if !e.Left() {
		s.closeGapLocked() // which can move e
		s.wheel.Remove(s, e.head.Reserved)
		e.head.Reserved = s.wheel.Add(s, e, deadline, now)
		t.alarm.note(deadline)
	}
}

func (t *timers) remove(e *Entry) {
	if shards := t.shards.Load(); shards != nil {
		s := &shards[shardOf(e)]
		s.mu.Lock()
		defer s.mu.Unlock()
		s.removeLocked(e)
	}
}

func (s *timerShard) removeLocked(e *Entry) {
	if filed(e.head.Reserved) {
		s.closeGapLocked() // which can move e
		if place := e.head.Reserved; wheel.IsOverdue(place) {
			s.wheel.Remove(s, place)
		} else {
			s.wheel.Replace(place, nil)
			s.gap, s.gapDeadline = place, e.Deadline()
		}
	}
	e.head.Reserved = unfiled
}

func (s *timerShard) closeGapLocked() {
	s.wheel.Remove(s, s.gap)
	s.gap = 0
}

func filed(place wheel.Pos) bool { return place != 0 && place != unfiled }

// each calls f for every shard until it returns false.
func (t *timers) each(f func(*timerShard) bool) {
	if shards := t.shards.Load(); shards != nil {
		for i := range shards {
			if !f(&shards[i]) {
				return
			}
		}
	}
}

// overdue returns how many entries have expired by now.
func (t *timers) overdue(now func() int64) (n int) {
	t.each(func(s *timerShard) bool {
		n += advance(&s.mu, func() (int, bool) { return s.advanceLocked(now()) })
		return true
	})
	return n
}

func (s *timerShard) advanceLocked(now int64) (overdue int, done bool) {
	s.closeGapLocked()
	done = s.wheel.Advance(s, now, sweepBatch)
	return len(s.wheel.Overdue()), done
}

func (t *timers) due(now func() int64, keyOf func(*Entry) Key, yield func([]Key) (int, bool)) {
	defer t.resetAlarm()
	t.each(func(s *timerShard) bool {
		overdue := advance(&s.mu, func() (int, bool) { return s.advanceLocked(now()) })
		return drain(overdue, func(skip int) []Key { return s.batch(skip, keyOf) }, yield)
	})
}

// batch returns the keys of overdue entries, passing over skip of them. It
// takes them from the end, so that removing them does not reorder the rest.
func (s *timerShard) batch(skip int, keyOf func(*Entry) Key) []Key {
	s.mu.Lock()
	defer s.mu.Unlock()

	overdue := s.wheel.Overdue()
	end := max(len(overdue)-skip, 0)
	keys := make([]Key, 0, min(end, sweepBatch))
	for i := end - 1; i >= 0 && len(keys) < sweepBatch; i-- {
		keys = append(keys, keyOf(overdue[i]))
	}
	return keys
}

func (t *timers) reset() {
	t.each(func(s *timerShard) bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.wheel.Reset()
		s.gap = 0
		return true
	})
}

// advance calls step under mu until it is done, letting others in between, and
// returns its last count. step reads the clock itself: callers that each brought
// their own time would undo each other's work.
func advance(mu *sync.Mutex, step func() (overdue int, done bool)) int {
	locked := func() (int, bool) {
		mu.Lock()
		defer mu.Unlock()
		return step()
	}
	for {
		if overdue, done := locked(); done {
			return overdue
		}
	}
}

// drain yields the overdue keys of a shard in batches. yield answers how many
// of a batch it has left in place, and whether to go on. The work is bounded by
// the count at the start, whatever is filed meanwhile.
func drain(overdue int, batch func(skip int) []Key, yield func([]Key) (int, bool)) bool {
	for skip := 0; overdue > 0; {
		keys := batch(skip)
		if len(keys) == 0 {
			break
		}
		remaining, more := yield(keys)
		if !more {
			return false
		}
		skip += remaining
		overdue -= len(keys)
	}
	return true
}

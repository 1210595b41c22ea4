package store

import (
	"context"
	"math"
	"math/bits"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/spi"
)

// A value can be out of date while it cannot be removed, because its store is away or its key
// is held. Its removal is then pending. The value is hidden from this process meanwhile, until
// a transaction that has begun since changes the key.

const (
	// These bound the pending removals: their number, and the bytes of their encoded keys.
	maxPending      = 100_000
	maxPendingBytes = 16 << 20

	// maxSkew is how far ahead of this process's clock another's time of writing is believed.
	maxSkew = time.Second
)

// A Reason says why a removal is pending. Of two for one key, the later constant holds.
type Reason uint8

// The reasons.
const (
	Retracted   Reason = iota // write-behind has given up the change that was made at the removal's time
	Invalidated               // the user has said so
	Announced                 // the store has failed a write, and listeners have heard that the old value has gone
)

// A serial is a place in the order of the removals that have become pending.
type serial uint64

type removal struct {
	key    Key
	size   int
	serial serial
	why    Reason
	asOf   int64 // what was put later is not to go
}

type pendingRemovals struct {
	count atomic.Int64  // of keys, and one for all
	last  atomic.Uint64 // a serial; changed under mu

	mu    sync.Mutex
	keys  map[uint64]removal
	bytes int
	all   serial // if not zero, every key is pending, for lack of room

	lost   int // removals that have found no room since the last Clear
	lostAt serial
}

func (p *pendingRemovals) any() bool   { return p.count.Load() != 0 }
func (p *pendingRemovals) now() serial { return serial(p.last.Load()) }

// find returns the removal of a key, which is zero if none is pending.
func (p *pendingRemovals) find(hash uint64) removal {
	if !p.any() {
		return removal{}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.all != 0 {
		return removal{serial: p.all, why: Announced, asOf: math.MaxInt64}
	}
	return p.keys[hash]
}

func (p *pendingRemovals) add(r removal, mayClear bool) (kept bool) {
	p.mu.Lock()
	defer p.unlock()
	r.serial = serial(p.last.Add(1))
	was, known := p.keys[r.key.Hash]
	switch room := known || len(p.keys) < maxPending && p.bytes+r.size <= maxPendingBytes; {
	case p.all != 0 || !room && mayClear:
		p.all, p.keys, p.bytes = r.serial, nil, 0
		return true
	case !room:
		p.lost, p.lostAt = p.lost+1, r.serial
		return false
	case p.keys == nil:
		p.keys = map[uint64]removal{}
	}
	r.asOf, r.why = max(r.asOf, was.asOf), max(r.why, was.why)
	p.keys[r.key.Hash], p.bytes = r, p.bytes+r.size-was.size
	return true
}

// settle forgets the removal of a key that has been changed by a transaction from since, to
// have next, which can be nil. A retraction is also settled by a later change that was already
// under way, such as one that was waiting for room in the queue.
func (p *pendingRemovals) settle(hash uint64, since serial, next *Record) {
	if !p.any() {
		return
	}
	p.mu.Lock()
	defer p.unlock()
	if r := p.keys[hash]; r.why == Retracted && next != nil && next.Age != AnyAge && next.Written > r.asOf {
		since = r.serial
	}
	p.settleLocked(hash, since)
}

// settleAll is settle for a Clear.
func (p *pendingRemovals) settleAll(since serial) {
	p.mu.Lock()
	defer p.unlock()
	for hash := range p.keys {
		p.settleLocked(hash, since)
	}
	if p.all <= since {
		p.all = 0
	}
	if p.lostAt <= since {
		p.lost = 0
	}
}

func (p *pendingRemovals) settleLocked(hash uint64, since serial) {
	if r, ok := p.keys[hash]; ok && r.serial <= since {
		delete(p.keys, hash)
		p.bytes -= r.size
	}
}

func (p *pendingRemovals) unlock() {
	if len(p.keys) == 0 { // a map never shrinks
		p.keys = nil
	}
	p.count.Store(int64(len(p.keys)) + int64(min(p.all, 1)))
	p.mu.Unlock()
}

// What a loader or a processor gives can be older than its time of writing: as old as the
// reading that it came from. On a shared store, such a value has a stamp that starts with ten
// fixed bits and then six that are its [Age]. They are random in what the first release writes, so
// one such value in a thousand passes for older than it is, and may go needlessly.
const agedMask, agedStamp, ageShift = 0xffc00000, 0xb6400000, 16

// An Age is how much older than its time of writing a value can be: less than 1<<Age nanoseconds.
type Age uint8

// AnyAge is that of a loaded value.
const AnyAge Age = 63

// AgeOf returns the age of a value that has taken that long to make.
func AgeOf(nanos int64) Age { return Age(bits.Len64(uint64(max(nanos, 0)))) }

func newStamp(age Age) uint32 {
	stamp := rand.Uint32()
	switch {
	case age != 0:
		return agedStamp | uint32(age)<<ageShift | stamp&(1<<ageShift-1)
	case stamp&agedMask == agedStamp:
		return ^stamp
	}
	return stamp
}

// origin returns the earliest time at which the value of r, from a shared store, can have been true.
func (r *Record) origin() int64 {
	if r.ID.stamp&agedMask != agedStamp {
		return r.Written
	}
	return r.Written - int64(uint64(1)<<(r.ID.stamp>>ageShift&uint32(AnyAge))-1)
}

func (p removal) ofEveryKey() bool { return p.asOf == math.MaxInt64 }

// covers reports whether the removal is of r, which is the record of its key in l. What
// another process has written wholly later is spared.
func (p removal) covers(l leaf, r *Record) bool {
	_, remote := l.(*shared)
	return p.serial != 0 && (!remote || !r.Present || r.origin() <= p.asOf || r.Written > clock.After(l.base().now(), maxSkew))
}

// hides reports whether r, which is the record of a key in l, is waiting to be removed, or was when
// its reading began: before is what was pending then, and may have been done meanwhile.
func (p *pendingRemovals) hides(l leaf, hash uint64, r *Record, before removal) bool {
	return before.covers(l, r) || p.find(hash).covers(l, r)
}

// RemoveLater hides the value that key had at the time asOf, and makes its removal pending. If
// there is no room for that, with mayClear it does so for every key, and otherwise reports false.
func (s *Stack) RemoveLater(key Key, asOf int64, why Reason, mayClear bool) bool {
	r := removal{key: key.Clone(s.env.Form), why: why, asOf: asOf}
	if s.state.Load().encodesKeys() {
		r.size = s.keyCodec.Size(key.Key)
	}
	return s.pending.add(r, mayClear)
}

// ClearLater is RemoveLater for every key.
func (s *Stack) ClearLater() {
	p := &s.pending
	p.mu.Lock()
	defer p.unlock()
	p.all, p.keys, p.bytes = serial(p.last.Add(1)), nil, 0
}

func (st *state) encodesKeys() bool {
	return st.authority.base().spec.Backend.Traits.Kind != spi.KindObjects
}

// Hiding reports whether any removal is pending, so that no shortcut of [Direct] can be trusted.
func (s *Stack) Hiding() bool { return s.pending.any() }

// Hides reports whether the removal of key is pending.
func (s *Stack) Hides(key Key) bool { return s.pending.find(key.Hash).serial != 0 }

// Pending returns up to that many of the keys and tags whose removal is pending, or else reports
// that the whole store is to be cleared.
func (s *Stack) Pending(most int) (keys []Key, tags []string, all bool) {
	s.pending.mu.Lock()
	defer s.pending.mu.Unlock()
	for _, r := range s.pending.keys {
		if name, ok := r.key.Key.(pendingTag); ok {
			tags = append(tags, string(name))
		} else {
			keys = append(keys, r.key)
		}
		if len(keys)+len(tags) == most {
			break
		}
	}
	return keys, tags, s.pending.all != 0
}

// Removals returns how many removals are pending, where that of every key counts as the bound,
// and how many have found no room.
func (s *Stack) Removals() (pending, lost int) {
	s.pending.mu.Lock()
	defer s.pending.mu.Unlock()
	if pending = len(s.pending.keys); s.pending.all != 0 {
		pending = maxPending
	}
	return pending, s.pending.lost
}

// Delete removes key, which the caller owns, whatever it has.
func (s *Stack) Delete(ctx context.Context, key Key) error {
	return s.writing(ctx, func(st *state) error {
		if st.near != nil {
			st.near.beginWrite(key)
			defer st.near.endWrite(key)
		}
		return st.authority.set(ctx, key, nil, s.now())
	})
}

// OwesRemoval reports whether t is to remove its key, because that is pending. If the key has
// a later value instead, it is pending no longer.
func (t *Txn) OwesRemoval() bool {
	s := t.stack
	if pending := s.Hides(t.key); !pending || t.Old.Outdated {
		return pending
	}
	if near := s.state.Load().near; near != nil { // which can have the old value
		near.invalidate(t.key)
	}
	s.pending.settle(t.key.Hash, t.since, nil)
	return false
}

// hidePending marks Old if it is waiting to be removed. before is as for hides.
func (t *Txn) hidePending(before removal) {
	if before.serial == 0 && !t.stack.Hiding() || !t.stack.pending.hides(t.leaf, t.key.Hash, &t.Old, before) {
		return
	}
	if max(before.why, t.stack.pending.find(t.key.Hash).why) == Announced {
		t.Old, t.boxing = Record{envelope: t.Old.envelope, Invalidated: t.Old.Invalidated}, false
	}
	t.Old.Outdated = true
}

package store

import (
	"context"
	"math"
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

// A serial is a place in the order of the removals that have become pending.
type serial uint64

type removal struct {
	key       Key
	size      int
	serial    serial
	announced bool  // listeners have heard that the value has gone
	asOf      int64 // what was put later is not to go
}

type pendingRemovals struct {
	count atomic.Int64  // of keys, and one for all
	last  atomic.Uint64 // a serial; changed under mu
	lost  atomic.Uint64 // removals that found no room

	mu    sync.Mutex
	keys  map[uint64]removal
	bytes int
	all   serial // if not zero, every key is pending, for lack of room
}

func (p *pendingRemovals) any() bool   { return p.count.Load() != 0 }
func (p *pendingRemovals) now() serial { return serial(p.last.Load()) }

func (p *pendingRemovals) find(hash uint64) (_ removal, pending bool) {
	if !p.any() {
		return removal{}, false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.all != 0 {
		return removal{announced: true, asOf: math.MaxInt64}, true
	}
	r, pending := p.keys[hash]
	return r, pending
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
		p.lost.Add(1)
		return false
	case p.keys == nil:
		p.keys = map[uint64]removal{}
	}
	r.asOf, r.announced = max(r.asOf, was.asOf), r.announced || was.announced
	p.keys[r.key.Hash], p.bytes = r, p.bytes+r.size-was.size
	return true
}

// settle forgets the removal of a key that has been changed by a transaction from since.
func (p *pendingRemovals) settle(hash uint64, since serial) {
	if p.any() {
		p.mu.Lock()
		defer p.unlock()
		p.settleLocked(hash, since)
	}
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

// A value that was loaded can be older than its time of writing, and one that was put cannot.
// On a shared store the first bits of the stamp tell them apart. They are random in what the
// first release writes, so one such value in a thousand passes for loaded, and goes needlessly.
const loadedMask, loadedStamp = 0xffc00000, 0xb6400000

func newStamp(loaded bool) uint32 {
	stamp := rand.Uint32()
	switch {
	case loaded:
		return stamp&^loadedMask | loadedStamp
	case stamp&loadedMask == loadedStamp:
		return ^stamp
	}
	return stamp
}

// covers reports whether the removal is of r, which is the record of its key in l. What
// another process has put later is spared.
func (p removal) covers(l leaf, r *Record) bool {
	_, remote := l.(*shared)
	put := remote && r.Present && r.ID.stamp&loadedMask != loadedStamp
	return !put || r.Written <= p.asOf || r.Written > clock.After(l.base().now(), maxSkew)
}

// hides reports whether r, which is the record of a key in l, is waiting to be removed.
func (p *pendingRemovals) hides(l leaf, hash uint64, r *Record) bool {
	removal, pending := p.find(hash)
	return pending && removal.covers(l, r)
}

// RemoveLater hides the value that key had at the time asOf, and makes its removal pending. If
// there is no room for that, with mayClear it does so for every key, and otherwise reports false.
func (s *Stack) RemoveLater(key Key, asOf int64, announced, mayClear bool) bool {
	r := removal{key: key.Clone(s.env.Form), announced: announced, asOf: asOf}
	if s.state.Load().encodesKeys() {
		r.size = s.keyCodec.Size(key.Key)
	}
	return s.pending.add(r, mayClear)
}

func (st *state) encodesKeys() bool {
	return st.authority.base().spec.Backend.Traits.Kind != spi.KindObjects
}

// Hiding reports whether any removal is pending, so that no shortcut of [Direct] can be trusted.
func (s *Stack) Hiding() bool { return s.pending.any() }

// Pending returns up to that many of the keys whose removal is pending, or else reports that
// the whole store is to be cleared.
func (s *Stack) Pending(most int) (keys []Key, all bool) {
	s.pending.mu.Lock()
	defer s.pending.mu.Unlock()
	for _, r := range s.pending.keys {
		if keys = append(keys, r.key); len(keys) == most {
			break
		}
	}
	return keys, s.pending.all != 0
}

// Removals returns how many removals are pending, where that of every key counts as the bound,
// and how many have found no room.
func (s *Stack) Removals() (pending int, lost uint64) {
	s.pending.mu.Lock()
	defer s.pending.mu.Unlock()
	if pending = len(s.pending.keys); s.pending.all != 0 {
		pending = maxPending
	}
	return pending, s.pending.lost.Load()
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
	if _, pending := s.pending.find(t.key.Hash); !pending || t.Old.Outdated {
		return pending
	}
	if near := s.state.Load().near; near != nil { // which can have the old value
		near.invalidate(t.key)
	}
	s.pending.settle(t.key.Hash, t.since)
	return false
}

// hidePending marks Old if it is waiting to be removed.
func (t *Txn) hidePending() {
	removal, pending := t.stack.pending.find(t.key.Hash)
	if !pending || !removal.covers(t.leaf, &t.Old) {
		return
	}
	if removal.announced {
		t.Old, t.boxing = Record{envelope: t.Old.envelope}, false
	}
	t.Old.Outdated = true
}

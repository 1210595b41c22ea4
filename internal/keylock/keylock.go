// Package keylock says who may change a key, and who is waiting to.
//
// Owning a key is not holding a mutex. It lasts across user code, it delays no
// other key, and waiting for it honours a context and refuses a cycle. Keys are
// told apart by their hashes, and only those on which something is in progress
// take any memory.
//
// The keys are spread over stripes. A stripe has one word, which is in one of
// three states:
//
//	free      nothing is in progress
//	thin      one key has an owner, and there is nothing else; the word is its hash
//	inflated  the stripe's mutex guards a [Slot] for each key in progress
//
// So an operation that meets no other costs one compare-and-swap to begin and one
// to end. Whoever finds more to record inflates the stripe, and the last slot to be
// emptied frees it. This is the thin lock of Bacon and others (1998).
package keylock

import (
	"container/list"
	"errors"
	"math/bits"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/internal/waits"
)

// ErrGaveUp is the error of a wait that has outlasted its patience.
var ErrGaveUp = errors.New("gave up waiting")

const (
	free     = 0
	thinBit  = 1 // replaces the hash's own, which the choice of stripe implies
	inflated = 2

	// spins is how often a thin stripe is looked at before it is inflated. That
	// outlasts an operation with no slow user code, and costs less than to park.
	spins = 2000

	// smallMap is the most slots that a stripe's map may have held and still be
	// kept when it is empty. A Go map never shrinks.
	smallMap = 64
)

// A Table has the keys of one cache. S is what its user records about a key, and
// is zero for nothing. It needs [Table.Init].
type Table[S comparable] struct {
	stripes []stripe[S]
	waited  atomic.Bool // a key may have a line, so Stuck has to look
}

// A stripe is one cache line, if S is two words.
type stripe[S comparable] struct {
	word atomic.Uint64

	// mu is taken under providers' locks, so nothing slow is done under it.
	mu     sync.Mutex
	first  Slot[S] // also that of a thin owner
	others *overflow[S]
}

type overflow[S comparable] struct {
	slots map[uint64]*Slot[S]
	grown bool     // it has been larger than smallMap
	spare *Slot[S] // saves an allocation
}

// A Slot is what is in progress on one key. It is used inside [Table.Update].
type Slot[S comparable] struct {
	State S

	hash    uint64
	holder  waits.Holder // the owner's task, once it runs user code
	waiters *line        // nil unless the key has an owner
}

// A line has a channel for each waiter. It lasts until the key is free, even if they all leave.
type line struct {
	list.List
	looks int // the calls of Stuck that have found it behind the present owner
}

// nobody is the waiters of a key that is owned and not waited for. It stays empty.
var nobody = new(line)

// Owned reports whether the key has an owner.
func (sl *Slot[S]) Owned() bool { return sl.waiters != nil }

func (sl *Slot[S]) empty() bool { return !sl.Owned() && sl.State == *new(S) }

// Init sizes the table for that many writers at once, or for the machine if zero.
func (t *Table[S]) Init(writers int) {
	n := min(max(8*runtime.GOMAXPROCS(0), 32), 128)
	if writers > 0 {
		n = 4 * min(writers, 256)
	}
	t.stripes = make([]stripe[S], 1<<bits.Len(uint(n-1)))
}

func (t *Table[S]) stripe(hash uint64) *stripe[S] {
	return &t.stripes[hash&uint64(len(t.stripes)-1)]
}

// Expect says that the key is about to be owned.
func (t *Table[S]) Expect(hash uint64) { unsafex.Prefetch(t.stripe(hash)) }

// Quiet reports that nothing is in progress on the key. It takes no lock, and is
// also false if another key of the stripe is busy.
func (t *Table[S]) Quiet(hash uint64) bool { return t.stripe(hash).word.Load() == free }

// Idle is Quiet for this key alone.
func (t *Table[S]) Idle(hash uint64) (idle bool) {
	if idle = t.Quiet(hash); !idle {
		t.Update(hash, func(sl *Slot[S]) { idle = sl.empty() })
	}
	return idle
}

// Update calls f with the slot of a key, under its stripe's lock. The slot is made
// if need be, and removed if f leaves it empty. f must not panic.
func (t *Table[S]) Update(hash uint64, f func(*Slot[S])) {
	s := t.stripe(hash)
	s.lock(hash)
	sl := s.slotLocked(hash)
	f(sl)
	s.unlock(sl)
}

// lock locks and inflates s, which is the stripe of hash.
func (s *stripe[S]) lock(hash uint64) {
	s.mu.Lock()
	if s.word.Load() == inflated {
		return
	}
	if thin := s.word.Swap(inflated); thin != free {
		s.first.hash, s.first.waiters = thin&^thinBit|hash&thinBit, nobody
	}
}

func (s *stripe[S]) slotLocked(hash uint64) *Slot[S] {
	if s.first.hash == hash && !s.first.empty() {
		return &s.first
	}
	if s.others != nil {
		if sl := s.others.slots[hash]; sl != nil {
			return sl
		}
	}
	if s.first.empty() {
		s.first.hash = hash
		return &s.first
	}

	if s.others == nil {
		s.others = &overflow[S]{slots: map[uint64]*Slot[S]{}}
	}
	o := s.others
	sl := o.spare
	if o.spare = nil; sl == nil {
		sl = new(Slot[S])
	}
	sl.hash, o.slots[hash] = hash, sl
	o.grown = o.grown || len(o.slots) > smallMap
	return sl
}

// unlock removes sl if it is empty, and frees the stripe if that was the last.
func (s *stripe[S]) unlock(sl *Slot[S]) {
	if o := s.others; sl != &s.first && sl.empty() {
		delete(o.slots, sl.hash)
		if o.spare = sl; o.grown && len(o.slots) == 0 {
			s.others = nil
		}
	}
	if s.first.empty() && (s.others == nil || len(s.others.slots) == 0) {
		s.word.Store(free)
	}
	s.mu.Unlock()
}

// Each calls f with the hash and the slot of every key in progress, under its
// stripe's lock. f does not change the slot.
func (t *Table[S]) Each(f func(hash uint64, _ *Slot[S])) {
	for i := range t.stripes {
		s := &t.stripes[i]
		if s.word.Load() == free {
			continue
		}
		s.lock(uint64(i))
		if !s.first.empty() {
			f(s.first.hash, &s.first)
		}
		if s.others != nil {
			for hash, sl := range s.others.slots {
				f(hash, sl)
			}
		}
		s.unlock(&s.first)
	}
}

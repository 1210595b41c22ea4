package manager

import (
	"context"
	"errors"
	"math/bits"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/waits"
)

// keyTable knows what is in progress on each key: who owns it, who is waiting
// for it, its load, and its evictions that are still to be announced. It has a
// slot only for such keys, and tells them apart by hash.
//
// Owning a key is the right to change it. It is not a mutex: it is held across
// user code, and waiting for it honours a context.
type keyTable struct {
	stripes []stripe
	_       [64]byte
	flights atomic.Int64 // how many slots have one
}

type stripe struct {
	// quick is held by a put on the fast path, which has no slot. Whoever makes
	// a slot passes through it once, to see such a put finished.
	quick sync.Mutex
	used  atomic.Int32 // len(slots)

	// mu is taken under providers' locks, so nothing slow is done under it.
	mu    sync.Mutex
	peak  int32
	slots map[uint64]*slot
	_     [24]byte
}

// A slot is guarded by its stripe's mu.
type slot struct {
	owner   waits.Holder
	waiters []*waiter
	flight  *flight
	drops   []drop
}

type waiter struct {
	task    *waits.Task
	granted chan struct{}
}

var errGaveUp = errors.New("gave up waiting")

func (t *keyTable) init(concurrencyLevel int) {
	n := min(max(8*runtime.GOMAXPROCS(0), 32), 128)
	if concurrencyLevel > 0 {
		n = 4 * min(concurrencyLevel, 256)
	}
	t.stripes = make([]stripe, 1<<bits.Len(uint(n-1)))
}

func (t *keyTable) stripe(hash uint64) *stripe {
	return &t.stripes[hash&uint64(len(t.stripes)-1)]
}

// idle reports whether nothing is in progress on a key.
func (s *stripe) idle(hash uint64) bool {
	return s.used.Load() == 0 || !s.has(hash)
}

func (s *stripe) has(hash uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.slots[hash] != nil
}

// awaitQuick returns once no fast put that missed a new slot is in progress.
func (s *stripe) awaitQuick() {
	s.quick.Lock()
	defer s.quick.Unlock()
}

// update calls f with the slot of a key, under the lock. The slot is made if
// need be, and removed if f leaves it empty.
func (t *keyTable) update(hash uint64, f func(*slot)) {
	s := t.stripe(hash)
	s.mu.Lock()
	defer s.mu.Unlock()

	sl, had := s.slots[hash]
	if !had {
		sl = new(slot)
	}
	flying := sl.flight != nil
	f(sl)
	if flying != (sl.flight != nil) {
		if flying {
			t.flights.Add(-1)
		} else {
			t.flights.Add(1)
		}
	}

	switch empty := sl.owner.Load() == nil && sl.flight == nil && sl.drops == nil; {
	case !had && !empty:
		if s.slots == nil {
			s.slots = map[uint64]*slot{}
		}
		s.slots[hash] = sl
		s.peak = max(s.peak, s.used.Add(1))
	case had && empty:
		delete(s.slots, hash)
		if s.used.Add(-1) == 0 && s.peak > 64 { // a map never shrinks
			s.slots, s.peak = nil, 0
		}
	}
}

// tryOwn takes a key that nobody owns.
func (t *keyTable) tryOwn(hash uint64, task *waits.Task) (owned bool) {
	t.update(hash, func(sl *slot) { owned = sl.owner.CompareAndSwap(nil, task) })
	if owned {
		t.stripe(hash).awaitQuick()
	}
	return owned
}

// own takes a key, in order of arrival. It fails with the error of ctx, with
// errGaveUp once giveUp is closed, or with waits.ErrCycle.
func (t *keyTable) own(ctx context.Context, hash uint64, task *waits.Task, giveUp <-chan struct{}) error {
	var w *waiter
	var holder *waits.Holder
	t.update(hash, func(sl *slot) {
		if !sl.owner.CompareAndSwap(nil, task) {
			w, holder = &waiter{task, make(chan struct{})}, &sl.owner
			sl.waiters = append(sl.waiters, w)
		}
	})
	if w != nil {
		if err := w.wait(ctx, holder, giveUp); err != nil && t.withdraw(hash, w) {
			return err
		}
	}
	t.stripe(hash).awaitQuick()
	return nil
}

func (w *waiter) wait(ctx context.Context, holder *waits.Holder, giveUp <-chan struct{}) error {
	done, err := w.task.Parent.Await(holder)
	if err != nil {
		return err
	}
	defer done()
	select {
	case <-w.granted:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-giveUp:
		return errGaveUp
	}
}

// withdraw takes w out of line, unless it has been given the key meanwhile.
func (t *keyTable) withdraw(hash uint64, w *waiter) (withdrawn bool) {
	t.update(hash, func(sl *slot) {
		if i := slices.Index(sl.waiters, w); i >= 0 {
			sl.waiters, withdrawn = slices.Delete(sl.waiters, i, i+1), true
		}
	})
	return withdrawn
}

// handOn gives up the key, to the first waiter if there is one.
func (sl *slot) handOn() {
	if len(sl.waiters) == 0 {
		sl.owner.Store(nil)
		return
	}
	next := sl.waiters[0]
	sl.waiters[0], sl.waiters = nil, sl.waiters[1:]
	sl.owner.Store(next.task)
	close(next.granted)
}

// flightOf returns the load of a key that may still store its value, or nil.
func (t *keyTable) flightOf(hash uint64) *flight {
	if t.flights.Load() == 0 {
		return nil
	}
	s := t.stripe(hash)
	s.mu.Lock()
	defer s.mu.Unlock()
	if sl := s.slots[hash]; sl != nil {
		return sl.flight
	}
	return nil
}

// ground takes away the right of f to store, and stops others from joining it.
func (t *keyTable) ground(f *flight) {
	t.update(f.key.Hash, func(sl *slot) {
		if sl.flight == f {
			sl.flight = nil
		}
	})
}

// allFlights returns the flights of every key.
func (t *keyTable) allFlights() (flights []*flight) {
	for i := range t.stripes {
		s := &t.stripes[i]
		s.mu.Lock()
		for _, sl := range s.slots {
			if sl.flight != nil {
				flights = append(flights, sl.flight)
			}
		}
		s.mu.Unlock()
	}
	return flights
}

// waitError gives the error of a wait its kind.
func (c *engine) waitError(err error) error {
	switch {
	case errors.Is(err, waits.ErrCycle):
		return c.fail(ErrDeadlock, errors.New("user code waits for a key that is held by itself, or by code that waits for it"))
	case errors.Is(err, errGaveUp):
		return c.errClosed()
	}
	return err
}

// heldBy reports whether the owner of a key is task, or a task around it.
func (t *keyTable) heldBy(hash uint64, task *waits.Task) (held bool) {
	if task != nil {
		t.update(hash, func(sl *slot) {
			owner := sl.owner.Load()
			held = owner != nil && task.Within(owner)
		})
	}
	return held
}

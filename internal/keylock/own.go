package keylock

import (
	"container/list"
	"context"

	"github.com/larder-cache/larder/internal/waits"
)

// A Hold is the ownership of a key. The zero Hold owns nothing.
type Hold[S comparable] struct {
	stripe *stripe[S]
	slot   *Slot[S]
	hash   uint64
}

// Held reports whether h owns a key.
func (h *Hold[S]) Held() bool { return h.stripe != nil }

// RunsAs names the task in which the owner runs user code, so that a wait of that
// code for the key can be seen as a cycle. Until then the owner waits for nobody.
func (h *Hold[S]) RunsAs(task *waits.Task) { h.slot.holder.Store(task) }

// takeThin takes a key whose stripe is free, or is about to be.
func (t *Table[S]) takeThin(h *Hold[S], hash uint64, spins int) bool {
	s := t.stripe(hash)
	for !s.word.CompareAndSwap(free, hash|thinBit) {
		for word := s.word.Load(); word != free; word = s.word.Load() {
			if spins--; word == inflated || spins < 0 {
				return false
			}
		}
	}
	*h = Hold[S]{s, &s.first, hash}
	return true
}

// TryOwn takes a key that nobody owns.
func (t *Table[S]) TryOwn(h *Hold[S], hash uint64) bool {
	if t.takeThin(h, hash, 0) {
		return true
	}
	t.Update(hash, func(sl *Slot[S]) {
		if !sl.Owned() {
			sl.waiters, *h = nobody, Hold[S]{t.stripe(hash), sl, hash}
		}
	})
	return h.Held()
}

// Own takes a key. Those who have to wait get it in the order of their arrival. It
// fails with the error of ctx, with ErrGaveUp once giveUp is closed, or with
// [waits.ErrCycle] if the owner cannot go on until the task of ctx does.
func (t *Table[S]) Own(ctx context.Context, h *Hold[S], hash uint64, giveUp <-chan struct{}) error {
	if t.takeThin(h, hash, spins) {
		return nil
	}
	var slot *Slot[S]
	var granted chan struct{}
	var place *list.Element
	t.Update(hash, func(sl *Slot[S]) {
		if slot = sl; !sl.Owned() {
			sl.waiters = nobody
			return
		}
		if sl.waiters == nobody {
			sl.waiters = new(line)
			t.noteWait()
		}
		granted = make(chan struct{})
		place = sl.waiters.PushBack(granted)
	})
	if granted != nil {
		if err := wait(ctx, &slot.holder, granted, giveUp); err != nil && t.withdraw(hash, place) {
			return err
		}
	}
	*h = Hold[S]{t.stripe(hash), slot, hash}
	return nil
}

func wait(ctx context.Context, holder *waits.Holder, granted, giveUp <-chan struct{}) error {
	done, err := waits.From(ctx).Await(holder)
	if err != nil {
		return err
	}
	defer done()
	select {
	case <-granted:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-giveUp:
		return ErrGaveUp
	}
}

func (t *Table[S]) noteWait() {
	if !t.waited.Load() { // every operation reads this cache line
		t.waited.Store(true)
	}
}

// Stuck reports whether an owner that has made others wait still has its key at the given
// number of calls since. It reports each such owner once. One goroutine calls it, at an interval.
func (t *Table[S]) Stuck(looks int) (stuck bool) {
	if !t.waited.Swap(false) {
		return false
	}
	t.Each(func(_ uint64, sl *Slot[S]) {
		if l := sl.waiters; l != nil && l != nobody {
			l.looks++
			stuck = stuck || l.looks == looks
			t.noteWait()
		}
	})
	return stuck
}

// withdraw takes a waiter out of line, unless it has been given the key meanwhile.
func (t *Table[S]) withdraw(hash uint64, place *list.Element) (withdrawn bool) {
	t.Update(hash, func(sl *Slot[S]) {
		if withdrawn = place.Value != nil; withdrawn {
			sl.waiters.Remove(place)
		}
	})
	return withdrawn
}

// TryRelease gives up the key, provided that nothing has been recorded about it
// and nobody is waiting. It can also fail on account of another key.
func (h *Hold[S]) TryRelease() bool {
	h.endTask()
	if !h.stripe.word.CompareAndSwap(h.hash|thinBit, free) {
		return false
	}
	*h = Hold[S]{}
	return true
}

// Release gives up the key, to the first waiter if there is one. Just before, and
// under the same lock, it calls last with what has been recorded about the key.
func (h *Hold[S]) Release(last func(*S)) {
	s, sl := h.stripe, h.slot
	h.endTask()
	s.lock(h.hash)
	last(&sl.State)
	if next := sl.waiters.Front(); next != nil {
		close(sl.waiters.Remove(next).(chan struct{}))
		next.Value = nil // tells withdraw
		sl.waiters.looks = 0
	} else {
		sl.waiters = nil
	}
	s.unlock(sl)
	*h = Hold[S]{}
}

func (h *Hold[S]) endTask() {
	if h.slot.holder.Load() != nil {
		h.slot.holder.Store(nil)
	}
}

// OwnedBy reports whether the owner of a key is task, or a task around it. task can
// be nil.
func (t *Table[S]) OwnedBy(hash uint64, task *waits.Task) (owned bool) {
	if task != nil && !t.Quiet(hash) {
		t.Update(hash, func(sl *Slot[S]) {
			owner := sl.holder.Load()
			owned = owner != nil && task.Within(owner)
		})
	}
	return owned
}

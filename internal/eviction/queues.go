package eviction

import (
	"iter"

	"github.com/larder-cache/larder/internal/fifo"
)

// maxSweep bounds how many entries the hand passes over for one eviction.
const maxSweep = 64

// Residents connects the items in the queues with entries.
type Residents interface {
	// Visit returns the state of the item's entry, and then takes up to spend
	// from its credit. It returns false if the entry has gone.
	Visit(item, spend uint32) (State, bool)
}

// Terms are the circumstances of a decision.
type Terms struct {
	Plan    Plan
	Now     Time
	Entries int // how many of the items have an entry

	// Uneven says that entries differ in weight, so that insertions and
	// evictions do not alternate. The window then stretches and shrinks, lest
	// entries pass in and out of the main queue without a contest.
	Uneven bool
}

// window returns the least and the most items for the window.
func (t Terms) window() (least, most int) {
	n := t.Plan.window(t.Entries)
	if !t.Uneven {
		return n, n
	}
	slack := min(t.Entries/8, 32)
	return max(n-slack, 1), n + slack
}

// Queues orders the entries of a cache: new ones wait in a window, and then
// compete for a place in the main queue. An item is the owner's name for an
// entry. When an entry is deleted its item stays, until it reaches the front or
// the owner sifts it out.
//
// The zero value is empty. It is not safe for concurrent use.
type Queues struct {
	window, main fifo.Queue
}

// Len returns the number of items.
func (q *Queues) Len() int { return q.window.Len() + q.main.Len() }

// Add puts in a new entry's item, which t.Entries counts.
func (q *Queues) Add(item uint32, t Terms) {
	q.window.Push(item)
	_, most := t.window()
	q.trim(most)
}

func (q *Queues) trim(most int) {
	for q.window.Len() > most {
		q.main.Push(q.window.Pop())
	}
}

// Evict takes out the item of the entry that should make room for a new one. It
// returns false if no item has an entry.
func (q *Queues) Evict(r Residents, t Terms) (item uint32, ok bool) {
	least, most := t.window()
	q.trim(most)
	for q.window.Len() >= least {
		item = q.window.Pop()
		candidate, ok := r.Visit(item, maxCredit)
		if !ok {
			continue
		}
		if victim, ok := q.sweep(r); ok && t.Plan.admits(candidate, victim, t.Now) {
			q.main.Push(item)
			return q.main.Pop(), true
		}
		return item, true
	}
	if _, ok := q.sweep(r); ok {
		return q.main.Pop(), true
	}
	for q.window.Len() > 0 {
		item = q.window.Pop()
		if _, ok := r.Visit(item, 0); ok {
			return item, true
		}
	}
	return 0, false
}

// sweep brings an entry without credit to the front of the main queue, and
// returns its state.
func (q *Queues) sweep(r Residents) (State, bool) {
	for passed := 0; q.main.Len() > 0; {
		switch s, ok := r.Visit(q.main.Front(), 1); {
		case !ok:
			q.main.Pop()
		case s.credit() == 0 || passed == maxSweep:
			return s, true
		default:
			q.main.Push(q.main.Pop())
			passed++
		}
	}
	return 0, false
}

// Take appends the items of from that keep agrees to, each to the queue that it
// was in. It does not change from.
func (q *Queues) Take(from *Queues, keep func(item uint32) bool) {
	// Of two items for one entry, the one in the window is the newer.
	for item := range from.window.All() {
		if keep(item) {
			q.window.Push(item)
		}
	}
	for item := range from.main.All() {
		if keep(item) {
			q.main.Push(item)
		}
	}
}

// All yields the items of the main queue and then those of the window, each
// from the front.
func (q *Queues) All() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for _, queue := range []*fifo.Queue{&q.main, &q.window} {
			for item := range queue.All() {
				if !yield(item) {
					return
				}
			}
		}
	}
}

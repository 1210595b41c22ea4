package native

import (
	"context"
	"math"
	"runtime"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/eviction"
)

// A budget is the limit of a store and how much of it is taken. Room is taken
// before an entry goes in, so the total passes the limit only when that falls.
type budget struct {
	_     [64]byte
	limit atomic.Int64 // zero for none
	total atomic.Int64 // the entries of bounded shards, and what claims have freed
	_     [64]byte
}

func (b *budget) ceiling() int64 {
	if limit := b.limit.Load(); limit > 0 {
		return limit
	}
	return math.MaxInt64
}

// add changes the total, unless that would raise it above the ceiling. A full
// store that swaps entries of equal weight adds zero, and so writes nothing.
func (b *budget) add(weight, ceiling int64) bool {
	if weight <= 0 {
		b.release(-weight)
		return true
	}
	for {
		total := b.total.Load()
		if weight > ceiling-total {
			return false
		}
		if b.total.CompareAndSwap(total, total+weight) {
			return true
		}
	}
}

func (b *budget) release(weight int64) {
	if weight != 0 {
		b.total.Add(-weight)
	}
}

// Resize implements [spi.Resizer]. It is not stopped by the context, which would
// leave the store over its limit.
func (s *store) Resize(_ context.Context, limit int64) error {
	if err := checkLimit(limit); err != nil {
		return err
	}
	s.resizeMu.Lock()
	defer s.resizeMu.Unlock()
	s.budget.limit.Store(limit)

	// Taking each lock also waits for every Set that has seen the old limit.
	for from, more := uint64(0), true; more; {
		sh := s.lock(from)
		switch {
		case limit > 0 && !sh.bounded:
			sh.bindLocked()
		case limit == 0 && sh.bounded:
			sh.unbindLocked()
		}
		sh.unlock()
		from, more = sh.after()
	}

	for n := uint64(0); s.budget.total.Load() > s.budget.ceiling(); n++ {
		freed := s.evictFrom(scatter(n), nil)
		s.budget.release(freed)
		if freed == 0 {
			runtime.Gosched() // a Set holds the excess, and is about to use it
		}
	}
	return nil
}

// bindLocked puts the entries of an unbounded shard into the budget and the queues.
func (sh *shard) bindLocked() {
	s := sh.store
	sh.bounded = true
	terms := sh.termsLocked()
	for e, slot := range sh.table.All() {
		switch {
		case isPinned(e):
		case s.budget.add(s.weigh(e), math.MaxInt64):
			sh.queues.Add(itemOf(e), terms)
		default: // more than any limit
			s.report(sh.removeLocked(slot))
		}
	}
}

func (sh *shard) unbindLocked() {
	var weight int64
	for e := range sh.table.All() {
		weight += sh.store.weigh(e)
	}
	sh.store.budget.release(weight)
	sh.bounded, sh.queues = false, eviction.Queues{}
	sh.forgetLocked()
}

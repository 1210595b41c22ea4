package ristretto

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/spi"
)

// A store keeps the entries of weight zero in a table of its own, since
// ristretto would evict them, and all others in ristretto.
type store struct {
	cfg     spi.Config
	current atomic.Pointer[instance]
	count   atomic.Int64 // the entries in current

	// writing makes writes take turns, as they do anyway at ristretto's one
	// worker. No callback takes it.
	writing sync.Mutex
	closed  bool

	// An entry that changes sides joins the new before it leaves the old. So
	// whoever holds pins can look at both sides and cannot miss it.
	pins      sync.RWMutex
	pinned    map[uint64]*spi.Entry // changed under writing and pins
	hasPinned atomic.Bool           // has ever had
}

var (
	_ spi.ObjectStore = (*store)(nil)
	_ spi.Unwrapper   = (*store)(nil)
)

func (s *store) Get(hash uint64) *spi.Entry {
	for in := s.current.Load(); ; {
		if pass, ok := in.readers.TryEnter(); ok {
			e, _ := in.Get(hash)
			if e == nil && s.hasPinned.Load() {
				e = s.getPinned(in, hash)
			}
			pass.Leave()
			return e
		}
		next := s.current.Load()
		if next == in {
			return nil // closed
		}
		in = next
	}
}

func (s *store) getPinned(in *instance, hash uint64) *spi.Entry {
	s.pins.RLock()
	defer s.pins.RUnlock()
	if e := s.pinned[hash]; e != nil {
		return e
	}
	return in.peek(hash)
}

func (s *store) Set(e *spi.Entry) *spi.Entry {
	cost := s.cost(e)
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.closed {
		return nil
	}
	in := s.current.Load()
	if cost == 0 {
		if old := s.pinLocked(e); old != nil {
			return old
		}
		return s.removeLocked(in, e.Hash)
	}

	old := in.peek(e.Hash)
	switch {
	case old == nil:
		s.count.Add(1)
		in.queue(e.Hash, e, cost)
		in.Wait()
		old = s.unpinLocked(e.Hash)
		if s.count.Load()/2 > in.entries {
			s.growLocked(in)
		}
	case cost == s.cost(old):
		in.Set(e.Hash, e, cost) // at once; what it queues changes nothing
	default:
		in.reweigh(e, cost)
		s.trimLocked(in, e)
	}
	return old
}

func (s *store) cost(e *spi.Entry) int64 {
	if s.cfg.Weigh == nil || s.cfg.Limit == 0 {
		return 1
	}
	return s.cfg.Weigh(e)
}

// trimLocked restores the limit after grown has replaced a lighter entry.
func (s *store) trimLocked(in *instance, grown *spi.Entry) {
	for in.RemainingCost() < 0 && !in.shed() {
		victim := in.other(grown)
		if victim == nil {
			victim = grown
		}
		in.Del(victim.Hash)
		in.Wait()
		s.evicted(victim)
	}
}

// evicted reports an entry that has left ristretto. It also runs on the worker.
func (s *store) evicted(e *spi.Entry) {
	s.count.Add(-1)
	if s.cfg.OnEvictEntry != nil {
		s.cfg.OnEvictEntry(e)
	}
}

// growLocked moves the entries to an instance with more counters. They fit, so
// none is refused.
func (s *store) growLocked(old *instance) {
	in, err := s.newInstance(old.entries * growth)
	if err != nil {
		return // the old one still works, with less exact counts
	}
	for _, e := range old.appendTo(make([]*spi.Entry, 0, s.count.Load())) {
		in.queue(e.Hash, e, s.cost(e))
	}
	in.Wait()
	s.current.Store(in)
	old.retire()
}

func (s *store) Delete(hash uint64) *spi.Entry {
	s.writing.Lock()
	defer s.writing.Unlock()
	if old := s.unpinLocked(hash); old != nil {
		return old
	}
	return s.removeLocked(s.current.Load(), hash)
}

// removeLocked takes an entry out of ristretto. Del acts at once and again
// from the queue, which needs no wait: the key can only come back through that
// queue, and so after it.
func (s *store) removeLocked(in *instance, hash uint64) *spi.Entry {
	old := in.peek(hash)
	if old != nil {
		in.Del(hash)
		s.count.Add(-1)
	}
	return old
}

func (s *store) pinLocked(e *spi.Entry) (old *spi.Entry) {
	s.pins.Lock()
	defer s.pins.Unlock()
	if s.pinned == nil {
		s.pinned = map[uint64]*spi.Entry{}
		s.hasPinned.Store(true)
	}
	old, s.pinned[e.Hash] = s.pinned[e.Hash], e
	return old
}

func (s *store) unpinLocked(hash uint64) *spi.Entry {
	old := s.pinned[hash]
	if old != nil {
		s.pins.Lock()
		delete(s.pinned, hash)
		s.pins.Unlock()
	}
	return old
}

func (s *store) Range(yield func(*spi.Entry) bool) {
	for _, e := range s.snapshot() {
		if !yield(e) {
			return
		}
	}
}

func (s *store) snapshot() []*spi.Entry {
	s.writing.Lock()
	defer s.writing.Unlock()
	all := s.current.Load().appendTo(make([]*spi.Entry, 0, s.lenLocked()))
	for _, e := range s.pinned {
		all = append(all, e)
	}
	return all
}

func (s *store) Len(context.Context) (int, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.lenLocked(), nil
}

func (s *store) lenLocked() int { return int(s.count.Load()) + len(s.pinned) }

func (s *store) Clear(context.Context) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	in := s.current.Load()
	in.muted.Store(true)
	in.Clear()
	in.muted.Store(false)
	s.forgetLocked()
	return nil
}

func (s *store) Close() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if !s.closed {
		s.closed = true
		s.current.Load().retire()
		s.forgetLocked()
	}
	return nil
}

func (s *store) forgetLocked() {
	s.count.Store(0)
	s.pins.Lock()
	defer s.pins.Unlock()
	s.pinned = nil
}

func (s *store) Unwrap() any { return s.current.Load().Cache }

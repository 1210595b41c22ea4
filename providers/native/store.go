package native

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/table"
	"github.com/larder-cache/larder/spi"
)

type store struct {
	table atomic.Pointer[table.Table]
	cfg   spi.Config

	mu    sync.Mutex
	count int
	total int64
	queue []uint64 // hashes, oldest first; some are of deleted entries
}

func newStore(cfg spi.Config) *store {
	s := &store{cfg: cfg}
	s.table.Store(table.New(0))
	return s
}

func (s *store) weigh(e *spi.Entry) int64 {
	if s.cfg.Weigh == nil {
		return 1
	}
	return s.cfg.Weigh(e)
}

func (s *store) Get(hash uint64) *spi.Entry {
	e := s.table.Load().Get(hash)
	if e != nil && e.State.Load() == 0 {
		e.State.Store(1)
	}
	return e
}

func (s *store) Set(e *spi.Entry) *spi.Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.table.Load()
	old, slot := t.Find(e.Hash)
	if old != nil {
		e.State.Store(1)
		slot.Replace(old, e)
		s.total -= s.weigh(old)
	} else {
		if s.count++; s.count > t.Cap() {
			larger := table.New(s.count * 3 / 2)
			t.Move(larger, larger, 0)
			t = larger
			s.table.Store(t)
		}
		if len(s.queue) > 2*s.count {
			s.queue = s.queue[:0]
			for e := range t.All() {
				s.queue = append(s.queue, e.Hash)
			}
		}
		t.Insert(e)
		s.queue = append(s.queue, e.Hash)
	}
	s.total += s.weigh(e)
	s.evictLocked()
	return old
}

func (s *store) evictLocked() {
	t := s.table.Load()
	for s.cfg.Limit > 0 && s.total > s.cfg.Limit {
		hash := s.queue[0]
		s.queue = s.queue[1:]
		switch e, slot := t.Find(hash); {
		case e == nil:
		case e.State.Swap(0) != 0 || s.weigh(e) == 0:
			s.queue = append(s.queue, hash)
		default:
			t.Remove(slot)
			s.count--
			s.total -= s.weigh(e)
			if s.cfg.OnEvictEntry != nil {
				s.cfg.OnEvictEntry(e)
			}
		}
	}
}

func (s *store) Delete(hash uint64) *spi.Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.table.Load()
	e, slot := t.Find(hash)
	if e != nil {
		t.Remove(slot)
		s.count--
		s.total -= s.weigh(e)
	}
	return e
}

func (s *store) Range(yield func(*spi.Entry) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for e := range s.table.Load().All() {
		if !yield(e) {
			return
		}
	}
}

func (s *store) Resize(_ context.Context, limit int64) error {
	if err := checkLimit(limit); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cfg.Limit = limit
	s.evictLocked()
	return nil
}

func (s *store) Len(context.Context) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.count, nil
}

func (s *store) Clear(context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.table.Store(table.New(0))
	s.count, s.total, s.queue = 0, 0, nil
	return nil
}

func (s *store) Close() error { return s.Clear(context.Background()) }

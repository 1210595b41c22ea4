package main

import (
	"bytes"
	"container/list"
	"context"
	"sync"

	"github.com/larder-cache/larder/spi"
)

func init() { spi.Register("fifo", Provider{}) }

// Provider opens byte stores that evict the oldest write first.
type Provider struct{}

// Traits declares a byte store that keeps to its limit and reports evictions.
func (Provider) Traits() spi.Traits { return spi.Traits{Kind: spi.KindBytes} }

// Open returns an empty store.
func (Provider) Open(_ context.Context, cfg spi.Config) (spi.Store, error) {
	return &store{cfg: cfg, entries: map[string]entry{}}, nil
}

type store struct {
	cfg spi.Config

	mu      sync.RWMutex
	entries map[string]entry
	queue   list.List // the keys that can be evicted, oldest first
	weight  int64
}

type entry struct {
	spi.Item
	place *list.Element // nil at weight zero, which is never evicted
}

func (s *store) Get(_ context.Context, key string) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return bytes.Clone(s.entries[key].Value), nil // the caller may change it
}

func (s *store) Set(_ context.Context, key string, item spi.Item) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.removeLocked(key)
	e := entry{Item: item}
	if item.Weight > 0 {
		e.place = s.queue.PushBack(key)
	}
	s.entries[key] = e
	s.weight += item.Weight

	for s.cfg.Limit > 0 && s.weight > s.cfg.Limit {
		oldest := s.queue.Front().Value.(string)
		s.cfg.OnEvict(oldest, bytes.Clone(s.removeLocked(oldest)))
	}
	return nil
}

func (s *store) Delete(_ context.Context, key string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.removeLocked(key)
	return nil
}

func (s *store) removeLocked(key string) []byte {
	e := s.entries[key]
	if e.place != nil {
		s.queue.Remove(e.place)
	}
	delete(s.entries, key)
	s.weight -= e.Weight
	return e.Value
}

func (s *store) Range(_ context.Context, yield func(key string, value []byte) bool) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for key, e := range s.entries {
		if !yield(key, e.Value) {
			break
		}
	}
	return nil
}

func (s *store) Len(context.Context) (int, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.entries), nil
}

func (s *store) Clear(context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.entries, s.weight = map[string]entry{}, 0
	s.queue.Init()
	return nil
}

func (s *store) Close() error { return s.Clear(context.Background()) }

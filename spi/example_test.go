package spi_test

import (
	"bytes"
	"context"
	"fmt"
	"sync"

	"github.com/larder-cache/larder/spi"
)

// mapProvider opens byte stores that have no limit.
type mapProvider struct{}

func (mapProvider) Traits() spi.Traits { return spi.Traits{Kind: spi.KindBytes, Unbounded: true} }

func (mapProvider) Open(context.Context, spi.Config) (spi.Store, error) {
	return &mapStore{values: map[string][]byte{}}, nil
}

type mapStore struct {
	mu     sync.RWMutex
	values map[string][]byte
}

var _ spi.ByteStore = (*mapStore)(nil)

func (s *mapStore) Get(_ context.Context, key string) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return bytes.Clone(s.values[key]), nil
}

func (s *mapStore) Set(_ context.Context, key string, item spi.Item) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.values[key] = item.Value
	return nil
}

func (s *mapStore) Delete(_ context.Context, key string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.values, key)
	return nil
}

func (s *mapStore) Range(_ context.Context, yield func(string, []byte) bool) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for key, value := range s.values {
		if !yield(key, value) {
			break
		}
	}
	return nil
}

func (s *mapStore) Len(context.Context) (int, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.values), nil
}

func (s *mapStore) Clear(context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.values)
	return nil
}

func (s *mapStore) Close() error { return nil }

func init() { spi.Register("map", mapProvider{}) }

// A whole provider. A program that imports its package can say "provider: map".
func Example() {
	providers, err := spi.Registered()
	fmt.Println(providers["map"].Traits().Unbounded, err)
	// Output: true <nil>
}

func ExampleSecret() {
	password := spi.Secret("hunter2")
	fmt.Println(password, string(password))
	// Output: [redacted] hunter2
}

package manager_test

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/writers"
)

// These tests are for operations on an object store that a Clear or an eviction overtakes.

func TestAShorterLifetimeBesideAClear(t *testing.T) {
	c := newCache[int, int](t, config.Cache{}, nil)
	var writers sync.WaitGroup
	writing, stop := context.WithCancel(t.Context())
	for key := range 4 {
		writers.Go(func() {
			for ttl := 100_000 * time.Hour; writing.Err() == nil; ttl -= time.Second {
				if err := c.PutWithTTL(t.Context(), key, 1, ttl); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for range 3000 {
		check(t, c.Clear(t.Context()))
	}
	stop()
	writers.Wait()
}

// A lateStore evicts first and reports later. Its writes wait for the report, as the SPI asks.
type lateStore struct {
	native.Provider
	spi.ObjectStore
	report   func(*spi.Entry)
	reported chan struct{}
	last     uint64
}

func (s *lateStore) Open(ctx context.Context, cfg spi.Config) (spi.Store, error) {
	store, err := s.Provider.Open(ctx, cfg)
	s.ObjectStore, s.report = store.(spi.ObjectStore), cfg.OnEvictEntry
	return s, err
}

func (s *lateStore) Set(e *spi.Entry) *spi.Entry {
	if s.last != 0 {
		<-s.reported
	}
	s.last = e.Hash
	return s.ObjectStore.Set(e)
}

func (s *lateStore) Delete(hash uint64) *spi.Entry {
	<-s.reported
	return s.ObjectStore.Delete(hash)
}

func TestAProcessorDoesNotFindWhatWasInvalidatedWhileItWaited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, s := t.Context(), &lateStore{reported: make(chan struct{})}
		c := newCache[string, int](t, config.Cache{Provider: "late"}, nil, manager.WithProvider("late", s))
		check(t, c.Put(ctx, "k", 100))
		for _, inLine := range []func() error{
			func() error {
				return c.Mutate(ctx, "k", func(context.Context, *countEntry) error { pass(time.Second); return nil })
			},
			func() error { return errOf(c.Invalidate(ctx, "k")) },
			func() error { return increment(ctx, c, "k") },
		} {
			go func() { check(t, inLine()) }()
			synctest.Wait()
		}
		evicted := s.ObjectStore.Delete(s.last)
		pass(2 * time.Second)
		if n, found, _ := c.Peek(ctx, "k"); found || c.Stats().Puts != 1 {
			t.Errorf("the processor has acted on the old value, and left %d", n)
		}
		s.report(evicted)
		close(s.reported)
		synctest.Wait()
		wantValue(t, c, "k", 1)
	})
}

// A lingeringStore takes a second to clear.
type lingeringStore struct{ spi.ObjectStore }

func (s lingeringStore) Clear(ctx context.Context) error {
	pass(time.Second)
	return s.ObjectStore.Clear(ctx)
}

func TestAWrittenChangeWaitsOutAClearWhateverItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		var c *counts
		c = newCache(t, config.Cache{Provider: "lingering"}, &countOptions{Writer: writers.Funcs[string, int]{
			WriteFunc: func(context.Context, string, int) error {
				go func() { check(t, c.Clear(t.Context())) }()
				synctest.Wait()
				cancel()
				return nil
			},
		}}, manager.WithProvider("lingering", wrap(native.Provider{}, func(s spi.ObjectStore) spi.Store { return lingeringStore{s} })))
		check(t, c.Put(ctx, "k", 1))
		wantValue(t, c, "k", 1)
	})
}

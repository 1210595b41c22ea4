package manager_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

// A stallingStore is a provider of one native store, whose next Set can be made slow.
type stallingStore struct {
	spi.ObjectStore
	stall atomic.Int64 // a time.Duration
}

func (*stallingStore) Traits() spi.Traits { return native.Provider{}.Traits() }

func (s *stallingStore) Open(ctx context.Context, cfg spi.Config) (spi.Store, error) {
	store, err := native.Provider{}.Open(ctx, cfg)
	s.ObjectStore, _ = store.(spi.ObjectStore)
	return s, err
}

func (s *stallingStore) Set(e *spi.Entry) *spi.Entry {
	pass(time.Duration(s.stall.Swap(0)))
	return s.ObjectStore.Set(e)
}

func TestLensInARowDoNotKeepWritesPaused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := new(stallingStore)
		c := newCache[string, int](t, config.Cache{Provider: "stalling"}, nil, manager.WithProvider("stalling", store))
		check(t, c.Put(t.Context(), "lasting", 1))
		check(t, c.PutWithTTL(t.Context(), "brief", 1, time.Second))

		// The slow write holds the key, so its expired entry stays.
		store.stall.Store(int64(time.Minute))
		written := make(chan error)
		go func() { written <- c.PutWithTTL(t.Context(), "brief", 2, time.Hour) }()
		pass(2 * time.Second)

		start := time.Now()
		for range 10 {
			if n := length(t, c); n != 1 {
				t.Errorf("Len = %d, want 1", n)
			}
		}
		if paused := time.Since(start); paused > 50*time.Millisecond {
			t.Errorf("writes were paused for %v, want 50ms at most", paused)
		}
		check(t, <-written)
	})
}

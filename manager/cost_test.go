// Under the race detector a pool drops some of what it is given.
//go:build !race

package manager_test

import (
	"context"
	"fmt"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

func TestAHitDoesNotAllocate(t *testing.T) {
	type pair struct {
		tenant string
		id     int
	}
	for name, def := range map[string]config.Cache{
		"bare":                   {NoStatistics: true},
		"afterWrite":             {Expiry: config.Expiry{AfterWrite: time.Hour}},
		"afterAccess":            {Expiry: config.Expiry{AfterAccess: time.Hour}},
		"refresh":                {RefreshAfter: time.Hour},
		"maxBytes":               {MaxBytes: 1 << 20},
		"jitter and afterAccess": {Expiry: config.Expiry{AfterWrite: time.Hour, Jitter: time.Minute, AfterAccess: time.Minute}},
		"near tier":              {Tiers: []config.Tier{{Provider: "native"}, {Provider: "bigcache"}}},
	} {
		t.Run(name, func(t *testing.T) {
			wantNoAllocation(t, def, "user:profile:123")
			wantNoAllocation(t, def, 123456)
			wantNoAllocation(t, def, pair{"acme", 7})
		})
	}
}

func wantNoAllocation[K comparable](t *testing.T, def config.Cache, key K) {
	t.Helper()
	ctx := t.Context()
	load := func(context.Context, K) (string, error) { return "value", nil }
	c := newCache(t, def, &manager.Options[K, string]{Loader: manager.LoaderFunc[K, string](load)})
	wantValue(t, c, key, "value")
	wantValue(t, c, key, "value")
	allocations := testing.AllocsPerRun(200, func() {
		if _, ok, err := c.Get(ctx, key); !ok || err != nil {
			t.Fatal(ok, err)
		}
		if _, ok, err := c.GetFunc(ctx, key, load); !ok || err != nil {
			t.Fatal(ok, err)
		}
		if _, err := c.ComputeIfAbsent(ctx, key, load); err != nil {
			t.Fatal(err)
		}
	})
	if allocations != 0 {
		t.Errorf("a hit of a %T key makes %v allocations", key, allocations)
	}
}

func wantAllocations(t *testing.T, most float64, what string, f func() error) {
	t.Helper()
	if n := testing.AllocsPerRun(1000, func() { check(t, f()) }); n > most {
		t.Errorf("%s makes %v allocations, want at most %v", what, n, most)
	}
}

func TestAnOverwriteOfASmallValueDoesNotAllocate(t *testing.T) {
	clock := expiry.NewManualClock()
	c := newCache[string, string](t, config.Cache{Expiry: config.Expiry{AfterWrite: time.Hour}}, nil, manager.WithClock(clock))
	wantAllocations(t, 0, "an overwrite", func() error {
		clock.Advance(time.Minute)
		return c.Put(t.Context(), "key", "value")
	})
	clock.Advance(time.Hour - 1)
	check(t, c.CleanUp(t.Context()))
	wantValue(t, c, "key", "value")
}

func TestAnOverwriteWithoutUserCodeDoesNotAllocate(t *testing.T) {
	ctx, value := t.Context(), new(1)
	for name, def := range map[string]config.Cache{
		"afterWrite":  {Expiry: config.Expiry{AfterWrite: time.Hour}},
		"afterAccess": {Expiry: config.Expiry{AfterAccess: time.Hour}},
		"timings":     {Timings: true},
		"maxBytes":    {MaxBytes: 1 << 20},
	} {
		c := newCache[string, *int](t, def, nil)
		wantAllocations(t, 0, "Put with "+name, func() error { return c.Put(ctx, "key", value) })
		wantAllocations(t, 0, "Replace with "+name, func() error { return errOf(c.Replace(ctx, "key", value)) })
		wantAllocations(t, 0, "PutIfAbsent with "+name, func() error { return errOf(c.PutIfAbsent(ctx, "key", value)) })
	}
}

func TestAnOverwriteThroughUserCodeAllocatesOnce(t *testing.T) {
	ctx, value := t.Context(), new(1)
	def := config.Cache{MaxEntries: 100, Expiry: config.Expiry{AfterWrite: time.Hour}}
	writer := writers.Funcs[string, *int]{WriteFunc: func(context.Context, string, *int) error { return nil }}
	through := newCache(t, def, &manager.Options[string, *int]{Writer: writer})
	wantAllocations(t, 1, "a Put with a writer", func() error { return through.Put(ctx, "key", value) })

	pointers := newCache[string, *int](t, def, nil)
	wantAllocations(t, 1, "a processor", func() error {
		return pointers.Mutate(ctx, "key", func(_ context.Context, e *manager.MutableEntry[string, *int]) error {
			e.Set(value)
			return nil
		})
	})
	counters := newCache[string, int](t, def, nil)
	check(t, counters.Put(ctx, "key", 1000))
	wantAllocations(t, 2, "a processor that boxes its value", func() error { return increment(ctx, counters, "key") })
}

func TestAMissThatLoadsAllocatesFourTimes(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	value, key := new(1), 1000
	load := manager.LoaderFunc[int, *int](func(context.Context, int) (*int, error) { return value, nil })
	c := newCache(t, config.Cache{MaxEntries: 100, Expiry: config.Expiry{AfterWrite: time.Hour}}, &manager.Options[int, *int]{Loader: load})
	wantAllocations(t, 4, "a miss", func() error {
		key++
		_, _, err := c.Get(ctx, key)
		return err
	})
	if loads := c.Stats().Loads; loads != uint64(key-1000) {
		t.Errorf("%d misses made %d loads", key-1000, loads)
	}
}

func TestAnIdleCacheIsSmallAndHasNoGoroutine(t *testing.T) {
	const caches = 500
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4)) // counters are kept per processor
	cfg := config.Config{Caches: map[string]config.Cache{}}
	for i := range caches {
		cfg.Caches[fmt.Sprint("cache-", i)] = config.Cache{MaxEntries: 1_000_000, Expiry: config.Expiry{AfterWrite: time.Hour}}
	}
	synctest.Test(t, func(t *testing.T) { // where no first sweep can come in between
		heapBefore, goroutinesBefore := liveHeap(), runtime.NumGoroutine()
		m, err := manager.New(cfg)
		check(t, err)
		defer func() { check(t, m.Close()) }()
		for name := range cfg.Caches {
			getCache[string, string](t, m, name, nil)
		}

		if each := (liveHeap() - heapBefore) / caches; each > 10<<10 {
			t.Errorf("an idle cache takes %d bytes", each)
		} else {
			t.Logf("an idle cache takes %d bytes", each)
		}
		if more := runtime.NumGoroutine() - goroutinesBefore; more > 5 {
			t.Errorf("%d idle caches have %d goroutines", caches, more)
		}
	})
}

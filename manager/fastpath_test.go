package manager_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"reflect"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/manager"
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

// Timings turn the fast paths off, and change nothing else.
func TestTheFastPathsEqualTheGeneralOne(t *testing.T) {
	for i := range 4 * len(inProcess) {
		def := config.Cache{Provider: inProcess[i/4], Expiry: config.Expiry{
			AfterWrite: time.Duration(i%2) * 5 * time.Second, AfterAccess: time.Duration(i/2%2) * 3 * time.Second,
		}}
		t.Run(fmt.Sprint(def.Provider, "/afterWrite=", def.Expiry.AfterWrite, ",afterAccess=", def.Expiry.AfterAccess), func(t *testing.T) {
			fast := transcript(t, def)
			def.Timings = true
			for i, line := range transcript(t, def) {
				if !reflect.DeepEqual(fast[i], line) {
					t.Fatalf("step %d: the fast paths gave %v, and the general path %v", i, fast[i], line)
				}
			}
		})
	}
}

func transcript(t *testing.T, def config.Cache) (lines [][]any) {
	ctx, clock, rng := t.Context(), expiry.NewManualClock(), rand.New(rand.NewPCG(1, 2))
	c := newCache[int, int](t, def, nil, manager.WithClock(clock))
	note := func(results ...any) { lines = append(lines, results) }
	for i := range 5000 {
		switch key := rng.IntN(20); rng.IntN(10) {
		case 0, 1, 2:
			note(c.Put(ctx, key, i))
		case 3, 4:
			note(c.Get(ctx, key))
		case 5:
			note(c.Peek(ctx, key))
		case 6:
			note(c.PeekEntry(ctx, key))
		case 7:
			note(c.PutWithTTL(ctx, key, i, time.Duration(rng.IntN(10))*time.Second))
		case 8:
			clock.Advance(time.Second)
		case 9:
			check(t, c.CleanUp(ctx))
			stats := c.Stats()
			stats.GetTime, stats.PutTime = 0, 0
			note(length(t, c), stats)
		}
	}
	return lines
}

func TestAnIdleCacheIsSmallAndHasNoGoroutine(t *testing.T) {
	const caches = 500
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4)) // counters are kept per processor
	cfg := config.Config{Caches: map[string]config.Cache{}}
	for i := range caches {
		cfg.Caches[fmt.Sprint("cache-", i)] = config.Cache{MaxEntries: 1_000_000, Expiry: config.Expiry{AfterWrite: time.Hour}}
	}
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
}

func liveHeap() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestAnOverwriteIsNeverSeenHalfDone(t *testing.T) {
	type triple struct {
		text   string
		length int
		again  *int
	}
	ctx := t.Context()
	c := newCache[int, triple](t, config.Cache{Expiry: config.Expiry{AfterWrite: time.Hour}}, nil)
	of := func(n int) triple { return triple{strings.Repeat("x", n%64), n % 64, new(n % 64)} }
	check(t, c.Put(ctx, 0, of(0)))

	var wg sync.WaitGroup
	for worker := range 4 {
		wg.Go(func() {
			for i := range 20_000 {
				v, ok, err := c.Get(ctx, 0)
				if worker == 0 {
					var e manager.Entry[int, triple]
					e, ok, err = c.PeekEntry(ctx, 0)
					v = e.Value
				}
				if !ok || err != nil || len(v.text) != v.length || *v.again != v.length {
					t.Errorf("read %+v, %t, %v", v, ok, err)
					return
				}
				if err := c.Put(ctx, 0, of(i+worker)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
}

// One goroutine puts rising numbers while processors write back what they read.
// A put that slipped past a processor would be undone by it.
func TestAnOverwriteNeverSlipsPastAProcessor(t *testing.T) {
	ctx := t.Context()
	c := newCache[int, int](t, config.Cache{}, nil)
	check(t, c.Put(ctx, 0, 0))

	var stop atomic.Bool
	var wg sync.WaitGroup
	wg.Go(func() {
		for !stop.Load() {
			err := c.Mutate(ctx, 0, func(_ context.Context, e *manager.MutableEntry[int, int]) error {
				n, _, err := e.Value()
				e.Set(n)
				return err
			})
			if err != nil {
				t.Error(err)
			}
			runtime.Gosched()
		}
	})
	for n := 1; n <= 30_000 && !t.Failed(); n++ {
		check(t, c.Put(ctx, 0, n))
		wantValue(t, c, 0, n)
	}
	stop.Store(true)
	wg.Wait()
}

func TestAnOverwriteOfASmallValueDoesNotAllocate(t *testing.T) {
	clock := expiry.NewManualClock()
	c := newCache[string, string](t, config.Cache{Expiry: config.Expiry{AfterWrite: time.Hour}}, nil, manager.WithClock(clock))
	allocations := testing.AllocsPerRun(200, func() {
		clock.Advance(time.Minute)
		check(t, c.Put(t.Context(), "key", "value"))
	})
	if allocations != 0 {
		t.Errorf("an overwrite makes %v allocations", allocations)
	}
	clock.Advance(time.Hour - 1)
	check(t, c.CleanUp(t.Context()))
	wantValue(t, c, "key", "value")
}

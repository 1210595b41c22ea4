package manager_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/manager"
)

// layouts are the ways in which the tests store the cache "a".
var layouts = []string{
	"{provider: native}",
	"{provider: bigcache}",
	"{provider: ristretto}",
	"{provider: ristretto, maxEntries: 5000}",
	"{tiers: [{provider: native, maxEntries: 4}, {provider: bigcache}]}",
	"{tiers: [{provider: ristretto, maxEntries: 8}, {provider: bigcache}]}",
	"{provider: native, storeByValue: true}",
	"{provider: native, maxBytes: 1MiB}",
	"{provider: shared}",
	"{tiers: [{provider: native}, {provider: shared}]}",
	"{provider: native}",
}

func TestNoIncrementIsLostWhileTheProviderChanges(t *testing.T) {
	const keys, workers = 16, 4
	ctx := t.Context()
	f := open(t, "caches: {a: }", manager.WithProvider("shared", new(memshared.Server)))
	counts, plain := getCache[int, int](t, f.Manager, "a", nil), 1000

	var (
		made  [keys]atomic.Int64
		steps atomic.Int64
		stop  atomic.Bool
		wg    sync.WaitGroup
	)
	for worker := range workers {
		wg.Go(func() {
			for i := 0; !stop.Load(); i++ {
				key := (i*7 + worker) % keys
				if err := increment(ctx, counts, key); err != nil {
					t.Error(err)
				}
				atLeast := made[key].Add(1)
				if got, _, err := counts.Get(ctx, key); err != nil || int64(got) < atLeast {
					t.Errorf("key %d reads %d, %v after %d increments", key, got, err, atLeast)
				}
				if err := counts.Put(ctx, plain+worker, i); err != nil {
					t.Error(err)
				}
				wantValue(t, counts, plain+worker, i)
				steps.Add(1)
			}
		})
	}
	for _, layout := range layouts[1:] {
		for from := steps.Load(); steps.Load() < from+50 && !t.Failed(); {
			time.Sleep(100 * time.Microsecond) // until the workers have used this layout
		}
		if err := f.reload("caches: {a: " + layout + "}"); err != nil {
			t.Error(layout, err)
		}
	}
	stop.Store(true)
	wg.Wait()

	for key := range keys {
		wantValue(t, counts, key, int(made[key].Load()))
	}
}

func TestEntriesMoveWithTheirDeadlinesAndNoEvent(t *testing.T) {
	ctx, clock := t.Context(), expiry.NewManualClock()
	f := open(t, "caches: {a: }", manager.WithClock(clock), manager.WithProvider("shared", new(memshared.Server)))
	a := getCache[int, string](t, f.Manager, "a", nil)
	for i := 1; i < len(layouts); i++ {
		check(t, a.PutWithTTL(ctx, i, "v", time.Duration(i)*time.Minute))
	}
	events := record(t, a)

	for i := 1; i < len(layouts); i++ {
		check(t, f.reload("caches: {a: "+layouts[i]+"}"))
		clock.Advance(time.Minute - 1)
		check(t, a.CleanUp(ctx))
		events.want(t)
		wantValue(t, a, i, "v")

		clock.Advance(1)
		check(t, a.CleanUp(ctx))
		events.want(t, fmt.Sprintf("Expired %d v", i))
		if n := length(t, a); n != len(layouts)-1-i {
			t.Errorf("%s: %d entries are left", layouts[i], n)
		}
	}
}

func TestAMoveToASharedStoreOverwritesNothing(t *testing.T) {
	ctx, server := t.Context(), new(memshared.Server)
	other := getCache[string, string](t, open(t, "caches: {a: {provider: shared}}", manager.WithProvider("shared", server)).Manager, "a", nil)
	check(t, other.Put(ctx, "both", "theirs"))

	f := open(t, "caches: {a: }", manager.WithProvider("shared", server))
	a := getCache[string, string](t, f.Manager, "a", nil)
	check(t, a.PutAll(ctx, map[string]string{"both": "ours", "only": "ours"}))

	server.SetDown(true)
	wantError(t, f.reload("caches: {a: {provider: shared}}"), manager.ErrStore, "does not answer")
	wantValue(t, a, "both", "ours")

	server.SetDown(false)
	check(t, f.Reload(ctx))
	for _, c := range []*manager.Cache[string, string]{a, other} {
		wantValue(t, c, "both", "theirs")
		wantValue(t, c, "only", "ours")
	}

	// Leaving takes nothing away from the others, and works while the server is down.
	server.SetDown(true)
	check(t, f.reload("caches: {a: }"))
	check(t, a.Put(ctx, "both", "ours again"))
	server.SetDown(false)
	wantValue(t, other, "both", "theirs")
}

func TestAnEntryThatTheNewStoreCannotTakeIsEvicted(t *testing.T) {
	ctx, large := t.Context(), strings.Repeat("x", 2000)
	c := newCache[int, string](t, config.Cache{}, nil)
	check(t, c.PutAll(ctx, map[int]string{1: "small", 2: large}))
	events := record(t, c)

	check(t, c.Admin().Update(ctx, func(def *config.Cache) { def.Provider, def.MaxEntries, def.MaxBytes = "bigcache", 0, 1000 }))
	events.want(t, "Evicted 2 "+large)
	wantValue(t, c, 1, "small")
}

func TestAMoveWaitsForAProcessorAndDelaysNothingElse(t *testing.T) {
	ctx := t.Context()
	c := newCache[int, int](t, config.Cache{}, nil)
	check(t, c.PutAll(ctx, map[int]int{1: 1, 2: 2}))

	inside, resume, done := make(chan struct{}), make(chan struct{}), make(chan error)
	go func() {
		done <- c.Mutate(ctx, 1, func(_ context.Context, e *manager.MutableEntry[int, int]) error {
			close(inside)
			<-resume
			e.Set(10)
			return nil
		})
	}()
	<-inside
	brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	wantError(t, c.Admin().Update(brief, func(def *config.Cache) { def.Provider = "bigcache" }), context.DeadlineExceeded)

	check(t, increment(ctx, c, 2))
	check(t, c.Put(ctx, 3, 4))
	wantValue(t, c, 1, 1)
	if n := length(t, c); n != 3 {
		t.Errorf("there are %d entries during the move", n)
	}

	close(resume)
	check(t, <-done)
	check(t, c.Admin().Update(ctx, func(*config.Cache) {})) // which waits for the move
	for key, want := range map[int]int{1: 10, 2: 3, 3: 4} {
		wantValue(t, c, key, want)
	}
}

func TestCloseDuringAMoveLeavesNothingOpen(t *testing.T) {
	for range 20 {
		c := newCache[int, int](t, config.Cache{Provider: "ristretto"}, nil)
		for i := range 200 {
			check(t, c.Put(t.Context(), i, i))
		}
		var wg sync.WaitGroup
		wg.Go(func() {
			err := c.Admin().Update(t.Context(), func(def *config.Cache) {
				def.Provider, def.Tiers = "", []config.Tier{{Provider: "ristretto"}, {Provider: "ristretto", MaxEntries: 500}}
				def.MaxEntries = 0
			})
			if err != nil {
				wantError(t, err, manager.ErrClosed)
			}
		})
		time.Sleep(200 * time.Microsecond) // any moment will do; TestMain looks for ristretto's goroutines
		check(t, c.Close())
		wg.Wait()
	}
}

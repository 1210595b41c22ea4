package manager_test

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
)

// These tests change a cache's settings while it has something in progress.

var quiet = manager.WithLogger(slog.New(slog.DiscardHandler))

func loading(load func(context.Context, string) (int, error)) *manager.Options[string, int] {
	return &manager.Options[string, int]{Loader: manager.LoaderFunc[string, int](load)}
}

// holdKey keeps a processor running on key, in a bubble, until release is called.
func holdKey(t *testing.T, c *manager.Cache[string, int], key string) (release func()) {
	released := make(chan struct{})
	go func() {
		err := c.Mutate(t.Context(), key, func(context.Context, *manager.MutableEntry[string, int]) error {
			<-released
			return nil
		})
		if err != nil {
			t.Error(err)
		}
	}()
	synctest.Wait()
	return func() {
		close(released)
		pass(time.Second)
	}
}

// startMove gives c another provider, in a bubble, and does not wait for the move.
func startMove(t *testing.T, c *manager.Cache[string, int], provider string) {
	go func() {
		if err := c.Admin().Update(t.Context(), func(def *config.Cache) { def.Provider = provider }); err != nil {
			t.Error(err)
		}
	}()
	pass(time.Second)
}

func TestAReloadOfAKeySurvivesAMove(t *testing.T) {
	for _, way := range [][2]string{{"native", "bigcache"}, {"native", "shared"}, {"shared", "native"}} {
		synctest.Test(t, func(t *testing.T) {
			slow := loading(func(context.Context, string) (int, error) { pass(10 * time.Second); return 2, nil })
			c := newCache(t, config.Cache{Provider: way[0]}, slow, manager.WithProvider("shared", new(memshared.Server)), quiet)
			check(t, c.Put(t.Context(), "k", 1))
			reloaded, warmed := c.Async().ReloadAll(t.Context(), []string{"k"}), c.Async().LoadAll(t.Context(), []string{"cold"})
			synctest.Wait()
			startMove(t, c, way[1])
			_, err := reloaded.Wait(t.Context())
			check(t, err)
			_, err = warmed.Wait(t.Context())
			check(t, err)
			if got, err := c.PeekAll(t.Context(), []string{"k", "cold"}); got["k"] != 2 || got["cold"] != 2 {
				t.Errorf("%v: the cache holds %v, %v", way, got, err)
			}
		})
	}
}

func TestLoadsAndSweepsGoOnWhileAMoveWaits(t *testing.T) {
	for _, to := range []string{"bigcache", "shared"} {
		synctest.Test(t, func(t *testing.T) {
			ctx := t.Context()
			var loads atomic.Int64
			counted := loading(func(context.Context, string) (int, error) { loads.Add(1); return 2, nil })
			c := newCache(t, config.Cache{}, counted, manager.WithProvider("shared", new(memshared.Server)), quiet)
			check(t, c.Put(ctx, "old", 1))
			check(t, c.PutWithTTL(ctx, "brief", 1, time.Minute))
			heard := record(t, c)
			defer holdKey(t, c, "busy")()
			startMove(t, c, to)

			for range 3 {
				wantValue(t, c, "new", 2)
			}
			if loads.Load() != 1 {
				t.Errorf("to %s: three Gets of one key made %d loads", to, loads.Load())
			}
			_, err := c.Async().Refresh(ctx, "old").Wait(ctx)
			check(t, err)
			pass(time.Minute)
			heard.want(t, "Created new 2", "Updated old 2", "Expired brief 1")
		})
	}
}

func TestAReadEndsAnEntryThatHasYetToMove(t *testing.T) {
	for _, to := range []string{"ristretto", "bigcache", "shared"} {
		synctest.Test(t, func(t *testing.T) {
			c := nodeOn(t, new(memshared.Server), config.Cache{}, onAccess(func() time.Duration { return 0 }))
			check(t, c.Put(t.Context(), "once", 1))
			defer holdKey(t, c, "busy")()
			startMove(t, c, to)
			wantValue(t, c, "once", 1)
			wantAbsent(t, c, "once")
		})
	}
}

func TestAMoveAnnouncesWhatWasCollected(t *testing.T) {
	type blob = *[64]int
	for _, def := range []config.Cache{{WeakKeys: true}, {WeakValues: true}} {
		synctest.Test(t, func(t *testing.T) {
			c := newCache[blob, blob](t, def, nil)
			check(t, c.Put(t.Context(), new([64]int), new([64]int)))
			var causes []listeners.Cause
			_, err := c.Listen(func(_ context.Context, e listeners.Event[blob, blob]) error {
				causes = append(causes, e.Cause)
				return nil
			}, nil)
			check(t, err)
			runtime.GC()
			check(t, c.Admin().Update(t.Context(), func(def *config.Cache) { def.Provider = "ristretto" }))
			check(t, c.CleanUp(t.Context()))
			if !slices.Equal(causes, []listeners.Cause{listeners.CauseCollected}) {
				t.Errorf("weakKeys %t: the events have the causes %v", def.WeakKeys, causes)
			}
		})
	}
}

func TestStaleValuesOutlastAChangeOfSettings(t *testing.T) {
	errDown := errors.New("down")
	for name, change := range map[string]struct {
		edit     func(*config.Cache)
		staleFor time.Duration
	}{
		"a higher limit":  {func(def *config.Cache) { def.MaxEntries *= 2 }, time.Hour},
		"a retryAfter":    {func(def *config.Cache) { def.Resilience.RetryAfter = time.Second }, time.Hour},
		"a longer grace":  {func(def *config.Cache) { def.Resilience.StaleFor = 2 * time.Hour }, 2 * time.Hour},
		"a shorter grace": {func(def *config.Cache) { def.Resilience.StaleFor = time.Hour / 2 }, time.Hour / 2},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := newCache(t, config.Cache{Resilience: config.Resilience{StaleFor: time.Hour}},
					loading(func(context.Context, string) (int, error) { return 0, errDown }))
				check(t, c.PutWithTTL(t.Context(), "k", 1, time.Minute))
				pass(2 * time.Minute)
				check(t, c.Admin().Update(t.Context(), change.edit))

				pass(change.staleFor - time.Minute - 1)
				wantValue(t, c, "k", 1)
				pass(1)
				_, _, err := c.Get(t.Context(), "k")
				wantError(t, err, errDown)
			})
		})
	}
}

func TestACachedAbsenceEndsWithItsSetting(t *testing.T) {
	var answer atomic.Pointer[error]
	answer.Store(&manager.ErrNotFound)
	c := newCache(t, config.Cache{Resilience: config.Resilience{NotFoundFor: time.Hour, StaleFor: time.Hour}},
		loading(func(context.Context, string) (int, error) { return 1, *answer.Swap(new(error)) }))
	for range 2 {
		if _, ok, err := c.Get(t.Context(), "k"); ok || err != nil {
			t.Fatal(ok, err)
		}
	}
	check(t, c.Admin().Update(t.Context(), func(def *config.Cache) { def.Resilience.NotFoundFor = 0 }))
	wantValue(t, c, "k", 1)
}

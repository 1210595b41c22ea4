package manager_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/manager"
)

// These tests need a shared store that fails or is slow on cue.

func nodeOn(t *testing.T, server *memshared.Server, def config.Cache, opts *countOptions) *manager.Cache[string, int] {
	return newCache(t, def, opts, manager.WithProvider("shared", server), quiet)
}

var onShared = config.Cache{Provider: "shared"}

func onAccess(answer func() time.Duration) *countOptions {
	return &countOptions{Expiry: &expiry.Policy[string, int]{
		Access: func(string, int, time.Duration) time.Duration { return answer() },
	}}
}

func TestAReloadThatCannotStoreFails(t *testing.T) {
	for _, downFirst := range []bool{true, false} {
		server := new(memshared.Server)
		c := nodeOn(t, server, onShared, loading(func(context.Context, string) (int, error) {
			server.SetDown(!downFirst)
			return 2, nil
		}))
		check(t, c.Put(t.Context(), "k", 1))
		server.SetDown(downFirst)
		_, err := c.Async().ReloadAll(t.Context(), []string{"k"}).Wait(t.Context())
		server.SetDown(false)
		wantError(t, err, manager.ErrStore)
	}
}

func TestAReloadOutlastsAnotherNodesProcessor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(memshared.Server)
		c := nodeOn(t, server, onShared, loading(func(context.Context, string) (int, error) { pass(time.Second); return 2, nil }))
		check(t, c.Put(t.Context(), "k", 1))
		reloaded := c.Async().ReloadAll(t.Context(), []string{"k"})
		synctest.Wait()
		release := holdKey(t, nodeOn(t, server, onShared, nil), "k")
		pass(5 * time.Second)
		release()
		_, err := reloaded.Wait(t.Context())
		check(t, err)
		wantValue(t, c, "k", 2)
	})
}

func TestAReloadThatAlwaysMeetsAProcessorEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(memshared.Server)
		other := nodeOn(t, server, onShared, nil)
		c := nodeOn(t, server, onShared, loading(func(context.Context, string) (int, error) {
			go func() {
				_ = other.Mutate(t.Context(), "k", func(context.Context, *countEntry) error { pass(10 * time.Second); return nil })
			}()
			pass(time.Second)
			return 2, nil
		}))
		check(t, c.Put(t.Context(), "k", 1))
		_, err := c.Async().ReloadAll(t.Context(), []string{"k"}).Wait(t.Context())
		wantError(t, err, manager.ErrStore, "leased")
		pass(time.Minute)
	})
}

func TestAHitStandsIfItsRenewalFails(t *testing.T) {
	server := new(memshared.Server)
	c := nodeOn(t, server, onShared, onAccess(func() time.Duration { server.SetDown(true); return time.Minute }))
	check(t, c.Put(t.Context(), "k", 1))
	wantValue(t, c, "k", 1)
}

func TestASlowReadDoesNotUndoExpireAt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodeOn(t, new(memshared.Server), onShared, onAccess(func() time.Duration { pass(time.Second); return time.Hour }))
		check(t, c.Put(t.Context(), "k", 1))
		go wantValue(t, c, "k", 1)
		synctest.Wait()
		_, err := c.ExpireAt(t.Context(), "k", time.Now().Add(time.Minute))
		check(t, err)
		pass(time.Minute)
		wantAbsent(t, c, "k")
	})
}

func TestALaterGetDoesNotTakeALoadFromBeforeAMove(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, source := new(memshared.Server), new(atomic.Int64)
		c := nodeOn(t, server, config.Cache{}, loading(func(context.Context, string) (int, error) {
			defer pass(10 * time.Second)
			return int(source.Add(1)), nil
		}))
		go wantValue(t, c, "k", 1)
		synctest.Wait()
		startMove(t, c, "shared")
		_, err := nodeOn(t, server, onShared, nil).Invalidate(t.Context(), "k")
		check(t, err)
		wantValue(t, c, "k", 2)
	})
}

func TestGetAllCountsHitsInTheirTier(t *testing.T) {
	tiered := config.Cache{Tiers: []config.Tier{{Provider: "native"}, {Provider: "shared"}}}
	c := nodeOn(t, new(memshared.Server), tiered, onAccess(func() time.Duration { return expiry.Unchanged }))
	check(t, c.Put(t.Context(), "k", 1))
	_, err := c.GetAll(t.Context(), []string{"k"})
	check(t, err)
	if hits := c.Stats().TierHits; hits[0] != 0 || hits[1] != 1 {
		t.Errorf("the tiers' hits are %v", hits)
	}
}

func TestAProcessorDoesNotJoinALoadThatWaitsForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(memshared.Server)
		c := nodeOn(t, server, onShared, &countOptions{Loader: slowly(0, holding(1))})
		go func() {
			pass(time.Second)
			wantValue(t, c, "k", 1) // its load finds the key leased, and waits for the owner
		}()
		go func() {
			pass(2 * time.Second)
			_ = c.Admin().Update(t.Context(), func(def *config.Cache) { def.Provider = "native" })
		}()
		check(t, c.Mutate(t.Context(), "k", func(_ context.Context, e *countEntry) error {
			pass(3 * time.Second)
			_, _, err := e.Value()
			return err
		}))
		pass(time.Second)
	})
}

package manager_test

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

func TestAFailedDestroyLeavesTheDeclaration(t *testing.T) {
	server := new(memshared.Server)
	f := open(t, "caches: {a: {provider: shared, expiry: {afterWrite: 1m}}}", manager.WithProvider("shared", server))
	server.SetDown(true)
	wantError(t, f.Destroy(t.Context(), "a"), manager.ErrStore)
	server.SetDown(false)
	if got := getCache[int, string](t, f.Manager, "a", nil).Admin().Definition().Expiry; got.AfterWrite != time.Minute {
		t.Errorf("the lifetimes are %+v", got)
	}
}

func TestDestroyClearsAWriteThatWasInItsWriter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared, def := manager.WithProvider("shared", new(memshared.Server)), config.Cache{Provider: "shared"}
		c := newCache(t, def, &manager.Options[string, int]{Writer: writers.Funcs[string, int]{
			WriteFunc: func(context.Context, string, int) error { pass(time.Second); return nil },
		}}, shared)
		put := make(chan error, 1)
		go func() { put <- c.Put(t.Context(), "k", 1) }()
		synctest.Wait()
		check(t, c.Manager().Destroy(t.Context(), c.Name()))
		check(t, <-put)
		wantAbsent(t, newCache[string, int](t, def, nil, shared), "k")
	})
}

func TestDestroyClearsAStoreThatWasNeverBound(t *testing.T) {
	shared := manager.WithProvider("shared", new(memshared.Server))
	const content = "caches: {a: {provider: shared, refreshAfter: 1m}, b: }"
	a := getCache(t, open(t, content, shared).Manager, "a", &manager.Options[int, int]{
		Loader: manager.LoaderFunc[int, int](func(context.Context, int) (int, error) { return 1, nil }),
	})
	wantValue(t, a, 1, 1)

	other := open(t, content, shared)
	check(t, other.Destroy(t.Context(), "A"))
	wantAbsent(t, a, 1)
	if names := other.Names(); !slices.Equal(names, []string{"b"}) {
		t.Errorf("the caches are %q", names)
	}
}

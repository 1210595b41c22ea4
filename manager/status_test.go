package manager_test

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/google/go-cmp/cmp"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

func TestStatusTellsWhatWasGivenInCode(t *testing.T) {
	f := open(t, "caches: {bare: , given: , muted: {writer: {mode: off}}}")
	opts := &manager.Options[int, *Order]{
		Loader: manager.LoaderFunc[int, *Order](func(context.Context, int) (*Order, error) { return new(Order), nil }),
		Writer: writers.Funcs[int, *Order]{},
	}
	getCache[string, []byte](t, f.Manager, "bare", nil)
	given := getCache(t, f.Manager, "given", opts)
	getCache(t, f.Manager, "muted", opts)
	expect := func(want ...[]any) {
		t.Helper()
		var got [][]any
		for _, s := range f.Status(t.Context()) {
			got = append(got, []any{s.Bound, s.KeyType, s.ValueType, s.HasLoader, s.HasWriter})
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Error(diff)
		}
	}
	bare, muted := []any{true, "string", "[]uint8", false, false}, []any{true, "int", "*manager_test.Order", true, false}
	expect(bare, []any{true, "int", "*manager_test.Order", true, true}, muted)
	check(t, given.Close())
	expect(bare, []any{false, "", "", false, false}, muted)
}

func TestStatusHasTheFillOfEachTier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodeOn(t, new(memshared.Server), config.Cache{Tiers: []config.Tier{
			{Provider: "native", MaxWeight: 100}, {Provider: "bigcache", MaxEntries: 50}, {Provider: "shared"},
		}}, &countOptions{Weigher: func(_ string, n int) int64 { return int64(n) }})
		check(t, c.PutAll(t.Context(), map[string]int{"a": 3, "b": 4, "unread": 5}))
		wantValue(t, c, "a", 3)
		wantValue(t, c, "b", 4)
		want := []manager.TierStatus{{Len: 2, Weight: 7, Limit: 100}, {Len: 2, Weight: 2, Limit: 50}, {Len: -1, Weight: -1}}
		if diff := cmp.Diff(want, c.Manager().Status(t.Context())[0].Tiers); diff != "" {
			t.Error(diff)
		}
	})
}

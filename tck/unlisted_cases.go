package tck

import (
	"errors"

	"github.com/larder-cache/larder/config"
)

// listingCalls are those of [everyCall] that fail on an unlisted store.
var listingCalls = []string{"Len", "Keys", "Entries", "AccessEntries", "RemoveEverything"}

// unlistedCases check a cache on a store that cannot list or count its keys.
func unlistedCases() []testCase {
	return []testCase{
		{"unlisted/operations", always, "What needs a listing fails with errors.ErrUnsupported, changes nothing, and is no failure of the store.", func(t *trial) {
			f := t.fixture(setup{with: writer | events})
			want := f.fill(3)
			f.forget()
			calls := everyCall(t.ctx, f.cache)
			for _, name := range listingCalls {
				f.failedAs(calls[name](), errors.ErrUnsupported)
			}
			var failure error
			for _, future := range f.Async().All(t.ctx) {
				failure = errorOf(result(t, future))
			}
			f.failedAs(failure, errors.ErrUnsupported)
			m := f.Map()
			m.Range(func(string, string) bool { return true })
			f.failedAs(m.Err(), errors.ErrUnsupported)

			equal(t, "the Len in the status", f.m.Status(t.ctx)[0].Len, -1)
			f.cleanUp()
			equal(t, "the count of store failures", f.Stats().StoreFailures, 0)
			f.called()
			f.heard()
			f.holds(want)
		}},
		{"unlisted/snapshot", always, "A snapshot needs a listing, so it is refused when the cache is built.", func(t *trial) {
			t.refused("a snapshot", errorOf(t.tryFixture(setup{Cache: config.Cache{Snapshot: config.Snapshot{Directory: "unused"}}})), "snapshot.directory", providerName)
		}},
		{"unlisted/moves", always, "Entries can move to an unlisted store. A cache that moves away from one starts empty, and says so.", func(t *trial) {
			f := t.fixture(setup{})
			here := f.Admin().Definition()
			away := func(def *config.Cache) { def.Provider, def.Tiers, def.MaxEntries = config.DefaultProvider, nil, 100 }
			f.put("k", "old")
			f.update(away)
			f.logged("cannot list")
			equal(t, "Len after the move", must(f.Len(t.ctx)), 0)
			want := f.fill(3)
			f.update(func(def *config.Cache) { *def = here })
			for k, v := range want {
				f.peeks(k, v)
			}
			t.is("Len after the move back", errorOf(f.Len(t.ctx)), errors.ErrUnsupported)
		}},
	}
}

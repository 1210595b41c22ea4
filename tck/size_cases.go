package tck

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// sizeCases check limits and weights through a manager.
func sizeCases(s *suite) []testCase {
	resizing := limits
	if !s.resizer { // the entries then move to a new store
		resizing |= listing
	}
	return slices.Concat([]testCase{
		{"size/max-entries", limits, "A cache holds at most maxEntries, each with its own value. Eviction never calls the writer.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{MaxEntries: 20}, with: writer})
			f.holds(f.fill(20))
			want := f.fill(100)
			f.cleanUp()
			n := f.len()
			t.check(n >= 10 && n <= 20, "Len is %d under a limit of 20", n)
			for k, v := range f.contents() {
				equal(t, "the value of "+k, v, want[k])
			}
			f.src.holds(want)
		}},
		{"size/evictions-are-announced", limits | notices, "Each eviction is counted and announced. A put that admission refuses is Created, then Evicted.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{MaxEntries: 10}, with: events})
			r := f.replay(false)
			for i := range 100 {
				f.put(key(i), "v")
				f.get(key(i % 10)) // popular entries, which a newcomer may not displace
			}
			f.cleanUp()
			left := f.contents()
			var want []string
			for _, k := range keys(100) {
				if want = append(want, "Created "+k+"=v"); left[k] == "" {
					want = append(want, "Evicted "+k+"=v")
					f.peeks(k, "")
				}
			}
			f.heardInAnyOrder(want...)
			equal(t, "the count of evictions", int(f.Stats().Evictions), 100-len(left))
			f.replayed(r)
		}},
		{"size/max-bytes", limits, "maxBytes bounds a cache without a weigher, and an entry beyond it is ErrTooLarge.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{MaxBytes: 64 << 10}})
			for i := range 200 {
				f.put(key(i), strings.Repeat("v", 1<<10))
			}
			f.cleanUp()
			before := f.contents()
			t.check(len(before) >= 16 && len(before) <= 64, "%d values of 1 KiB are left under a limit of 64 KiB", len(before))
			f.tooLarge(f.Put(t.ctx, key(199), strings.Repeat("v", 65<<10)))
			f.holds(before)
		}},
		{"size/max-weight", limits, "The weights add up to at most maxWeight, and an entry beyond it is ErrTooLarge.", func(t *trial) {
			f := t.weighed(100)
			random := t.random(0)
			for range 200 {
				f.put(key(random.IntN(40)), strings.Repeat("x", 1+random.IntN(20)))
			}
			f.cleanUp()
			before := f.contents()
			total := totalLength(before)
			t.check(total > 0 && total <= 100, "the entries weigh %d under a limit of 100", total)
			f.forget()
			f.tooLarge(f.Put(t.ctx, key(0), strings.Repeat("x", 101)))
			f.holds(before)
		}},
		{"size/weight-is-fixed-at-write", limits, "An entry is weighed once, when it is written. A weigher that fails changes nothing.", func(t *trial) {
			var weighed journal[string]
			f := t.fixture(setup{Cache: config.Cache{MaxWeight: 100}, opts: options{Weigher: func(_, v string) int64 {
				if weighed.add(v); v == "panics" {
					explode()
				}
				return map[string]int64{"v": 1, "negative": -1}[v]
			}}})
			f.put("k", "v")
			must(f.ExpireAt(t.ctx, "k", t.clock.Now().Add(life)))
			f.peeks("k", "v")
			t.same("the values weighed", weighed.take(), "v")
			t.is("a weigher that panics", f.Put(t.ctx, "k", "panics"), manager.ErrWeigher)
			t.is("a negative weight", f.Put(t.ctx, "k", "negative"), manager.ErrWeigher)
			f.peeks("k", "v")
		}},
		{"size/weight-zero", limits | pinning, "An entry of weight zero is never evicted for size.", func(t *trial) {
			f := t.weighed(10)
			for i := range 20 {
				f.put("pinned"+key(i), "weightless")
			}
			for i := range 100 {
				f.put(key(i), "xx")
			}
			f.cleanUp()
			for i := range 20 {
				f.peeks("pinned"+key(i), "weightless")
			}
		}},
		{"size/off", limits, "A limit of zero turns caching off: a put is Created, then Evicted.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{MaxEntries: config.Off}, with: loader | writer | events})
			f.put("k", "v")
			f.cleanUp()
			f.heard("Created k=v", "Evicted k=v")
			f.gets("k", "v")
			f.gets("k", "v")
			f.called("write k=v", "load k", "load k")
			f.holds(nil)
		}},
		{"size/unbounded", always, "The limit can be lifted, and sizing hints change no result.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{MaxEntries: config.Unbounded, InitialCapacity: 3, ConcurrencyLevel: 2}})
			f.holds(f.fill(100))
		}},
		{"size/change-at-run-time", resizing, "A limit can be lowered and raised while the cache runs, which keeps the entries that fit.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{MaxEntries: 50, Expiry: config.Expiry{AfterWrite: life}}})
			want := f.fill(50)
			f.limitTo(100)
			f.holds(want)
			f.holds(f.fill(100))
			f.limitTo(10)
			f.cleanUp()
			n := f.len()
			t.check(n >= 5 && n <= 10, "Len is %d under the new limit of 10", n)
			t.clock.Advance(life)
			f.holds(nil)
		}},
		{"size/change-under-traffic", resizing | notices, "Changing a limit under traffic loses no write and no event.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{MaxEntries: 30}})
			r := f.replay(false)
			traffic := func(i int) {
				f.put(key(i%40), key(i))
				got := f.get(key(i % 40))
				t.check(got == "" || got == key(i), "Get returned %q after the Put of %q", got, key(i))
			}
			stop := t.meanwhile(traffic)
			for _, limit := range []int64{10, 50, 5, 25} {
				linger()
				f.limitTo(limit)
			}
			stop()
			f.replayed(r)
		}},
	}, when(s.traits.Unbounded, testCase{
		"size/limit-is-not-ignored", always, "A limit on an unbounded store is refused, or warned about if the store is shared.", func(t *trial) {
			f, err := t.tryFixture(setup{Cache: config.Cache{MaxEntries: 5}})
			if !t.shared() {
				t.refused("a limit", err, "maxEntries")
				return
			}
			t.ok(err)
			f.logged("maxEntries")
		},
	}))
}

// weighed returns a cache in which a value weighs one for each x in it.
func (t *trial) weighed(limit int64) *fixture {
	return t.fixture(setup{Cache: config.Cache{MaxWeight: limit}, with: writer, opts: options{Weigher: countX}})
}

func countX(_, value string) int64 { return int64(strings.Count(value, "x")) }

// limitTo changes the entry limit of the store under test.
func (f *fixture) limitTo(n int64) {
	f.update(func(def *config.Cache) {
		if len(def.Tiers) > 0 {
			def.Tiers[len(def.Tiers)-1].MaxEntries = n
		} else {
			def.MaxEntries = n
		}
	})
}

package tck

import (
	"context"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// refreshCases check refresh, and what a cache does when its loader fails.
func refreshCases() []testCase {
	return []testCase{
		{"refresh/after", always, "The first stale read starts one background refresh, and gets the old value.", func(t *trial) {
			f := t.refreshing(0)
			t.clock.Advance(life - time.Second)
			f.gets("k", "old")
			linger()
			f.called()
			g := f.src.pause()
			t.clock.Advance(time.Second)
			t.parallel(5, func(int) { f.gets("k", "old") })
			g.await()
			f.gets("k", "old")
			g.open()
			f.announces("Updated k=new<old")
			f.gets("k", "new")
			f.called("load k")
			t.eventually("the refresh to be counted", func() bool { return f.Stats().Refreshes == 1 })
		}},
		{"refresh/outlives-its-request", always, "A refresh completes after the request that triggered it has ended.", func(t *trial) {
			f := t.refreshing(0)
			g := t.gate()
			f.src.on(func(ctx context.Context, _ string) error { g.pass(); return ctx.Err() })
			t.clock.Advance(life)
			ctx, cancel := context.WithCancel(t.ctx)
			equal(t, "Get", shown(f.Get(ctx, "k")), "old")
			cancel()
			g.await()
			g.open()
			f.announces("Updated k=new<old")
		}},
		{"refresh/fails-once", always, "A failed refresh is logged and keeps the old value, and a later read refreshes.", func(t *trial) {
			f := t.refreshing(0)
			f.src.fail()
			t.clock.Advance(life)
			f.gets("k", "old")
			f.logged(errBoom.Error())
			f.holdsQuietly("k", "old")
			f.src.heal()
			t.eventually("a later read to refresh", func() bool { return f.get("k") == "new" })
		}},
		{"refresh/removed-meanwhile", always, "A key that is removed during its refresh stays absent.", func(t *trial) {
			f := t.refreshing(0)
			g := f.src.pause()
			t.clock.Advance(life)
			f.gets("k", "old")
			g.await()
			future := f.Async().Refresh(t.ctx, "k") // joins, to tell when the refresh is over
			linger()
			f.remove("k")
			g.open()
			t.await("the refresh", future.Done())
			f.holds(nil)
		}},
		{"refresh/expiry-still-applies", always, "An entry expires while its refresh runs.", func(t *trial) {
			f := t.refreshing(2 * life)
			g := f.src.pause()
			t.clock.Advance(life)
			f.gets("k", "old")
			g.await()
			t.clock.Advance(life)
			f.peeks("k", "")
			wait := t.start(1, func(int) { f.gets("k", "new") })
			g.open()
			wait()
		}},
		{"refresh/on-demand", always, "Refresh returns a future and serves the old value meanwhile. A second call joins the first.", func(t *trial) {
			f := t.fixture(setup{with: reloader | writer})
			f.put("k", "old")
			f.src.setAll(map[string]string{"k": "new", "absent": "row"})
			f.forget()
			g := f.src.pause()
			first := f.Async().Refresh(t.ctx, "k")
			g.await()
			second := f.Async().Refresh(t.ctx, "k")
			f.gets("k", "old")
			g.open()
			equal(t, "the futures", []string{must(result(t, first)), must(result(t, second))}, []string{"new", "new"})
			f.peeks("k", "new")
			equal(t, "Refresh of an absent key", must(result(t, f.Async().Refresh(t.ctx, "absent"))), "row")
			f.called("reload k<old", "load absent")
			f.src.fail()
			t.is("a failed refresh", errorOf(result(t, f.Async().Refresh(t.ctx, "k"))), manager.ErrLoader, errBoom)
			f.peeks("k", "new")
		}},
		{"refresh/all", always, "RefreshAll reloads each key. One that the source no longer has leaves the cache.", func(t *trial) {
			f := t.fixture(setup{with: loader})
			f.put(key(0), "old")
			f.put(key(2), "deleted at the source")
			want := f.src.setAll(pairs(2))
			equal(t, "RefreshAll", must(result(t, f.Async().RefreshAll(t.ctx, keys(3)))), want)
			f.holds(want)
		}},
		{"refresh/is-bounded", always, "No more refreshes run at once than loadConcurrency, and reads do not wait for them.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{RefreshAfter: life, LoadConcurrency: 2}, with: loader})
			want := f.src.setAll(f.fill(20))
			g := t.gate()
			var m meter
			f.src.on(func(context.Context, string) error { m.during(g.pass); return nil })
			t.clock.Advance(life)
			for k, v := range want {
				f.gets(k, v)
			}
			m.reaches(t, 2)
			equal(t, "the most refreshes at once", m.peak(), 2)
		}},
		{"refresh/after-expire-at", always, "ExpireAt with a past time starts a refresh where refresh is on.", func(t *trial) {
			f := t.refreshing(0)
			must(f.ExpireAt(t.ctx, "k", t.clock.Now().Add(-time.Second)))
			f.comesTo("k", "new")
		}},

		{"resilience/stale-while-failing", always, "While the loader fails, an expired value is served for staleFor, and marked as stale.", staleWhileFailing},
		{"resilience/no-going-back", limits, "A stale value is forgotten once a newer one has been served, even one too large to cache.", func(t *trial) {
			f := t.fixture(setup{
				Cache: config.Cache{MaxWeight: 5, Resilience: config.Resilience{StaleFor: life}}, with: loader,
				opts: options{Weigher: func(_, value string) int64 { return int64(len(value)) }},
			})
			t.ok(f.PutWithTTL(t.ctx, "k", "old", life))
			t.clock.Advance(life)
			f.src.set("k", "too large")
			f.gets("k", "too large")
			f.src.fail()
			t.is("Get", errorOf2(f.Get(t.ctx, "k")), errBoom)
		}},
		{"resilience/cached-error", always, "A load error is cached, for a time that doubles up to its maximum.", cachedError},
		{"resilience/cached-not-found", always, "The answer that there is no such key is cached for its own lifetime, and is no entry.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{Resilience: config.Resilience{NotFoundFor: life}}, with: loader | events})
			f.gets("k", "")
			f.src.set("k", "row")
			t.clock.Advance(life - time.Second)
			f.gets("k", "")
			f.called("load k")
			f.contains("k", false)
			f.holds(nil)
			t.clock.Advance(time.Second)
			f.gets("k", "row")
			f.gets("other", "")
			t.check(must(f.PutIfAbsent(t.ctx, "other", "v")), "PutIfAbsent took a cached miss for a value")
			f.gets("other", "v")
			f.cleanUp()
			f.heard("Created k=row", "Created other=v")
		}},
	}
}

// refreshing returns a cache that holds "old" for k, while its source has "new".
func (t *trial) refreshing(lifetime time.Duration) *fixture {
	def := afterWrite(lifetime)
	def.RefreshAfter, def.LoadTimeout = life, config.Unbounded
	f := t.fixture(setup{Cache: def, with: loader | events})
	f.put("k", "old")
	f.src.set("k", "new")
	f.forget()
	return f
}

// announces waits for events that background work causes.
func (f *fixture) announces(want ...string) {
	f.t.eventually("an event", func() bool { return f.events.len() >= len(want) })
	f.heard(want...)
}

// holdsQuietly checks a value without a read, which could start a refresh. On an
// unlisted store that shows only whether there is one.
func (f *fixture) holdsQuietly(key, want string) {
	if f.t.traits.Unlisted {
		f.contains(key, want != "")
		return
	}
	equal(f.t, "the value of "+key, f.contents()[key], want)
}

func staleWhileFailing(t *trial) {
	def := afterWrite(life)
	def.Resilience.StaleFor = 2 * life
	f := t.fixture(setup{Cache: def, with: loader})
	f.fill(3)
	f.src.set(key(1), "row")
	t.check(!found(f.GetEntry(t.ctx, key(0))).Stale, "a live entry is marked as stale")
	f.remove(key(2))
	f.src.fail()
	t.clock.Advance(life)
	f.cleanUp()
	f.holds(nil)
	f.peeks(key(0), "")

	e := found(f.GetEntry(t.ctx, key(0)))
	t.check(e.Value == "v0" && e.Stale, "GetEntry returned %+v, want the stale value", e)
	t.is("the entry's Err", e.Err, errBoom)
	equal(t, "the count of stale hits", f.Stats().StaleHits, 1)
	t.is("Get of a removed key", errorOf2(f.Get(t.ctx, key(2))), errBoom)

	t.clock.Advance(2*life - time.Second)
	f.gets(key(0), "v0")
	f.src.heal()
	f.gets(key(1), "row")
	f.src.fail()
	t.clock.Advance(time.Second)
	t.is("Get after staleFor", errorOf2(f.Get(t.ctx, key(0))), errBoom)
}

func cachedError(t *trial) {
	f := t.fixture(setup{Cache: config.Cache{Resilience: config.Resilience{RetryAfter: life, MaxRetryAfter: 3 * life}}, with: loader})
	f.src.set("k", "row")
	f.src.fail()
	fails := func(calls ...string) {
		err := errorOf2(f.Get(t.ctx, "k"))
		t.is("Get", err, manager.ErrLoader)
		t.refused("Get", err, errBoom.Error())
		f.called(calls...)
	}
	for _, interval := range []time.Duration{life, 2 * life, 3 * life, 3 * life} {
		fails("load k")
		t.clock.Advance(interval - time.Second)
		fails()
		e, ok, err := f.PeekEntry(t.ctx, "k")
		t.check(!ok && err == nil && e.Err != nil, "PeekEntry returned %+v, %t and %v, want only the cached error", e, ok, err)
		f.holds(nil)
		t.clock.Advance(time.Second)
	}
	fails("load k")
	f.src.heal()
	f.put("k", "put")
	f.gets("k", "put")
	f.remove("k")
	f.gets("k", "row")
}

package tck

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/manager"
)

// tagCases check invalidation by tag. Each word of a value is one of its tags.
func tagCases(s *suite) []testCase {
	if store.RefusesTags(s.traits) != nil {
		return []testCase{{"tags/refused", always, "A cache whose store cannot have tags is refused, with the reason.", func(t *trial) {
			t.refused("CreateCache", errorOf(t.tryFixture(setup{opts: options{Tags: wordsOf}})), "Options.Tags", providerName)
		}}}
	}
	cases := slices.Concat([]testCase{
		{"tags/only-their-entries", always, "InvalidateTags removes the entries that have any of the tags, without the writer or an event.", onlyTaggedEntriesGo},
		{"tags/absent-to-every-operation", always, "After InvalidateTags an entry is to every operation as if it had never been.", absentToEveryOperation},
		{"tags/follow-the-value", always, "An entry has the tags of its present value, and keeps them when its deadline moves.", tagsFollowTheValue},
		{"tags/any-text", always, "Tags that differ in any byte are different tags.", tagsAreAnyText},
		{"tags/stale-values", always, "InvalidateTags ends the stale values that have one of the tags.", staleValuesGo},
		{"tags/no-earlier-value", always, "No read that starts after InvalidateTags has returned gives an earlier value.", noEarlierValue},
		{"tags/context-has-ended", always, "InvalidateTags takes effect even if its context has ended.", func(t *trial) {
			f := t.tagged(setup{})
			f.cacheOld()
			_ = f.InvalidateTags(ended(), "old") // a slow store may finish later
			f.peeks("k", "")
			f.awaitRemovals()
			f.holds(nil)
		}},
		{"tags/slow-processor", always, "InvalidateTags does not wait for a processor, which cannot bring the entry back.", func(t *trial) {
			f := t.tagged(setup{})
			processorIsOvertaken(f, f)
		}},
		{"tags/invalidate-all", always, "InvalidateAll is Invalidate for each key.", func(t *trial) {
			f := t.fixture(setup{with: writer | events})
			f.fill(3)
			f.forget()
			t.ok(f.InvalidateAll(t.ctx, []string{key(0), key(2), key(0), "absent"}))
			f.holds(map[string]string{key(1): "v1"})
			f.heardInAnyOrder("Removed k0=v0", "Removed k2=v2")
			f.called()
		}},
	}, when(!s.objects(), testCase{
		"tags/store-is-away", always, "An InvalidateTags that the store fails hides the entries, and removes them when the store is back.", func(t *trial) {
			f := t.tagged(setup{})
			f.cacheOld()
			f.put("other", "v")
			f.guard.intercept(func(point) error { return errBoom })
			t.is("InvalidateTags", f.InvalidateTags(t.ctx, "old"), manager.ErrStore, errBoom)
			f.guard.restore()
			f.peeks("k", "")
			f.awaitRemovals()
			f.holds(map[string]string{"other": "v"})
		},
	}), when(s.shared(), fleetTagCases()...))

	for _, read := range slowReads {
		cases = append(cases, testCase{"tags/slow-" + read.name, always,
			"A load in flight does not store a value whose tag is invalidated meanwhile, and stores any other.", func(t *trial) {
				f := t.tagged(setup{with: read.with})
				loadIsOvertaken(f, f, read)
			}})
	}
	return cases
}

func fleetTagCases() []testCase {
	return []testCase{
		{"tags/fleet/others-follow", always, "Another manager stops serving the entries promptly, and its conditional operations at once.", func(t *trial) {
			a := t.tagged(setup{})
			b := a.peer()
			for _, atOnce := range []bool{false, true} {
				a.put("k", "old")
				b.sees("k", "old")
				a.invalidateTags("old")
				if atOnce {
					equal(t, "Replace of an invalidated entry", replace(t.ctx, b.cache), "false")
				}
				b.losesSoon("k")
			}
		}},
		{"tags/fleet/slow-load", always, "A load in flight does not store a value whose tag another manager invalidates, and stores any other.", func(t *trial) {
			for _, read := range slowReads {
				a := t.tagged(setup{with: read.with})
				loadIsOvertaken(a, a.peer(), read)
			}
		}},
		{"tags/fleet/slow-processor", always, "A processor cannot bring back an entry whose tag another manager invalidates.", func(t *trial) {
			a := t.tagged(setup{})
			processorIsOvertaken(a, a.peer())
		}},
		{"tags/fleet/untagged-is-a-miss", always, "In a cache with tags, an entry that was stored without is a miss.", func(t *trial) {
			f := t.tagged(setup{})
			t.fixture(setup{name: f.Name()}).put("k", "old")
			f.holds(nil)
			f.peeks("k", "")
			equal(t, "PutIfAbsent", putIfAbsent(t.ctx, f.cache), "true")
			f.peeks("k", "new")
		}},
	}
}

func wordsOf(_, value string) []string { return strings.Split(value, " ") }

// tagged returns a fixture with tags, which are the words of a value unless s says otherwise.
func (t *trial) tagged(s setup) *fixture {
	s.name = t.cacheName()
	t.clearAfterwards(s.name + tags.LedgerSuffix)
	if s.opts.Tags == nil {
		s.opts.Tags = wordsOf
	}
	return t.fixture(s)
}

func (f *fixture) invalidateTags(names ...string) { f.t.ok(f.InvalidateTags(f.t.ctx, names...)) }

// losesSoon waits until another manager's invalidation of a tag has arrived.
func (f *fixture) losesSoon(key string) {
	if f.t.watcher { // then tokens are remembered, with tiers or without
		f.comesTo(key, "")
	} else {
		f.sees(key, "")
	}
}

func onlyTaggedEntriesGo(t *trial) {
	f := t.tagged(setup{with: writer | events})
	all := map[string]string{"k0": "a", "k1": "a b", "k2": "b c c", "k3": "d", "k4": "e"}
	t.ok(f.PutAll(t.ctx, all))
	f.holds(all)
	f.forget()

	f.invalidateTags()
	f.invalidateTags("unknown")
	f.holds(all)
	f.invalidateTags("b")
	f.holds(map[string]string{"k0": "a", "k3": "d", "k4": "e"})
	f.invalidateTags("a", "d", "a")
	f.holds(map[string]string{"k4": "e"})
	for _, key := range keys(4) {
		f.peeks(key, "")
	}
	f.cleanUp()
	f.heard()
	f.called()

	f.put("k0", "a b")
	f.holds(map[string]string{"k0": "a b", "k4": "e"})
}

func absentToEveryOperation(t *trial) {
	ops := []operation{
		get, getAll, peek, peekAll, contains, put, getAndPut, putIfAbsent, getOrPut, remove, getAndRemove, removeIf("old"),
		replace, replaceIf("old"), getAndReplace, invalidate, invoke("ev"), loadAll,
	}
	invalidated, never := t.tagged(setup{with: loader | events}), t.tagged(setup{with: loader | events})
	for i, op := range ops {
		invalidated.cacheOld()
		invalidated.invalidateTags("old")
		var outcomes [2]string
		for j, f := range []*fixture{invalidated, never} {
			f.src.set("k", "row")
			f.forget()
			outcomes[j] = fmt.Sprintf("%q, with the calls %q and the events %q", op(t.ctx, f.cache), f.src.calls.take(), f.events.take())
			f.remove("k")
		}
		t.check(outcomes[0] == outcomes[1], "operation %d gave %s, and on an absent key %s", i, outcomes[0], outcomes[1])
	}
}

func tagsFollowTheValue(t *trial) {
	f := t.tagged(setup{Cache: config.Cache{Expiry: config.Expiry{AfterAccess: life}}, with: loader})
	f.src.set("k", "new")
	for _, write := range []operation{put, putAll, replace, invoke("s"), reloadAll} {
		f.cacheOld()
		write(t.ctx, f.cache)
		f.invalidateTags("old")
		t.clock.Advance(life / 2)
		f.peeks("k", "new")
		must(f.ExpireAt(t.ctx, "k", t.clock.Now().Add(life/2)))
		f.peeks("k", "new")
		f.invalidateTags("new")
		f.peeks("k", "")
	}
}

func tagsAreAnyText(t *trial) {
	long := strings.Repeat("x", tags.MaxBytes-1)
	names := []string{"", "a", "A", "a ", "a\x00", "\xff", "é", "{a}", "%7Ba%7D", "a*", "a:b", "a\r\nb", "log", "tag:a", long + "1", long + "2"}
	f := t.tagged(setup{opts: options{Tags: func(_, value string) []string {
		return []string{names[must(strconv.Atoi(value[1:]))]}
	}}})
	left := f.fill(len(names))
	for i, name := range names {
		f.invalidateTags(name)
		delete(left, key(i))
		f.holds(left)
	}
}

func staleValuesGo(t *trial) {
	def := afterWrite(life)
	def.Resilience.StaleFor = 2 * life
	for _, swept := range []bool{false, true} {
		f := t.tagged(setup{Cache: def, with: loader})
		f.fill(2)
		f.src.fail()
		if t.clock.Advance(life); swept {
			f.cleanUp()
		}
		f.invalidateTags("v0")
		t.is("Get of an invalidated key", errorOf2(f.Get(t.ctx, key(0))), errBoom)
		f.gets(key(1), "v1")
	}
}

// noEarlierValue has every key's row be a version, which rises before each invalidation.
func noEarlierValue(t *trial) {
	var version, invalidated atomic.Int64
	f := t.tagged(setup{opts: options{
		Tags: func(key, _ string) []string { return []string{"all", key} },
		Loader: manager.LoaderFunc[string, string](func(context.Context, string) (string, error) {
			return strconv.FormatInt(version.Load(), 10), nil
		}),
	}})
	var reads atomic.Int64
	for _, read := range []func(key string) string{
		f.get, f.get,
		func(key string) string { return must(f.GetAll(t.ctx, keys(3)))[key] },
		func(key string) string { return shown(f.Peek(t.ctx, key)) },
	} {
		defer t.meanwhile(func(i int) {
			least := invalidated.Load()
			if value := read(key(i % 3)); value != "" {
				t.check(must(strconv.ParseInt(value, 10, 64)) >= least, "a read gave version %s after the invalidation of version %d had returned", value, least-1)
			}
			reads.Add(1)
		})()
	}
	for range 60 {
		n := version.Add(1)
		f.invalidateTags("all")
		invalidated.Store(n)
		before := reads.Load()
		t.eventually("the readers to go on", func() bool { return reads.Load() > before+4 })
	}
}

// loadIsOvertaken pauses a load of one cache after the loader has read its row, and meanwhile
// invalidates through another, or the same.
func loadIsOvertaken(reader, other *fixture, read slowRead) {
	t := reader.t
	reader.src.set("k", "stale")
	for _, c := range []struct{ tag, leaves string }{{"stale", ""}, {"another", "stale"}} {
		g := reader.src.pause()
		wait := t.start(1, func(int) { must(read.run(t.ctx, reader.cache)) })
		g.await()
		other.invalidateTags(c.tag)
		g.open()
		wait()
		reader.peeks("k", c.leaves)
		other.peeks("k", c.leaves)
	}
}

func processorIsOvertaken(owner, other *fixture) {
	t, g := owner.t, owner.t.gate()
	owner.cacheOld()
	wait := t.start(1, func(int) {
		owner.mutate("k", func(e *mutable) {
			value := shown(e.Value())
			g.pass()
			e.Set(value + " changed")
		})
	})
	g.await()
	t.await("InvalidateTags, while a processor runs", t.spawn(func() { other.invalidateTags("old") }))
	g.open()
	wait()
	owner.peeks("k", "")
	other.peeks("k", "")
}

package tck

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// fleetCases check several managers on one shared store.
func fleetCases(s *suite) []testCase {
	cases := slices.Concat([]testCase{
		{"fleet/sees-changes", always, "A manager sees another's writes, removals and clears: at once, or promptly through near tiers.", func(t *trial) {
			a, b := t.twoManagers(setup{})
			for _, write := range overtakingWrites {
				a.put("k", "old")
				b.sees("k", "old")
				b.sees("k", "old")
				write.run(t.ctx, a.cache)
				a.peeks("k", write.leaves)
				b.sees("k", write.leaves)
			}
		}},
		{"fleet/close-leaves-the-entries", always, "Entries and their deadlines outlast the manager that wrote them.", func(t *trial) {
			a := t.fixture(setup{Cache: afterWrite(life)})
			want := a.fill(5)
			t.ok(a.m.Close())
			t.clock.Advance(life / 2)
			b := a.peer()
			b.holds(want)
			b.lives(key(0), life/2)
		}},
		{"fleet/own-events", always, "A listener hears only its own node's operations, with the value that any node left.", func(t *trial) {
			a, b := t.twoManagers(setup{Cache: afterWrite(life), with: events})
			a.put("k", "1")
			b.put("k", "2")
			t.clock.Advance(life)
			a.cleanUp()
			b.cleanUp()
			a.heard("Created k=1", "Expired k=2")
			b.heard("Updated k=2<1")
		}},
		{"fleet/processors-are-atomic", always, "Three managers that each increment a key 1,000 times end at 3,000, and each processor runs once.", func(t *trial) {
			const each = 1000
			a, b := t.twoManagers(setup{})
			nodes := []*fixture{a, b, a.peer()}
			var runs atomic.Int32
			t.parallel(len(nodes), func(i int) {
				for range each {
					nodes[i].mutate("n", func(e *mutable) { runs.Add(1); e.Set(increment(shown(e.Value()))) })
				}
			})
			a.sees("n", strconv.Itoa(3*each))
			equal(t, "the number of processor runs", runs.Load(), 3*each)
		}},
		{"fleet/conditionals-are-atomic", always, "Of the managers that race a conditional operation, one wins and calls the writer.", func(t *trial) {
			a, b := t.twoManagers(setup{with: writer})
			for range 10 {
				for _, op := range []operation{putIfAbsent, removeIf("new")} {
					var wins journal[string]
					t.parallel(4, func(i int) { wins.add(op(t.ctx, []*fixture{a, b}[i%2].cache)) })
					t.same("the results", sorted(wins.take()), "false", "false", "false", "true")
				}
				a.called("write k=new", "delete k")
			}
		}},
		{"fleet/one-load", always, "Concurrent misses of a cold key make one load across all managers.", func(t *trial) {
			a, b := t.twoManagers(setup{with: loader})
			a.src.set("k", "v")
			g := a.src.pause()
			wait := t.start(10, func(i int) { []*fixture{a, b}[i%2].gets("k", "v") })
			g.await()
			linger()
			g.open()
			wait()
			a.called("load k")
		}},
		{"fleet/failed-load-frees-the-key", always, "After one manager's load fails, another that waited for it loads the key.", func(t *trial) {
			a, b := t.twoManagers(setup{with: loader})
			a.src.set("k", "v")
			g := t.gate()
			first := once(func() error { g.pass(); return errBoom })
			a.src.on(func(context.Context, string) error { return first() })
			failing := t.start(1, func(int) { t.is("Get", errorOf2(a.Get(t.ctx, "k")), manager.ErrLoader) })
			g.await()
			waiting := t.start(1, func(int) { b.gets("k", "v") })
			linger()
			g.open()
			failing()
			waiting()
		}},
		{"fleet/waiting-honours-the-context", always, "Waiting for a key that another manager holds honours the context.", func(t *trial) {
			a, b := t.twoManagers(setup{})
			waitingHonoursContext(a, b)
		}},
		{"fleet/key-spaces", always, "Clearing one of the caches a, a:b and a* removes only its own keys.", func(t *trial) {
			base := t.uniqueName()
			var all []*fixture
			for _, suffix := range []string{"", "*", ":b"} {
				t.clearAfterwards(base + suffix)
				all = append(all, t.fixture(setup{name: base + suffix}))
			}
			for _, cleared := range all {
				for _, f := range all {
					f.put("b:k", f.Name())
				}
				cleared.clear()
				for _, f := range all {
					if f == cleared {
						f.holds(nil)
					} else {
						f.holds(map[string]string{"b:k": f.Name()})
					}
				}
			}
		}},
	}, when(!s.tiered(), testCase{
		"fleet/linearizable", always, "Operations on one key are linearizable across managers.", func(t *trial) {
			a, b := t.twoManagers(setup{})
			linearizable(t, 3, false, a, b, a.peer())
		},
	}))
	for _, read := range slowReads {
		for _, write := range overtakingWrites[:3] {
			cases = append(cases, testCase{"fleet/slow-" + read.name + "/" + write.name, always,
				"A slow load never lands on another manager's write, and the write does not wait for it.", func(t *trial) {
					a, b := t.twoManagers(setup{with: read.with})
					overtake(a, b, read, write)
				}})
		}
	}
	return cases
}

func (t *trial) twoManagers(s setup) (a, b *fixture) {
	a = t.fixture(s)
	return a, a.peer()
}

// keepFor returns the longest of the near tiers'.
func (s *suite) keepFor() time.Duration {
	return slices.MaxFunc(s.near, func(a, b config.Tier) int { return cmp.Compare(a.KeepFor, b.KeepFor) }).KeepFor
}

// sees checks that a change by another manager has arrived.
func (f *fixture) sees(key, want string) {
	if !f.t.tiered() {
		f.peeks(key, want)
		return
	}
	f.t.eventually("another manager's change to arrive", func() bool {
		if !f.t.watcher { // then only keepFor ends a near copy
			f.t.clock.Advance(f.t.keepFor())
		}
		return shown(f.Peek(f.t.ctx, key)) == want
	})
}

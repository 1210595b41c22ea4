package tck

import (
	"fmt"
	"maps"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

// persistentCases are for local stores that outlive their process. A store that reopens with
// entries and does not declare so may lose any of them, but must keep the other rules.
func persistentCases() []testCase {
	return []testCase{
		{"store/reopened-with-its-entries", persisting, "A Persistent store opens with the entries that the last store of its name held when it was closed.", reopenedWithEntries},
		{"store/reopened-after-each-change", reopening, "Every kind of change reaches the next store of the name.", reopenedAfterEachChange},
		{"store/reopened", reopening, "A store that opens with the entries of an earlier one counts them, and keeps to its limit.", reopened},
		{"store/reopened-with-its-weights", persisting | limits, "An entry of an earlier store counts towards the limit with the weight that it was last given.", reopenedWithWeights},
		{"store/reopened-with-its-pins", persisting | limits | pinning, "An entry of weight zero is never evicted, by a later store either.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 10, Unit: spi.UnitWeight})
			p.setWeighing("pinned", "v", 0)
			p = p.reopen()
			p.fill(100)
			p.cfg.Limit = 1
			p.reopen().has("pinned", "v")
		}},
		{"store/reopened-at-random", persisting | limits | notices,
			"From one run to the next, a store holds what was set and neither removed nor reported, within its limit.", reopenedAtRandom},
		{"store/reopened-in-another-unit", reopening | limits, "A store starts empty if the weights of an earlier one were in another unit.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 100})
			p.fill(3)
			p.cfg.Unit = spi.UnitWeight
			p.reopen().holds(nil)
		}},
		{"store/reopened-in-another-case", reopening, "A store that keeps its entries finds them under its name in any case.", func(t *trial) {
			p := t.openStore(spi.Config{})
			p.fill(3)
			p.cfg.Name = strings.ToUpper(p.cfg.Name)
			t.check(p.reopen().len() > 0, "it has no entries for its name in upper case")
		}},
		{"store/reopened-to-start-empty", reopening, "Clear removes the entries of an earlier run, even if Config.StartEmpty has let the store leave them unread.", func(t *trial) {
			p := t.openStore(spi.Config{})
			p.fill(3)
			p.cfg.StartEmpty = true
			p = p.reopen()
			p.clear()
			p.holds(nil)
			p.cfg.StartEmpty = false
			t.during("in the run after that", func() { p.reopen().holds(nil) })
		}},
		{"store/closed-last", reopening, "Of two stores of one name, only the one that is closed last leaves entries to the next.", closedLast},
	}
}

// reopen closes the store, ends its process, and opens it in the next.
func (p *probe) reopen() *probe {
	p.close()
	p.process.end()
	return p.openIn(p.t.newProcess())
}

// kept checks a store that has been reopened.
func (p *probe) kept(want map[string]string) {
	if !p.t.traits.Persistent {
		want = maps.Clone(want)
		maps.DeleteFunc(want, func(key, _ string) bool { return p.get(key) == "" })
	}
	p.holds(want)
}

func reopenedWithEntries(t *trial) {
	p := t.openStore(spi.Config{})
	want := p.fill(1200)
	for i, k := range append([]string{strings.Repeat("k", spi.MaxKeyBytes)}, oddKeys...) {
		want[k] = key(i)
		p.set(k, want[k])
	}
	want["large"] = p.large("large", 1<<20)
	p.set("large", want["large"])
	for _, when := range []string{"in the next run", "after a run that changed nothing"} {
		p = p.reopen()
		t.during(when, func() { p.holds(want) })
	}

	stores := t.openOddNames()
	for i, p := range stores {
		p.set("k", key(i))
		p.close()
	}
	for i, p := range stores {
		t.during("under the name "+show(p.cfg.Name), func() {
			p = p.reopen()
			p.holds(map[string]string{"k": key(i)})
			p.close()
			p.process.end()
		})
	}
}

func reopenedAfterEachChange(t *trial) {
	type entries = map[string]string
	set := func(p *probe, want entries, key, value string) { want[key] = value; p.set(key, value) }
	remove := func(p *probe, want entries, key string) { delete(want, key); p.delete(key) }
	for _, change := range []struct {
		name    string
		applies bool
		make    func(p *probe, want entries)
	}{
		{"a Set of a new key", true, func(p *probe, want entries) { set(p, want, "new", "v") }},
		{"a Set that replaces a value", true, func(p *probe, want entries) {
			for i, value := range []string{"xx", "x", "a longer value"} {
				set(p, want, key(i), value)
			}
		}},
		{"a Delete", true, func(p *probe, want entries) { remove(p, want, key(0)) }},
		{"a Set and then a Delete", true, func(p *probe, want entries) { set(p, want, key(0), "new"); remove(p, want, key(0)) }},
		{"a Delete and then a Set", true, func(p *probe, want entries) { remove(p, want, key(0)); set(p, want, key(0), "new") }},
		{"a Clear", true, func(p *probe, want entries) { clear(want); p.clear() }},
		{"a Clear and then a Set", true, func(p *probe, want entries) { clear(want); p.clear(); set(p, want, key(0), "new") }},
		{"an eviction", !t.traits.Unbounded, func(p *probe, want entries) {
			p.fill(60)
			clear(want)
			maps.Copy(want, p.contents())
		}},
		{"a Resize that evicts", !t.traits.Unbounded && t.resizer, func(p *probe, want entries) {
			p.resize(4)
			clear(want)
			maps.Copy(want, p.contents())
		}},
	} {
		if !change.applies {
			continue
		}
		// The entries that it changes are from the same run, and then from an earlier one.
		for _, earlier := range []bool{false, true} {
			p := t.openStore(spi.Config{Limit: 20})
			want := p.fill(10)
			if earlier {
				p = p.reopen()
			}
			change.make(p, want)
			p.cfg.Limit = 100 // with room for whatever comes back
			p = p.reopen()
			t.during("in the run after "+change.name, func() { p.kept(want) })
			p.close()
			p.process.end()
		}
	}
}

func reopened(t *trial) {
	const entries, limit = 10, 5
	p := t.openStore(spi.Config{})
	written := p.fill(entries)
	if !t.traits.Unbounded {
		p.cfg.Limit = limit
	}
	p = p.reopen()
	maps.DeleteFunc(written, func(key, _ string) bool { return p.get(key) == "" })
	p.holds(written)
	t.check(t.traits.Unbounded || len(written) <= limit, "it opened with %d entries under a limit of %d", len(written), limit)
	t.check(!t.traits.Persistent || len(written) > 0, "it opened with none of the %d entries", entries)

	p.cfg.Limit = 0
	t.during("in the run after an Open that evicted", func() { p.reopen().kept(written) })
}

func reopenedWithWeights(t *trial) {
	const limit = 100
	p, want := t.openStore(spi.Config{Limit: limit, Unit: spi.UnitWeight}), map[string]string{}
	weights := map[string]int64{} // which are not the lengths of the values
	set := func(key string, weight int64) {
		want[key], weights[key] = "v", weight
		p.setWeighing(key, "v", weight)
	}
	weigh := func() (total int64) {
		for k := range p.contents() {
			total += weights[k]
		}
		t.check(total <= p.cfg.Limit, "the entries weigh %d under a limit of %d", total, p.cfg.Limit)
		if scale, ok := p.raw.(spi.WeightReporter); ok {
			equal(t, "Weight", scale.Weight(), total)
		}
		return total
	}
	for _, weight := range []int64{1, 15} {
		for i := range 6 {
			set(key(i), weight)
		}
		p = p.reopen()
	}
	t.during("with entries of an earlier run that weigh 90", func() {
		weigh()
		set("fits", 10)
		p.holds(want)
		p.delete(key(0))
		delete(want, key(0))
		set("takes its room", 15)
		p.holds(want)
		for i := range 20 {
			set("new"+key(i), 7)
			weigh()
		}
	})
	p.cfg.Limit = limit / 2
	p = p.reopen()
	t.during("in a run with a lower limit", func() { weigh() })
}

func reopenedAtRandom(t *trial) {
	const limit = 60
	p := t.openStore(spi.Config{Limit: limit, Unit: spi.UnitWeight})
	random, model := t.random(0), map[string]string{}
	for run := range 12 {
		t.during(fmt.Sprintf("in run %d, with seed %d", run+1, t.seed), func() {
			p.holds(model)
			for i := range random.IntN(80) {
				k := key(random.IntN(30))
				if random.IntN(4) == 0 {
					p.delete(k)
					delete(model, k)
				} else {
					model[k] = key(i) + strings.Repeat("x", random.IntN(5))
					p.setWeighing(k, model[k], int64(len(model[k])))
				}
				p.applyNotices(model)
				t.check(totalLength(model) <= limit, "the entries weigh %d under a limit of %d", totalLength(model), limit)
			}
		})
		p = p.reopen()
	}
}

// The newer store is closed last after a reload, and first after one that is refused.
func closedLast(t *trial) {
	for _, order := range [][2]string{{"older", "newer"}, {"newer", "older"}} {
		older := t.openStore(spi.Config{})
		stores := map[string]*probe{"older": older, "newer": older.peer()}
		for _, which := range order {
			stores[which].set("k", which)
			stores[which].set(which, "v")
		}
		for _, which := range order {
			stores[which].close()
		}
		next := older.reopen()
		t.check(next.get("k") != order[0] && next.get(order[0]) == "", "it opened with an entry of the %s store, which was closed first", order[0])
		t.during("after the "+order[1]+" store was closed last", func() { next.kept(map[string]string{"k": order[1], order[1]: "v"}) })
		next.close()
		next.process.end()
	}
}

// restartCases check caches on a local store from one run, or one setting, to the next.
func restartCases(s *suite) []testCase {
	return append(when(!s.objects(), []testCase{
		{"lifecycle/reopened", persisting, "Entries and their deadlines outlast the manager that wrote them.", func(t *trial) {
			f := t.fixture(setup{Cache: afterWrite(life)})
			want := f.fill(5)
			f.remove(key(4))
			delete(want, key(4))
			t.clock.Advance(life / 2)
			f = f.reopen()
			f.holds(want)
			f.lives(key(0), life/2)
			f.holds(nil)
		}},
		{"lifecycle/reopened-and-read", persisting, "Under afterAccess, a read renews an entry of an earlier run.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{Expiry: config.Expiry{AfterAccess: life}}})
			f.put("k", "v")
			f = f.reopen()
			t.clock.Advance(life / 2)
			f.gets("k", "v")
			f.lives("k", life)
		}},
	}...), testCase{"lifecycle/comes-back-empty", always, "A cache that comes back to its provider does not serve what the store held before.", func(t *trial) {
		f := t.fixture(setup{})
		f.fill(2)
		f.limitTo(config.Off)
		f.put(key(0), "new")
		f.limitTo(config.Unbounded)
		f.holds(nil)
	}})
}

package tck

import (
	"fmt"
	"strings"

	"github.com/larder-cache/larder/spi"
)

// limitCases check that a store keeps to its limit and reports what it drops.
// None assumes which entries those are.
func limitCases() []testCase {
	return []testCase{
		{"limit/none", always, "A limit of zero means no limit.", func(t *trial) {
			p := t.openStore(spi.Config{})
			p.fill(2000)
			equal(t, "Len", p.len(), 2000)
		}},
		{"limit/entries", limits, "Set evicts until the store is within its limit.", func(t *trial) {
			for _, limit := range []int{1, 2, 50} {
				p := t.openStore(spi.Config{Limit: int64(limit)})
				for i := range 200 {
					p.set(key(i), "v")
					n := p.len()
					t.check(n <= limit, "Len is %d under a limit of %d", n, limit)
				}
				t.check(2*p.len() >= limit, "a full store holds only %d entries under a limit of %d", p.len(), limit)
			}
		}},
		{"limit/weights", limits, "The weights of all entries add up to at most the limit.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 100, Unit: spi.UnitWeight})
			random := t.random(0)
			for i := range 200 {
				weight := 1 + random.IntN(30)
				p.setWeighing(key(i), strings.Repeat("x", weight), int64(weight))
				p.weighsAtMost(100)
			}
		}},
		{"limit/large-weights", limits, "Limits and weights have 64 bits.", func(t *trial) {
			const weight = 1 << 32
			p := t.openStore(spi.Config{Limit: 10 * weight, Unit: spi.UnitWeight})
			for i := range 30 {
				p.setWeighing(key(i), "v", weight)
			}
			n := p.len()
			t.check(n >= 5 && n <= 10, "a full store holds %d entries that weigh %d under a limit of ten times that", n, int64(weight))
		}},
		{"limit/bytes", limits, "A limit in bytes is kept, and most of it can be used.", func(t *trial) {
			const limit, size = 256 << 10, 1 << 10
			p := t.openStore(spi.Config{Limit: limit, Unit: spi.UnitBytes})
			for i := range 3 * limit / size {
				p.setWeighing(key(i), strings.Repeat("x", size-len(key(i))), size)
			}
			n := p.len()
			t.check(n <= limit/size && n >= limit/size/2, "a full store holds %d entries of %d bytes under a limit of %d", n, size, limit)
		}},
		{"limit/growing-entries", limits, "Set evicts when a replacement is heavier than the entry it replaces.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 100, Unit: spi.UnitWeight})
			for _, weight := range []int{1, 20, 100} {
				for i := range 20 {
					p.setWeighing(key(i), strings.Repeat("x", weight), int64(weight))
					p.weighsAtMost(100)
				}
			}
		}},
		{"limit/room-is-used", limits, "Nothing is evicted from a store that is within its limit.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 100})
			p.holds(p.fill(100))
			p = t.openStore(spi.Config{Limit: 100, Unit: spi.UnitWeight})
			p.setWeighing("k", "v", 100)
			p.has("k", "v")
		}},
		{"limit/room-comes-back", limits, "An entry that is replaced, deleted or cleared no longer counts towards the limit.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 100, Unit: spi.UnitWeight})
			want := p.fill(50)
			for i := range 200 {
				p.setWeighing("rewritten", "v", int64(1+i%20))
				p.setWeighing("deleted"+key(i), "v", 10)
				p.delete("deleted" + key(i))
			}
			p.delete("rewritten")
			p.holds(want)
			p.clear()
			p.holds(p.fill(100))
		}},
		{"limit/pinned", limits | pinning, "An entry of weight zero is never evicted.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 10, Unit: spi.UnitWeight})
			for i := range 20 {
				p.set("pinned"+key(i), "at first it weighs one")
				p.setWeighing("pinned"+key(i), "v", 0)
			}
			p.fill(300)
			for i := range 20 {
				p.has("pinned"+key(i), "v")
			}
			for i := range 20 {
				p.set("pinned"+key(i), "now it weighs one")
			}
			t.check(p.len() <= 10, "Len is %d after the pinned entries got a weight, under a limit of 10", p.len())
		}},
		{"limit/evictions-are-reported", limits | notices,
			"A dropped or refused entry is reported once, with its key and value, before Set returns.", evictionsAreReported},
		{"limit/notices-own-their-value", limits | notices, "OnEvict owns the key and the value that it is given.", func(t *trial) {
			for size, n := range map[int]int{0: 200, 70 << 10: 30} {
				p, want := t.openStore(spi.Config{Limit: 10}), pairs(n)
				for i := range n {
					want[key(i)] += p.large("k000v000", size)
					p.set(key(i), want[key(i)])
				}
				for _, n := range p.evicted.take() {
					n.given.check(t, "OnEvict")
					t.check(safely(func() bool { return string(n.value) == want[n.key] }),
						"the value of %d bytes that was reported for %s is another when read later", len(want[n.key]), n.key)
					t.check(safely(func() bool { clear(n.value); return true }), "the value of %d bytes that was reported for %s is read-only memory", len(n.value), n.key)
					delete(want, n.key)
				}
				p.holds(want)
			}
		}},
		{"limit/concurrent-evictions", limits | notices,
			"Under concurrent writes too, each entry is either still there or reported once.", func(t *trial) {
				p := t.openStore(spi.Config{Limit: 20})
				want := pairs(800)
				t.parallel(4, func(w int) {
					for i := w; i < len(want); i += 4 {
						p.set(key(i), want[key(i)])
						p.get(key(i / 2))
					}
				})
				p.applyNotices(want)
				p.holds(want)
				t.check(len(want) <= 20, "%d entries are left under a limit of 20", len(want))
			}},
	}
}

// weighsAtMost checks a store in which each value is as long as it is heavy.
func (p *probe) weighsAtMost(limit int) {
	total := totalLength(p.contents())
	p.t.check(total <= limit, "the entries weigh %d under a limit of %d", total, limit)
}

func totalLength(entries map[string]string) (total int) {
	for _, value := range entries {
		total += len(value)
	}
	return total
}

// applyNotices removes the entries reported since the last call from model.
func (p *probe) applyNotices(model map[string]string) {
	for _, n := range p.evicted.take() {
		want, ok := model[n.key]
		p.t.check(ok, "the key %q was reported as evicted, but was not in the store", n.key)
		equal(p.t, "the value reported for "+n.key, string(n.value), want)
		delete(model, n.key)
	}
}

func evictionsAreReported(t *trial) {
	for _, unit := range []spi.Unit{spi.UnitEntries, spi.UnitWeight} {
		p := t.openStore(spi.Config{Limit: 16, Unit: unit})
		random := t.random(int(unit))
		model := map[string]string{}
		for i := range 600 {
			k := key(random.IntN(40))
			switch n := random.IntN(10); {
			case n < 6:
				weight := int64(1)
				if unit == spi.UnitWeight {
					weight += random.Int64N(5)
				}
				model[k] = fmt.Sprint("v", i)
				p.setWeighing(k, model[k], weight)
			case n < 7:
				p.delete(k)
				delete(model, k)
			default:
				p.has(k, model[k])
			}
			p.applyNotices(model)
			equal(t, "Len, against the entries that were set and not reported", p.len(), len(model))
		}
		p.holds(model)
	}
}

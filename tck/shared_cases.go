package tck

import (
	"slices"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/spi"
)

// sharedCases check shared stores. Two stores of one name stand for two nodes.
func sharedCases() []testCase {
	return []testCase{
		{"shared/same-entries", always, "Stores opened with the same name hold the same entries.", func(t *trial) {
			a, b := t.openNodes()
			want := a.fill(20)
			b.holds(want)
			b.set(key(0), "changed")
			a.has(key(0), "changed")
			b.delete(key(1))
			a.has(key(1), "")
			b.clear()
			t.during("after a Clear by the other store", func() {
				a.holds(nil)
				b.holds(a.fill(2))
			})
		}},
		{"shared/close-leaves-entries", always, "Close leaves the entries in place.", func(t *trial) {
			a, b := t.openNodes()
			want := a.fill(20)
			a.close()
			b.holds(want)
			b.close()
			a.peer().holds(want)
		}},
		{"shared/swap", always, "Swap stores or removes, and returns the value that the key had.", func(t *trial) {
			a, b := t.openNodes()
			equal(t, "Swap of an absent key", a.swap("k", "first"), "")
			equal(t, "Swap of a present key", b.swap("k", "second"), "first")
			equal(t, "Swap that removes", a.swap("k", ""), "second")
			equal(t, "Swap that removes an absent key", b.swap("absent", ""), "")
			a.holds(nil)
		}},
		{"shared/compare-and-swap", always, "CompareAndSwap acts only if the key's value equals old.", func(t *trial) {
			a, b := t.openNodes()
			t.check(!a.cas("k", "v", "new"), "it succeeded on an absent key")
			a.set("k", "value")
			for _, old := range []string{"other", "val", "value!", "VALUE", "value ", "value\x00"} {
				t.check(!b.cas("k", old, "new") && !b.cas("k", old, ""), "it took %q for %q", old, "value")
			}
			a.has("k", "value")
			t.check(b.cas("k", "value", "value"), "it failed where the new value equals the old one, as a count of changed rows would")
			long := a.large("k+", 70<<10)
			a.set("k", long+"a")
			t.check(!b.cas("k", long+"b", "new"), "it took two values of %d bytes that differ in their last byte for equal", len(long)+1)
			t.check(b.cas("k", long+"a", "new"), "it failed on an equal value")
			a.has("k", "new")
			t.check(b.cas("k", "new", ""), "it failed to remove an equal value")
			a.holds(nil)
		}},
		{"shared/any-key", always, "Every way of writing takes the keys that Set takes, and a lease on one key is no lease on another.", func(t *trial) {
			long := strings.Repeat("k", spi.MaxKeyBytes-1)
			all := slices.Concat(oddKeys, collidingKeys, []string{long + "a", long + "b"})
			a, b := t.openNodes()
			var leases []*held
			for _, k := range all {
				t.during("with the key "+show(k)+", while other keys were leased", func() {
					for _, w := range t.ways() {
						w.store(a, k, 0, false)
						b.has(k, "new")
					}
					leases = append(leases, a.lease(k, spi.LeaseWrite, "new"))
				})
			}
			for _, l := range leases {
				t.ok(l.commit(""))
			}
			b.holds(nil)
		}},
	}
}

func locatorCase() testCase {
	return testCase{"shared/location", always, "Stores of one name on one backend have the same Location, which never changes.", func(t *trial) {
		a, b := t.openNodes()
		first := a.raw.(spi.Locator).Location()
		b.set("k", "v")
		equal(t, "the other store's location", b.raw.(spi.Locator).Location(), first)
		equal(t, "the location, asked again", a.raw.(spi.Locator).Location(), first)
	}}
}

func (t *trial) openNodes() (a, b *probe) {
	a = t.openStore(spi.Config{})
	return a, a.peer()
}

// item returns an item that stores value, or that removes if value is "".
func item(value string) spi.Item {
	if value == "" {
		return spi.Item{}
	}
	return spi.Item{Value: []byte(value), Weight: 1}
}

func (p *probe) swap(key, value string) string {
	p.known.add(key)
	old, err := p.shared.Swap(p.t.ctx, key, item(value))
	p.t.ok(err)
	p.t.check(old == nil || len(old) > 0, "Swap returned an empty slice, want nil")
	return string(old)
}

func (p *probe) cas(key, old, value string) bool {
	swapped, err := p.shared.CompareAndSwap(p.t.ctx, key, []byte(old), item(value))
	p.t.ok(err)
	return swapped
}

func increment(number string) string {
	n, _ := strconv.Atoi(number) // an absent value counts as zero
	return strconv.Itoa(n + 1)
}

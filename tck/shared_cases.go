package tck

import (
	"math"
	"slices"
	"strconv"
	"time"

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
			a.holds(nil)
		}},
		{"shared/close-leaves-entries", always, "Close leaves the entries in place.", func(t *trial) {
			a, b := t.openNodes()
			want := a.fill(20)
			a.close()
			b.holds(want)
			b.close()
			a.peer().holds(want)
		}},
		{"shared/ttl", always, "An item stays for at least its TTL, and zero is for ever.", func(t *trial) {
			a, b := t.openNodes()
			for i, ttl := range []time.Duration{0, time.Hour, 100 * 365 * 24 * time.Hour, math.MaxInt64} {
				for _, ttl := range []time.Duration{time.Nanosecond, time.Millisecond, ttl} { // the last one counts
					t.ok(a.shared.Set(t.ctx, key(i), spi.Item{Value: []byte("v"), Weight: 1, TTL: ttl}))
				}
			}
			linger()
			for i := range 4 {
				b.has(key(i), "v")
			}
		}},
		{"shared/swap", always, "Swap stores or removes, and returns the value that the key had.", func(t *trial) {
			a, b := t.openNodes()
			equal(t, "Swap of an absent key", a.swap("k", "first"), "")
			equal(t, "Swap of a present key", b.swap("k", "second"), "first")
			equal(t, "Swap that removes", a.swap("k", ""), "second")
			equal(t, "Swap that removes an absent key", b.swap("absent", ""), "")
			a.holds(nil)
		}},
		{"shared/swap-is-atomic", always, "Concurrent calls of Swap each return a different value.", func(t *trial) {
			const workers, swaps = 4, 50
			a, b := t.openNodes()
			var olds journal[string]
			t.parallel(workers, func(w int) {
				for i := range swaps {
					olds.add([]*probe{a, b}[w%2].swap("k", key(w*swaps+i)))
				}
			})
			seen := append(olds.take(), a.get("k"))
			slices.Sort(seen)
			equal(t, "the number of different values", len(slices.Compact(seen)), workers*swaps+1)
		}},
		{"shared/compare-and-swap", always, "CompareAndSwap acts only if the key's value equals old.", func(t *trial) {
			a, b := t.openNodes()
			t.check(!a.cas("k", "v", "new"), "it succeeded on an absent key")
			a.set("k", "value")
			for _, old := range []string{"other", "val", "value!", "VALUE"} {
				t.check(!b.cas("k", old, "new") && !b.cas("k", old, ""), "it took %q for %q", old, "value")
			}
			a.has("k", "value")
			t.check(b.cas("k", "value", "new"), "it failed on an equal value")
			a.has("k", "new")
			t.check(b.cas("k", "new", ""), "it failed to remove an equal value")
			a.holds(nil)
		}},
		{"shared/compare-and-swap-is-atomic", always, "CompareAndSwap is atomic across processes.", func(t *trial) {
			countsTo(t, func(p *probe) bool {
				old := p.get("n")
				return p.cas("n", old, increment(old))
			})
		}},
	}
}

func locatorCase() testCase {
	return testCase{"shared/location", always, "Stores of one provider and one name have the same Location, which never changes.", func(t *trial) {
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

// countsTo checks that no increment of the key "n" is lost between two nodes.
func countsTo(t *trial, tryIncrement func(*probe) bool) {
	const workers, each = 4, 25
	a, b := t.openNodes()
	a.set("n", "0")
	t.parallel(workers, func(w int) {
		for range each {
			t.eventually("an increment to succeed", func() bool { return tryIncrement([]*probe{a, b}[w%2]) })
		}
	})
	a.has("n", strconv.Itoa(workers*each))
}

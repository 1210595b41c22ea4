package tck

import (
	"fmt"
	"math"
	"time"

	"github.com/larder-cache/larder/spi"
)

const (
	day = 24 * time.Hour

	// briefTTL is for an item that a case waits out.
	briefTTL = 450 * time.Millisecond

	// clockError is how early a correct store can seem to drop an item, since servers round their clocks.
	clockError = 50 * time.Millisecond
)

// timeCases check the TTLs and the leases of a shared store, which follow the server's own clock.
// On a slow machine they can miss a fault, but only an option's delay can fail a correct store.
func timeCases() []testCase {
	return []testCase{
		{"shared/ttl/any-length", always, "An item stays for at least its TTL, however long that is, and zero is for ever.", ttlOfAnyLength},
		{"shared/ttl/not-early", realTime, "An item stays for at least its TTL. Round it up, and add a tick if the server's clock is coarse.", notEarly},
		{"shared/ttl/is-replaced", realTime, "Every way of writing replaces the key's TTL with the item's, and a write that is refused does not.", ttlIsReplaced},
		{"shared/ttl/discards", realTime | discarding, "A shared store discards an item after its TTL, within the delay given to WithDiscardDelay.", discards},
		{"shared/lease/outlasts-the-item", realTime, "A lease lasts until it is ended, even if the TTL of its key's item runs out.", func(t *trial) {
			a, b := t.openNodes()
			a.put("k", "old", briefTTL)
			l, _, err := a.shared.Lease(t.ctx, "k", spi.LeaseWrite)
			h := a.hold(must(l, err))
			b.waitOutBriefTTL()
			t.is("a Set of the leased key", b.shared.Set(t.ctx, "k", item("other")), spi.ErrLeased)
			t.ok(h.commit("new"))
			b.has("k", "new")
		}},
		{"shared/lease/is-kept-alive", realTime | leaseTiming, "The store keeps a lease alive until it is ended, and the lease's time is not the item's.", keptAlive},
		{"shared/lease/runs-out", realTime | leaseTiming | instances,
			"A lease runs out when its holder is gone, within the time given to WithLeaseTime, and leaves the key's value.", runsOut},
	}
}

// A way is a call that stores an item over the value "old". It reports false if it needs that
// value, and the key does not have it.
type way struct {
	name     string
	needsOld bool
	write    func(p *probe, key string, item spi.Item) bool
}

func (s *suite) ways() []way {
	commit := func(mode spi.LeaseMode) func(*probe, string, spi.Item) bool {
		return func(p *probe, key string, item spi.Item) bool {
			l, _, err := p.shared.Lease(p.t.ctx, key, mode)
			p.ok("Lease", key, err)
			p.ok("Commit", key, l.Commit(p.t.ctx, item))
			return true
		}
	}
	ways := []way{
		{"Set", false, func(p *probe, key string, item spi.Item) bool {
			p.ok("Set", key, p.shared.Set(p.t.ctx, key, item))
			return true
		}},
		{"Swap", false, func(p *probe, key string, item spi.Item) bool {
			p.ok("Swap", key, errorOf(p.shared.Swap(p.t.ctx, key, item)))
			return true
		}},
		{"CompareAndSwap", true, func(p *probe, key string, item spi.Item) bool {
			return must(p.shared.CompareAndSwap(p.t.ctx, key, []byte("old"), item))
		}},
		{"the commit of a Write lease", false, commit(spi.LeaseWrite)},
		{"the commit of a Fill lease", false, commit(spi.LeaseFill)},
	}
	if s.headerSwapper {
		ways = append(ways, way{"SwapHeader", true, func(p *probe, key string, item spi.Item) bool {
			return must(p.raw.(spi.HeaderSwapper).SwapHeader(p.t.ctx, key, []byte("old"), item))
		}})
	}
	return ways
}

// store gives key the value "new" for ttl. It does so over an item that is for ever, unless the
// way can do without one and absent is set.
func (w way) store(p *probe, key string, ttl time.Duration, absent bool) {
	if p.known.add(key); w.needsOld || !absent {
		p.set(key, "old")
	}
	p.t.check(w.write(p, key, lasts("new", ttl)), "%s of the key %s failed on an equal value", w.name, show(key))
}

func lasts(value string, ttl time.Duration) spi.Item {
	return spi.Item{Value: []byte(value), Weight: 1, TTL: ttl}
}

func (p *probe) put(key, value string, ttl time.Duration) {
	p.known.add(key)
	p.ok("Set", key, p.shared.Set(p.t.ctx, key, lasts(value, ttl)))
}

// waitOutBriefTTL returns once the items set for [briefTTL] so far have gone, or have had time to.
func (p *probe) waitOutBriefTTL() {
	wait := 7 * time.Second // a store may add some seconds to every TTL, to be safe
	if d := p.t.discardDelay; d != nil {
		wait = briefTTL + *d + p.t.slack()
	}
	p.put("the last to go", "v", briefTTL)
	p.t.within(wait, func() bool { return p.get("the last to go") == "" })
	p.t.sleep(100 * time.Millisecond)
}

func ttlOfAnyLength(t *trial) {
	a, b := t.openNodes()
	const year = 365 * day
	// 25 and 50 days overflow 32 bits of milliseconds, and 70 years as many of seconds. memcached
	// takes more than 30 days for a date, and its dates end in 2038.
	for _, ttl := range []time.Duration{0, time.Hour, 25 * day, 30 * day, 30*day + time.Second, 50 * day, year, 20 * year, 70 * year, 100 * year, 250 * year, math.MaxInt64} {
		t.during(fmt.Sprintf("with a TTL of %d days (%v)", ttl/day, ttl), func() {
			for _, w := range t.ways() {
				w.store(a, w.name, ttl, false)
			}
			linger()
			for _, w := range t.ways() {
				t.check(b.get(w.name) == "new", "an item from %s is gone at once: the backend may take so long a TTL for a date, or it overflows", w.name)
			}
		})
	}
	for _, ttl := range []time.Duration{time.Nanosecond, time.Millisecond, time.Hour} { // the last one counts
		a.put("k", "v", ttl)
	}
	linger()
	b.has("k", "v")
}

func notEarly(t *trial) {
	a, b := t.openNodes()
	// Whether a clock of whole seconds is early depends on when in the second the item comes.
	const phases = 4
	t.parallel(phases, func(phase int) {
		t.sleep(time.Duration(phase) * time.Second / phases)
		type written struct {
			way, key string
			ttl      time.Duration
			at       time.Time
		}
		var all []written
		for _, ttl := range []time.Duration{briefTTL, time.Second + briefTTL, 2 * time.Second} {
			for _, w := range t.ways() {
				k := fmt.Sprint(w.name, ttl, phase)
				all = append(all, written{w.name, k, ttl, time.Now()})
				w.store(a, k, ttl, phase%2 == 0)
			}
		}
		for waiting := true; waiting; t.sleep(clockError) {
			waiting = false
			for _, w := range all {
				if time.Since(w.at) < w.ttl {
					waiting = true
					gone, age := b.get(w.key) == "", time.Since(w.at)
					t.check(!gone || age > w.ttl-clockError, "an item from %s with a TTL of %v was gone after %v", w.way, w.ttl, age.Round(time.Millisecond))
				}
			}
		}
	})
}

func ttlIsReplaced(t *trial) {
	a, b := t.openNodes()
	var checks []func()
	for _, w := range t.ways() {
		for _, ttl := range []time.Duration{time.Hour, 0} {
			for _, value := range []string{"new", "old"} { // a backend may skip a write that leaves the value as it is
				k := fmt.Sprint(w.name, ttl, value)
				t.eventually(w.name+" to succeed on an equal value", func() bool { // on a slow machine the first item can go first
					a.put(k, "old", briefTTL)
					return w.write(a, k, lasts(value, ttl))
				})
				checks = append(checks, func() {
					t.check(b.get(k) == value, "%s kept the earlier TTL: it stored %q with a TTL of %v over \"old\" with one of %v, and the item is gone", w.name, value, ttl, briefTTL)
				})
			}
		}
	}
	a.set("refused", "v")
	must(a.shared.CompareAndSwap(t.ctx, "refused", []byte("other"), lasts("new", briefTTL)))
	lost := a.lease("refused", spi.LeaseFill, "v")
	b.set("refused", "v")
	t.is("the commit of a lost lease", lost.commitItem(lasts("new", briefTTL)), spi.ErrLeaseLost)

	b.waitOutBriefTTL()
	for _, check := range checks {
		check()
	}
	t.check(b.get("refused") == "v", "an item has gone with the TTL of a CompareAndSwap or a commit that was refused")
}

func discards(t *trial) {
	a, b := t.openNodes()
	var all []string
	for _, w := range t.ways() {
		for _, absent := range []bool{true, false} {
			k := w.name
			if !absent {
				k += ", over an item without a TTL"
			}
			w.store(a, k, briefTTL, absent)
			all = append(all, k)
		}
	}
	const released = "Set, with a lease that was then released"
	a.put(released, "v", briefTTL)
	l, _, err := a.shared.Lease(t.ctx, released, spi.LeaseWrite)
	t.ok(must(l, err).Release(t.ctx))

	// The listing comes first, since an item that only a Get discards stays for as long as nobody asks for it.
	wait := briefTTL + *t.discardDelay + t.slack()
	var left string
	gone := t.within(wait, func() bool {
		if left = ""; !t.traits.Unlisted {
			b.each(func(key, _ string) bool { left = "Range still yields an item from " + key; return false })
		}
		for _, k := range append(all, released) {
			if left == "" && b.get(k) != "" {
				left = "Get still returns an item from " + k
			}
		}
		return left == ""
	})
	t.check(gone, "%s, %v after it was stored with a TTL of %v", left, wait, briefTTL)
}

func keptAlive(t *trial) {
	a, b := t.openNodes()
	a.set("released", "v")
	t.ok(a.lease("released", spi.LeaseWrite, "v").release())
	t.ok(a.lease("committed", spi.LeaseWrite, "").commit("v"))
	write, fill := a.lease("write", spi.LeaseWrite, ""), a.lease("fill", spi.LeaseFill, "")
	wait := *t.leaseTime + min(*t.leaseTime, 2*time.Second)
	t.sleep(wait)
	t.during(fmt.Sprintf("%v after leases were taken, which is past the lease time", wait), func() {
		for _, k := range []string{"write", "fill"} {
			t.is("a second lease", errorOf2(b.shared.Lease(t.ctx, k, spi.LeaseFill)), spi.ErrLeased)
		}
		t.ok(write.commit("v"))
		t.ok(fill.commit("v"))
		b.holds(map[string]string{"released": "v", "committed": "v", "write": "v", "fill": "v"})
	})
}

func runsOut(t *trial) {
	p := t.openStore(spi.Config{})
	p.set("present", "v")
	holder := p.openIn(t.newProcess())
	holder.lease("present", spi.LeaseWrite, "v")
	holder.lease("absent", spi.LeaseWrite, "")
	holder.lease("being loaded", spi.LeaseFill, "")
	holder.close()
	holder.process.end()

	wait := *t.leaseTime + t.slack()
	deadline := time.Now().Add(wait)
	for _, k := range []string{"present", "absent", "being loaded"} {
		var err error
		t.within(time.Until(deadline), func() bool {
			var l spi.Lease
			if l, _, err = p.shared.Lease(t.ctx, k, spi.LeaseFill); err == nil {
				t.ok(l.Release(t.ctx))
			}
			return err == nil
		})
		t.check(err == nil, "the key %q cannot be leased %v after the store and the instance that held it were closed: %v", k, wait, err)
	}
	t.during("after the leases ran out", func() { p.holds(map[string]string{"present": "v"}) })
}

package tck

import (
	"context"
	"fmt"

	"github.com/larder-cache/larder/spi"
)

// leaseCases check the leases of a shared store.
func leaseCases() []testCase {
	return []testCase{
		{"shared/lease/commit", always, "Lease returns the key's value. Commit stores or removes, and ends the lease.", func(t *trial) {
			for _, mode := range leaseModes {
				a, b := t.openNodes()
				for _, step := range [][2]string{{"", "first"}, {"first", "second"}, {"second", ""}, {"", ""}} {
					t.ok(a.lease("k", mode, step[0]).commit(step[1]))
					b.has("k", step[1])
					a, b = b, a
				}
				a.holds(nil)
			}
		}},
		{"shared/lease/release", always, "Release ends the lease, and leaves the key's value as it is.", func(t *trial) {
			a, b := t.openNodes()
			for _, value := range []string{"", "v"} {
				a.swap("k", value)
				for _, mode := range leaseModes {
					t.ok(a.lease("k", mode, value).release())
					b.has("k", value)
					t.ok(b.lease("k", spi.LeaseFill, value).release())
				}
			}
		}},
		{"shared/lease/is-invisible", always, "A lease neither hides a value nor is one, and holds only its own key.", func(t *trial) {
			for _, mode := range leaseModes {
				a, b := t.openNodes()
				want := a.fill(1)
				a.lease(key(0), mode, want[key(0)])
				a.lease("absent", mode, "")
				b.has("absent", "")
				b.holds(want)
				b.set("other", "v")
				t.openStore(spi.Config{}).set(key(0), "in another store")
			}
		}},
		{"shared/lease/write-excludes", always, "While there is a Write lease, other leases, Swap, Set and Delete fail with ErrLeased.", writeExcludes},
		{"shared/lease/fill-excludes-fill", always, "A Fill lease fails with ErrLeased while there is any other lease.", func(t *trial) {
			a, b := t.openNodes()
			held := a.lease("k", spi.LeaseFill, "")
			for _, p := range []*probe{a, b} {
				_, _, err := p.shared.Lease(t.ctx, "k", spi.LeaseFill)
				t.is("a second Fill lease", err, spi.ErrLeased)
			}
			t.ok(held.commit("v"))
		}},
		{"shared/lease/writes-revoke-fill", always, "Swap, Set, Delete and a Write lease revoke a Fill lease, whose commit fails with ErrLeaseLost.", func(t *trial) {
			revokesFill(t, "Swap", "new", func(p *probe) { p.swap("k", "new") })
			revokesFill(t, "Set", "new", func(p *probe) { p.set("k", "new") })
			revokesFill(t, "Delete", "", func(p *probe) { p.delete("k") })
			revokesFill(t, "a Write lease", "", func(p *probe) { t.ok(p.lease("k", spi.LeaseWrite, "").release()) })
		}},
		{"shared/lease/clear-revokes-fill", always, "Clear revokes every Fill lease.", func(t *trial) {
			revokesFill(t, "Clear", "", (*probe).clear)
		}},
		{"shared/lease/is-fenced", always, "Ending a lost lease does not touch the lease that took its place.", func(t *trial) {
			for _, mode := range leaseModes {
				a, b := t.openNodes()
				first := a.lease("k", spi.LeaseFill, "")
				b.delete("k")
				second := a.lease("k", spi.LeaseFill, "")
				b.delete("k")
				current := a.lease("k", mode, "")
				t.is("the commit of a lost lease", first.commit("stale"), spi.ErrLeaseLost)
				_ = second.release() // it may say that the lease was lost
				t.ok(current.commit("new"))
				b.has("k", "new")
			}
		}},
		{"shared/lease/write-outlasts-clear", always,
			"A Write lease outlasts Clear. If its key had a value, its commit succeeds and stores nothing.", func(t *trial) {
				a, b := t.openNodes()
				a.set("present", "old")
				present, absent := a.lease("present", spi.LeaseWrite, "old"), a.lease("absent", spi.LeaseWrite, "")
				b.clear()
				b.holds(nil)
				for _, k := range []string{"present", "absent"} {
					t.is("Set after Clear", b.shared.Set(t.ctx, k, item("other")), spi.ErrLeased)
				}
				t.ok(present.commit("new"))
				t.ok(absent.commit("new"))
				b.holds(map[string]string{"absent": "new"})
				t.ok(b.lease("present", spi.LeaseWrite, "").commit("later"))
				a.has("present", "later")
			}},
		{"shared/lease/compare-and-swap-passes", always, "CompareAndSwap neither heeds nor disturbs leases.", func(t *trial) {
			for _, mode := range leaseModes {
				a, b := t.openNodes()
				a.set("k", "old")
				held := a.lease("k", mode, "old")
				t.check(b.cas("k", "old", "renewed") && b.cas("k", "renewed", ""), "it failed on a leased key")
				_, _, err := b.shared.Lease(t.ctx, "k", spi.LeaseFill)
				t.is("a Fill lease afterwards", err, spi.ErrLeased)
				t.ok(held.commit("new"))
				b.has("k", "new")
			}
		}},
		{"shared/lease/outlives-its-call", always, "A lease lasts until it is ended, even if its store is closed meanwhile.", func(t *trial) {
			a, b := t.openNodes()
			committed, released := a.lease("c", spi.LeaseWrite, ""), a.lease("r", spi.LeaseWrite, "")
			a.close()
			if err := committed.commit("v"); err == nil {
				b.has("c", "v")
			} else {
				b.has("c", "")
			}
			_ = released.release() // a closed store may refuse, if it lets the lease run out
			for _, k := range []string{"c", "r"} {
				t.eventually("the key to be free", func() bool { return b.shared.Set(t.ctx, k, item("v")) == nil })
			}
		}},
		{"shared/lease/many", always, "A process can hold many leases, as for a bulk load, and other calls go on. So a lease cannot keep a connection.", func(t *trial) {
			a, b := t.openNodes()
			var leases []*held
			for i := range 200 {
				t.during(fmt.Sprintf("with %d leases held, and as many calls refused", i), func() {
					leases = append(leases, a.lease(key(i), leaseModes[i%2], ""))
					t.is("a second lease", errorOf2(a.shared.Lease(t.ctx, key(i), spi.LeaseFill)), spi.ErrLeased)
				})
			}
			for i, l := range leases {
				t.ok(l.commit(fmt.Sprint("v", i)))
			}
			b.holds(pairs(len(leases)))
		}},
	}
}

var leaseModes = []spi.LeaseMode{spi.LeaseWrite, spi.LeaseFill}

// A held lease is released when the case ends, unless the case has ended it.
type held struct {
	lease spi.Lease
	ended bool
}

// lease takes a lease, and checks the value that comes with it.
func (p *probe) lease(key string, mode spi.LeaseMode, want string) *held {
	ctx, cancel := context.WithCancel(p.t.ctx)
	defer cancel() // the lease outlives the call
	l, value, err := p.shared.Lease(ctx, key, mode)
	p.ok("Lease", key, err)
	p.known.add(key)
	h := p.hold(l)
	equal(p.t, "the value that came with the lease", string(value), want)
	p.t.check(value == nil || want != "", "Lease returned an empty slice, want nil")
	return h
}

func (p *probe) hold(l spi.Lease) *held {
	h := &held{lease: l}
	p.t.cleanup(func() {
		if !h.ended {
			_ = h.release() // it may have been revoked
		}
	})
	return h
}

func (h *held) commit(value string) error { return h.commitItem(item(value)) }

func (h *held) commitItem(item spi.Item) error {
	h.ended = true
	return h.lease.Commit(context.Background(), item)
}

func (h *held) release() error {
	h.ended = true
	return h.lease.Release(context.Background())
}

func writeExcludes(t *trial) {
	for _, value := range []string{"", "old"} {
		a, b := t.openNodes()
		a.swap("k", value)
		held := a.lease("k", spi.LeaseWrite, value)
		linger()
		for _, p := range []*probe{a, b} {
			for _, mode := range leaseModes {
				_, _, err := p.shared.Lease(t.ctx, "k", mode)
				t.is("a second lease", err, spi.ErrLeased)
			}
			_, err := p.shared.Swap(t.ctx, "k", item("other"))
			t.is("Swap", err, spi.ErrLeased)
			t.is("Set", p.shared.Set(t.ctx, "k", item("other")), spi.ErrLeased)
			t.is("Delete", p.shared.Delete(t.ctx, "k"), spi.ErrLeased)
			p.has("k", value)
		}
		t.ok(held.commit("new"))
		b.has("k", "new")
	}
}

func revokesFill(t *trial, what, want string, write func(*probe)) {
	a, b := t.openNodes()
	held := a.lease("k", spi.LeaseFill, "")
	write(b)
	t.is("the commit of a Fill lease after "+what, held.commit("stale"), spi.ErrLeaseLost)
	a.has("k", want)
}

package tck

import (
	"context"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

// These cases check the two optional abilities by which a shared store vouches for an absent key.

func emptyCases(s *suite) []testCase {
	return append(when(!s.tiered(), testCase{
		"shared/empty-value", always, "An EmptyKeeper tells an empty value from none, until the key is changed or cleared.", emptyValue,
	}), testCase{"fleet/not-found-ends", always, "What one manager remembers as no such key ends when another invalidates, writes or clears.", func(t *trial) {
		a, b := t.twoManagers(setup{Cache: config.Cache{Resilience: config.Resilience{NotFoundFor: life}}, with: loader})
		putAndInvalidate := func(ctx context.Context, c *cache) string { return put(ctx, c) + invalidate(ctx, c) }
		for _, read := range []operation{get, getAll, invoke("v")} {
			for _, end := range []operation{invalidate, clearAll, putAndInvalidate} {
				a.src.set("k", "")
				a.remove("k")
				b.remove("k")
				a.forget()
				for range 3 {
					read(t.ctx, a.cache)
					read(t.ctx, b.cache)
				}
				a.called("load k", "load k")
				b.holds(nil)
				a.src.set("k", "row")
				end(t.ctx, a.cache)
				read(t.ctx, b.cache)
				a.called("load k")
				b.gets("k", "row")
			}
		}
	}})
}

func emptyValue(t *trial) {
	a, b := t.openNodes()
	empty := spi.Item{Value: []byte{}, TTL: time.Hour}
	is := func(what string, value []byte, want bool) {
		t.check(len(value) == 0 && (value != nil) == want, "%s gave %#v, want an empty value: %t", what, value, want)
	}
	for _, end := range []func(){func() { a.delete("k") }, a.clear, func() {
		l, _, err := a.shared.Lease(t.ctx, "k", spi.LeaseWrite)
		t.ok(must(l, err).Commit(t.ctx, spi.Item{}))
	}} {
		t.ok(a.lease("other", spi.LeaseFill, "").commitItem(empty))
		is("Get after Commit", must(b.shared.Get(t.ctx, "other")), true)
		is("Swap", must(b.shared.Swap(t.ctx, "other", spi.Item{})), true)

		t.ok(a.shared.Set(t.ctx, "k", empty))
		for _, mode := range leaseModes {
			l, value, err := b.shared.Lease(t.ctx, "k", mode)
			t.ok(err)
			during, err := a.shared.Get(t.ctx, "k")
			t.ok(l.Release(t.ctx))
			is("Lease", value, true)
			is("Get during a lease", must(during, err), true)
		}
		if batches, ok := b.raw.(spi.BatchGetter); ok {
			is("GetMany", must(batches.GetMany(t.ctx, justK))[0], true)
		}
		end()
		is("Get at the end", must(b.shared.Get(t.ctx, "k")), false)
	}
}

func (h *held) restore() error {
	h.ended = true
	return h.lease.(spi.Restorer).Restore(context.Background())
}

func restoreCases(s *suite) []testCase {
	return append(when(!s.tiered(), []testCase{
		{"shared/lease/restore", always, "Restore gives back the Fill lease of an absent key, unless that has ended or a Clear has come.", func(t *trial) {
			a, b := t.openNodes()
			fill := a.lease("k", spi.LeaseFill, "")
			for range 2 {
				t.ok(b.lease("k", spi.LeaseWrite, "").restore())
			}
			t.is("a second Fill lease", errorOf2(b.shared.Lease(t.ctx, "k", spi.LeaseFill)), spi.ErrLeased)
			t.ok(fill.commit("v"))
			b.has("k", "v")

			revokesFill(t, "a Clear during a Write lease", "", func(p *probe) {
				write := p.lease("k", spi.LeaseWrite, "")
				p.clear()
				t.ok(write.restore())
			})
			revokesFill(t, "a removal, and then a Restore", "", func(p *probe) {
				t.ok(p.lease("k", spi.LeaseWrite, "").commit(""))
				t.ok(p.lease("k", spi.LeaseWrite, "").restore())
			})
			for _, end := range []func(*held) error{(*held).release, func(h *held) error { return h.commit("") }} {
				fill, write := a.lease("ended", spi.LeaseFill, ""), b.lease("ended", spi.LeaseWrite, "")
				_ = end(fill) // it is revoked
				t.ok(write.restore())
				t.ok(b.lease("ended", spi.LeaseFill, "").release())
			}
		}},
	}...), testCase{"fleet/looking-spares-a-load", always, "An operation that changes nothing, in any manager, lets a load in flight store its value.", func(t *trial) {
		a, b := t.twoManagers(setup{with: loader})
		a.src.set("k", "row")
		for _, looker := range []*fixture{a, b} {
			for _, look := range []operation{replace, removeIf("old"), invoke("")} {
				a.remove("k")
				finish := a.loading()
				look(t.ctx, looker.cache)
				finish()
				a.peeks("k", "row")
			}
		}
	}})
}

package tck

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

// rangesHeaders and swapsHeaders say whether an empty store has the interface, and does not disown it.
func rangesHeaders(ctx context.Context, store spi.Store) bool {
	ranger, ok := store.(spi.HeaderRanger)
	return ok && !errors.Is(ranger.RangeHeaders(ctx, 1, func(string, []byte, int) bool { return false }), errors.ErrUnsupported)
}

func swapsHeaders(ctx context.Context, store spi.Store) bool {
	swapper, ok := store.(spi.HeaderSwapper)
	return ok && !errors.Is(errorOf(swapper.SwapHeader(ctx, "k", []byte("v"), spi.Item{})), errors.ErrUnsupported)
}

func headerRangerCases(s *suite) []testCase {
	group := "bytes"
	if s.shared() {
		group = "shared"
	}
	return []testCase{
		{group + "/headers/range", always, "RangeHeaders yields the first bytes and the length of each value, leased or not.", func(t *trial) {
			a := t.openStore(spi.Config{})
			want := map[string]string{}
			set := func(key, value string) {
				a.set(key, value)
				want[key] = fmt.Sprintf("%q of %d", value[:min(4, len(value))], len(value))
			}
			for i, k := range append(keys(300), oddKeys...) {
				set(k, "\x00\xff"[:i%3]+strings.Repeat("v", i+1))
			}
			set("written", "value")
			set("filled", "value")
			set("large", a.large("large", 70<<10))
			if t.shared() {
				a.lease("written", spi.LeaseWrite, "value")
				a.lease("filled", spi.LeaseFill, "value")
				a.lease("absent", spi.LeaseFill, "")
				a = a.peer()
			}

			got := map[string]string{}
			var given givenKeys
			t.ok(a.raw.(spi.HeaderRanger).RangeHeaders(t.ctx, 4, func(key string, header []byte, size int) bool {
				got[given.keep(key)] = fmt.Sprintf("%q of %d", header, size)
				return true
			}))
			given.check(t, "RangeHeaders")
			t.sameContents("RangeHeaders", got, want)
		}},
		{group + "/headers/range-stops", always, "RangeHeaders stops when yield returns false.", func(t *trial) {
			p, calls := t.openStore(spi.Config{}), 0
			p.fill(20)
			t.ok(p.raw.(spi.HeaderRanger).RangeHeaders(t.ctx, 1, func(string, []byte, int) bool { calls++; return false }))
			equal(t, "the calls of yield", calls, 1)
		}},
	}
}

func headerSwapperCases() []testCase {
	return []testCase{
		{"shared/headers/swap", always, "SwapHeader acts only if the value starts with old, and keeps the rest of it.", func(t *trial) {
			a, b := t.openNodes()
			t.check(!a.swapHeader("k", "head", "new"), "it succeeded on an absent key")
			a.set("k", "head:\x00rest")
			for _, old := range []string{"other", "ead", "HEAD", "h..d", "head:\x00rest!"} {
				t.check(!b.swapHeader("k", old, "new") && !b.swapHeader("k", old, ""), "it took %q for the start of the value", old)
			}
			old := "head"
			for _, header := range []string{"same", "\x00%1 longer", "s"} {
				t.check(b.swapHeader("k", old, header), "it failed on a value that starts with %q", old)
				a.has("k", header+":\x00rest")
				old = header
			}
			t.check(b.swapHeader("k", old, ""), "it failed to remove the key")
			a.holds(nil)
		}},
		{"shared/headers/swap-and-leases", always, "SwapHeader neither heeds nor disturbs a lease.", func(t *trial) {
			a, b := t.openNodes()
			for _, mode := range []spi.LeaseMode{spi.LeaseWrite, spi.LeaseFill} {
				a.set("k", "old:rest")
				l := a.lease("k", mode, "old:rest")
				t.check(b.swapHeader("k", "old", "new"), "it failed on a leased key")
				t.ok(l.release())
				l = a.lease("k", mode, "new:rest")
				t.check(b.swapHeader("k", "new", "newer"), "it failed on a leased key")
				t.ok(l.commit("committed"))
				b.has("k", "committed")
			}
		}},
	}
}

func (p *probe) swapHeader(key, old, header string) bool {
	return must(p.raw.(spi.HeaderSwapper).SwapHeader(p.t.ctx, key, []byte(old), item(header)))
}

// renewalCases hold whether or not the store deals in headers.
func renewalCases() []testCase {
	return []testCase{
		{"fleet/late-renewal", always, "A read does not renew a value that another process has put since.", func(t *trial) {
			a, b := t.twoManagers(setup{Cache: config.Cache{Expiry: config.Expiry{AfterAccess: life}}})
			a.put("k", "old")
			t.clock.Advance(life / 2)
			g := a.pauseAt(beforeWriting)
			wait := t.start(1, func(int) { a.gets("k", "old") })
			g.await()
			t.ok(b.PutWithTTL(t.ctx, "k", "new", life/4))
			g.open()
			wait()
			b.holds(map[string]string{"k": "new"})
			t.clock.Advance(life / 4)
			b.peeks("k", "")
		}},
	}
}

package tck

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

// dealsInHeaders says which of the two interfaces an empty store has, and does not disown.
func dealsInHeaders(ctx context.Context, store spi.Store) (ranges, swaps bool) {
	if ranger, ok := store.(spi.HeaderRanger); ok {
		err := ranger.RangeHeaders(ctx, 1, func(string, []byte, int) bool { return false })
		ranges = !errors.Is(err, errors.ErrUnsupported)
	}
	if swapper, ok := store.(spi.HeaderSwapper); ok {
		_, err := swapper.SwapHeader(ctx, "k", []byte("v"), spi.Item{})
		swaps = !errors.Is(err, errors.ErrUnsupported)
	}
	return ranges, swaps
}

func headerRangerCases() []testCase {
	return []testCase{
		{"shared/headers/range", always, "RangeHeaders yields the first bytes and the length of each value, leased or not.", func(t *trial) {
			a, b := t.openNodes()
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
			a.lease("written", spi.LeaseWrite, "value")
			a.lease("filled", spi.LeaseFill, "value")
			a.lease("absent", spi.LeaseFill, "")

			got := map[string]string{}
			t.ok(b.raw.(spi.HeaderRanger).RangeHeaders(t.ctx, 4, func(key string, header []byte, size int) bool {
				got[key] = fmt.Sprintf("%q of %d", header, size)
				return true
			}))
			t.sameContents("RangeHeaders", got, want)
		}},
		{"shared/headers/range-stops", always, "RangeHeaders stops when yield returns false.", func(t *trial) {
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
		{"shared/headers/swap-sets-the-ttl", always, "SwapHeader gives the whole value the item's TTL.", func(t *trial) {
			p := t.openStore(spi.Config{})
			t.ok(p.shared.Set(t.ctx, "k", spi.Item{Value: []byte("old:rest"), Weight: 1, TTL: time.Millisecond}))
			if p.swapHeader("k", "old", "new") { // or it has gone already
				linger()
				p.has("k", "new:rest")
			}
		}},
		{"shared/headers/swap-is-atomic", always, "SwapHeader is atomic across processes.", func(t *trial) {
			a, b := t.openNodes()
			const workers, each = 4, 25
			a.set("n", "0:rest")
			t.parallel(workers, func(w int) {
				p := []*probe{a, b}[w%2]
				for range each {
					t.eventually("an increment to succeed", func() bool {
						old, _, _ := strings.Cut(p.get("n"), ":")
						return p.swapHeader("n", old+":", increment(old)+":")
					})
				}
			})
			a.has("n", fmt.Sprint(workers*each, ":rest"))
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

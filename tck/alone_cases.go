package tck

import (
	"time"

	"github.com/larder-cache/larder/config"
)

const aloneFor = time.Minute

// aloneCases check near tiers that go on without a shared store, or without its feed.
func aloneCases(s *suite) []testCase {
	alone := setup{with: loader, near: func(tier *config.Tier) { tier.ServeAloneFor = aloneFor }}
	return append(when(s.watcher, testCase{
		"tiers/alone/without-the-feed", always,
		"With serveAloneFor a tier serves copies up to that age while the feed is broken, and none of them once it is live.", func(t *trial) {
			a, b := t.twoManagers(alone)
			b.warmUp()
			line := b.guard.line.Load()
			line.cut()
			a.put("k", "old")
			b.warm("k", "old")
			a.put("k", "new")
			t.clock.Advance(aloneFor)
			b.warm("k", "new")
			a.put("k", "newer")
			line.mend()
			b.peeks("k", "newer")
		},
	}), testCase{
		"tiers/alone/without-the-store", always,
		"With serveAloneFor a tier takes a loaded value that the store cannot, until a write of its key is tried.", func(t *trial) {
			f := t.fixture(alone)
			if f.warmUp(); s.watcher {
				f.guard.line.Load().cut()
			}
			f.guard.intercept(func(point) error { return errBoom })
			f.src.set("k", "row")
			f.gets("k", "row")
			f.gets("k", "row")
			f.called("load k")
			t.is("Put", f.Put(t.ctx, "k", "v"), errBoom)
			f.peeks("k", "")
		},
	})
}

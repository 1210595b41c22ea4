package tck

import (
	"sync"

	"github.com/larder-cache/larder/spi"
)

// watcherCases check the change feed of a shared store.
func watcherCases() []testCase {
	return []testCase{
		{"watcher/goes-live", always, "A feed becomes live after Watch.", func(t *trial) {
			t.openStore(spi.Config{}).watch()
		}},
		{"watcher/other-nodes", always, "A live feed hears of every change that another process makes.", func(t *trial) {
			a, b := t.openNodes()
			hearsEveryWrite(a.watch(), b)
		}},
		{"watcher/own-node", always, "A live feed hears of a change whichever process caused it, its own too.", func(t *trial) {
			p := t.openStore(spi.Config{})
			hearsEveryWrite(p.watch(), p)
		}},
		{"watcher/clear", always, "A live feed hears that Clear removed its keys.", func(t *trial) {
			a, b := t.openNodes()
			b.set("k", "v")
			f := a.watch()
			f.hears("Set", "mark", func() { b.set("mark", "v") })
			f.hears("Clear", "k", b.clear)
		}},
		{"watcher/any-key", always, "A feed is told the key as it was set.", func(t *trial) {
			a, b := t.openNodes()
			f := a.watch()
			for _, k := range oddKeys {
				f.hears("Set", k, func() { b.set(k, "v") })
			}
		}},
		{"watcher/every-watcher", always, "Each store's feed runs until that store is closed.", func(t *trial) {
			a, b := t.openNodes()
			fa, fb := a.watch(), b.watch()
			fa.hears("Set", "k", func() { fb.hears("Set", "k", func() { b.set("k", "v") }) })
			a.close()
			fb.hears("Set after another store was closed", "late", func() { b.set("late", "v") })
			linger()
			fa.mu.Lock()
			defer fa.mu.Unlock()
			t.check(!fa.changed["late"], "the feed of a closed store heard of a later change")
		}},
	}
}

// A feed notes what it is told.
type feed struct {
	t *trial

	mu      sync.Mutex
	live    bool
	resets  int
	changed map[string]bool
}

// watch returns a feed of the store that has become live.
func (p *probe) watch() *feed {
	f := &feed{t: p.t, changed: map[string]bool{}}
	p.raw.(spi.Watcher).Watch(f)
	p.t.eventually("the feed to become live", func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		return f.live
	})
	return f
}

func (f *feed) Live() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.live = true
	f.resets++
}

func (f *feed) Broken() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.live = false
}

func (f *feed) Changed(key string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.changed[key] = true
}

// hears checks that after change the feed learns that key, or any key, may
// have changed.
func (f *feed) hears(what, key string, change func()) {
	f.mu.Lock()
	resets := f.resets
	delete(f.changed, key)
	f.mu.Unlock()

	change()
	f.t.eventually("the feed to hear of "+what, func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		return f.changed[key] || f.resets > resets
	})
}

func hearsEveryWrite(f *feed, p *probe) {
	t := f.t
	f.hears("Set", "k", func() { p.set("k", "1") })
	f.hears("Delete", "k", func() { p.delete("k") })
	f.hears("Swap", "k", func() { p.swap("k", "2") })
	f.hears("CompareAndSwap", "k", func() { p.cas("k", "2", "3") })
	f.hears("a CompareAndSwap that removes", "k", func() { p.cas("k", "3", "") })
	f.hears("the commit of a Fill lease", "k", func() { t.ok(p.lease("k", spi.LeaseFill, "").commit("4")) })
	f.hears("the commit of a Write lease", "k", func() { t.ok(p.lease("k", spi.LeaseWrite, "4").commit("5")) })
	f.hears("a commit that removes", "k", func() { t.ok(p.lease("k", spi.LeaseWrite, "5").commit("")) })
}

package tck

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

// tierCases check near tiers in front of the provider.
func tierCases(s *suite) []testCase {
	cases := slices.Concat([]testCase{
		{"tiers/no-copy-after-a-miss", always, "Once an operation has found an entry evicted, no copy of it is served, even before the store's report.", noCopyAfterAMiss},
		{"tiers/reads-fill-near-tiers", always, "A read copies an entry to the near tiers, which then serve it.", func(t *trial) {
			f := t.fixture(setup{})
			f.put("k", "v")
			f.warm("k", "v")
			hits := f.Stats().TierHits
			t.check(len(hits) == len(t.near)+1 && hits[0] > 0 && hits[len(t.near)] > 0, "the hits by tier are %v", hits)
		}},
		{"tiers/copy-ends-with-the-entry", always, "An entry that is copied up with one second left is gone from every tier after that second.", func(t *trial) {
			f := t.fixture(setup{Cache: afterWrite(life)})
			f.put("k", "v")
			t.clock.Advance(life - time.Second)
			f.warm("k", "v")
			t.clock.Advance(time.Second)
			f.peeks("k", "")
		}},
		{"tiers/keep-for", always, "A near copy lives no longer than keepFor, and leaving a near tier is not an event.", func(t *trial) {
			f := t.fixture(setup{with: events, near: func(tier *config.Tier) { tier.KeepFor = time.Minute }})
			f.put("k", "v")
			f.warm("k", "v")
			t.clock.Advance(time.Minute)
			t.check(!f.servedNear("k", "v"), "a near tier served a copy that is as old as keepFor")
			f.cleanUp()
			f.heard("Created k=v")
		}},
		{"tiers/near-eviction-is-no-event", always, "Leaving a full near tier is not an event, and loses nothing.", func(t *trial) {
			f := t.fixture(setup{with: events, near: func(tier *config.Tier) { tier.MaxEntries, tier.MaxBytes, tier.MaxWeight = 5, 0, 0 }})
			want := f.fill(50)
			f.forget()
			f.holds(want)
			f.holds(want)
			f.cleanUp()
			f.heard()
			equal(t, "the count of evictions", f.Stats().Evictions, 0)
		}},
	}, when(s.watcher, testCase{
		"tiers/missed-invalidations", always, "A node that misses invalidations while its feed is broken serves nothing stale.", missedInvalidations,
	}))
	for _, write := range overtakingWrites[:3] {
		cases = append(cases, testCase{"tiers/slow-fill/" + write.name, always,
			"A slow tier fill never lands on a newer write, and the write does not wait for it.", func(t *trial) {
				f := t.fixture(setup{})
				f.warmUp()
				f.put("k", "old")
				g := f.pauseAt(afterReading)
				wait := t.start(1, func(int) { f.get("k") })
				g.await()
				t.await("the write, while a read is paused", t.spawn(func() { write.run(t.ctx, f.cache) }))
				g.open()
				wait()
				f.peeks("k", write.leaves)
			}})
		for i, at := range []point{beforeWriting, afterWriting} {
			cases = append(cases, testCase{"tiers/read-" + []string{"before", "after"}[i] + "-the-last-tier/" + write.name, always,
				"After a read runs while a write is between tiers, no tier keeps the old value.", func(t *trial) {
					f := t.fixture(setup{})
					f.put("k", "old")
					f.warm("k", "old")
					g := f.pauseAt(at)
					writing := t.start(1, func(int) { write.run(t.ctx, f.cache) })
					g.await()
					reading := t.spawn(func() { f.get("k") })
					t.within(10*time.Millisecond, func() bool { return closed(reading) }) // it may wait for the write
					g.open()
					writing()
					t.await("the read", reading)
					f.peeks("k", write.leaves)
				}})
		}
	}
	return cases
}

// pauseAt holds the next call of the store that comes to p.
func (f *fixture) pauseAt(p point) *gate {
	g := f.t.gate()
	first := once(func() error { g.pass(); return nil })
	f.guard.intercept(func(at point) error {
		if at != p {
			return nil
		}
		return first()
	})
	return g
}

// servedNear reads a key, and says whether the last tier was spared.
func (f *fixture) servedNear(key, want string) bool {
	var reads atomic.Int32
	f.guard.intercept(func(point) error { reads.Add(1); return nil })
	defer f.guard.restore()
	f.gets(key, want)
	return reads.Load() == 0
}

// warm reads a key until a near tier serves it.
func (f *fixture) warm(key, want string) {
	f.t.eventually("a near tier to serve "+key, func() bool { return f.servedNear(key, want) })
}

// warmUp waits until the near tiers are trusted.
func (f *fixture) warmUp() {
	f.put("warm", "v")
	f.warm("warm", "v")
}

func missedInvalidations(t *trial) {
	a, b := t.twoManagers(setup{})
	for _, k := range keys(2) {
		a.put(k, "old")
		b.warm(k, "old")
	}
	line := b.guard.line.Load()
	line.cut()
	a.put(key(0), "new")
	a.put(key(1), "new")
	b.peeks(key(0), "new")
	a.put(key(0), "newer")
	b.peeks(key(0), "newer")
	linger()
	line.mend()
	b.peeks(key(1), "new")
	b.warm(key(0), "newer")
}

// A line carries a store's reports to a manager's feed, unless it is cut.
type line struct {
	mu    sync.Mutex
	feed  spi.Feed
	isCut bool
}

func (l *line) pass(report func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.isCut {
		report()
	}
}

func (l *line) Live()              { l.pass(l.feed.Live) }
func (l *line) Broken()            { l.pass(l.feed.Broken) }
func (l *line) Changed(key string) { l.pass(func() { l.feed.Changed(key) }) }

func (l *line) cut() { l.pass(func() { l.isCut = true; l.feed.Broken() }) }

func (l *line) mend() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.isCut = false
	l.feed.Live()
}

func noCopyAfterAMiss(t *trial) {
	f := t.fixture(setup{})
	for _, miss := range []operation{contains, replace} {
		f.put("k", "old")
		f.gets("k", "old") // which makes the copy
		t.ok((*f.guard.last.Load()).Clear(t.ctx))
		equal(t, "the operation on the absent key", miss(t.ctx, f.cache), "false")
		if t.shared() { // whose changes arrive after a lag
			t.eventually("the copy to go", func() bool { t.clock.Advance(max(life, t.keepFor())); return f.get("k") == "" })
		}
		f.gets("k", "")
	}

	if t.traits.Unlisted {
		return
	}
	f.put("k", "old")
	f.gets("k", "old")
	t.ok((*f.guard.last.Load()).Clear(t.ctx))
	t.ok(f.RemoveEverything(t.ctx))
	f.gets("k", "")
}

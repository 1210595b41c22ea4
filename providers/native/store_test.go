package native

import (
	"math"
	"strings"
	"testing"

	"github.com/larder-cache/larder/spi"
)

func TestIsRegistered(t *testing.T) {
	providers, err := spi.Registered()
	if err != nil || providers["native"] != (Provider{}) {
		t.Fatalf("Registered() = %v, %v", providers, err)
	}
	if traits := providers["native"].Traits(); traits != (spi.Traits{Kind: spi.KindObjects}) {
		t.Errorf("Traits() = %+v", traits)
	}
}

func TestNegativeLimitIsRefused(t *testing.T) {
	if _, err := (Provider{}).Open(t.Context(), spi.Config{Limit: -3}); err == nil || !strings.Contains(err.Error(), "-3") {
		t.Errorf("Open: %v", err)
	}
	s := newStore(spi.Config{Limit: 5})
	set(s, 1, 1)
	if err := s.Resize(t.Context(), -3); err == nil || length(t, s) != 1 {
		t.Errorf("Resize: %v, leaving %d entries", err, length(t, s))
	}
	audit(t, s)
}

func TestClearAndCloseReportNothing(t *testing.T) {
	evicted := 0
	s := newStore(spi.Config{Limit: 2 * splitAt, OnEvictEntry: func(*spi.Entry) { evicted++ }})
	for _, empty := range []func() error{func() error { return s.Clear(t.Context()) }, s.Close} {
		evicted = 0
		for key := range 2*splitAt + 100 {
			set(s, key, 1)
		}
		if err := empty(); err != nil {
			t.Fatal(err)
		}
		if evicted != 100 || length(t, s) != 0 || s.Get(hashOf(2*splitAt+99)) != nil {
			t.Errorf("%d evicted and %d left, want 100 and none", evicted, length(t, s))
		}
		audit(t, s)
	}
}

func TestWeightsDoNotOverflow(t *testing.T) {
	s := newStore(spi.Config{Weigh: weightOf})
	for key := range 5 {
		set(s, key, math.MaxInt64-1)
	}
	resize(t, s, math.MaxInt64)
	audit(t, s)
	set(s, 5, math.MaxInt64)
	audit(t, s)
	if length(t, s) != 1 || s.Get(hashOf(5)) == nil {
		t.Errorf("%d entries, want only the last", length(t, s))
	}
}

// A Resize can come between the manager's check of a weight and its Set.
func TestEntryOverTheLimitEvictsOnlyItself(t *testing.T) {
	var evicted []*spi.Entry
	s := newStore(spi.Config{Limit: 10, Weigh: weightOf, OnEvictEntry: func(e *spi.Entry) { evicted = append(evicted, e) }})
	old, heavy := &newEntry(1, 2).Entry, &newEntry(1, 11).Entry
	s.Set(old)
	set(s, 2, 2)
	if got := s.Set(heavy); got != old || len(evicted) != 1 || evicted[0] != heavy || s.Get(old.Hash) != nil {
		t.Errorf("Set returned %p and evicted %v; want %p and %p", got, evicted, old, heavy)
	}
	audit(t, s)
}

func TestRoomIsFoundAmongPinnedShards(t *testing.T) {
	s := newStore(spi.Config{Limit: 1, Weigh: weightOf})
	const pinned = 5 * splitAt
	for key := range pinned + 1000 {
		set(s, key, int64(key/pinned))
	}
	if n := length(t, s); n != pinned+1 {
		t.Errorf("%d entries, want %d", n, pinned+1)
	}
	audit(t, s)
}

func TestShardsRegainTheirShare(t *testing.T) {
	const limit = 3 * splitAt
	s := newStore(spi.Config{Limit: limit})
	for key := range limit {
		set(s, key, 1)
	}
	// Move half of the first shard's room to the others.
	first, key := s.directory.Load().at(0).shard.Load(), limit
	for old := 0; old < limit; old += 2 {
		if hashOf(old) <= first.last() {
			s.Delete(hashOf(old))
		}
	}
	for ; length(t, s) < limit; key++ {
		if hashOf(key) > first.last() {
			set(s, key, 1)
		}
	}
	for i := range 5 * limit {
		set(s, key+i, 1)
	}
	for sh := range s.directory.Load().shards() {
		if share := float64(sh.entries<<sh.depth) / limit; share < 0.97 || share > 1.03 {
			t.Errorf("shard %#x has %.2f of its share", sh.first, share)
		}
	}
}

func TestRangeStops(t *testing.T) {
	s, calls := newStore(spi.Config{}), 0
	for key := range 2 * splitAt {
		set(s, key, 1)
	}
	s.Range(func(*spi.Entry) bool { calls++; return false })
	if calls != 1 {
		t.Errorf("yield was called %d times", calls)
	}
}

func TestInitialCapacitySparesGrowth(t *testing.T) {
	s := newStore(spi.Config{InitialCapacity: 3000})
	table := s.directory.Load().at(0).table.Load()
	for key := range 3000 {
		set(s, key, 1)
	}
	if s.directory.Load().at(0).table.Load() != table {
		t.Error("the table grew")
	}
}

// racing returns a full store of keys that are all sampled, and its entries.
func racing() (*store, []*spi.Entry) {
	s := newStore(spi.Config{Limit: 100})
	for key := range 1000 {
		set(s, key, 1)
	}
	var entries []*spi.Entry
	for e := range s.Range {
		entries = append(entries, e)
	}
	return s, entries
}

func TestHitsAndOverwritesTakeNoLockAndAllocateNothing(t *testing.T) {
	s, entries := racing()
	sh := s.lock(0)
	defer sh.unlock()
	fresh := make([]spi.Entry, 2*len(entries))
	allocs := testing.AllocsPerRun(1, func() {
		s.tuning.time.Store(uint32(s.tuning.now().Next()))
		for _, e := range entries {
			fresh[0].Hash = e.Hash
			if s.Get(e.Hash) == nil || s.Set(&fresh[0]) == nil {
				t.Error("an entry is missing")
			}
			fresh = fresh[1:]
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestHotEntriesAreOnlyRead(t *testing.T) {
	s, entries := racing()
	hit := func() (reported int) {
		for _, e := range entries {
			s.Get(e.Hash)
		}
		s.tuning.sample.Load().hits.Drain(func(uint32) { reported++ })
		return reported
	}
	for range 4 {
		if hit() == 0 {
			t.Fatal("the first hits of a tick are not reported")
		}
	}
	before := stateOf(entries[0])
	if reported := hit(); reported != 0 || stateOf(entries[0]) != before {
		t.Errorf("%d hits reported; state %#x became %#x", reported, before, stateOf(entries[0]))
	}
}

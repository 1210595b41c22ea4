package native

import (
	"sync/atomic"
	"testing"

	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/spi"
)

// An entry is what the manager would allocate.
type entry struct {
	spi.Entry
	key     int
	weight  int64
	version int64
	left    atomic.Int32 // how many times it has left the store
}

func outer(e *spi.Entry) *entry { return unsafex.Outer[entry](e) }

func weightOf(e *spi.Entry) int64 { return outer(e).weight }

// hashOf is the finalizer of SplitMix64, which gives distinct keys distinct hashes.
func hashOf(key int) uint64 {
	x := uint64(key) + 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

func newEntry(key int, weight int64) *entry {
	return &entry{Entry: spi.Entry{Hash: hashOf(key)}, key: key, weight: weight}
}

func set(s *store, key int, weight int64) { s.Set(&newEntry(key, weight).Entry) }

func length(t testing.TB, s *store) int {
	t.Helper()
	n, err := s.Len(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func resize(t testing.TB, s *store, limit int64) {
	t.Helper()
	if err := s.Resize(t.Context(), limit); err != nil {
		t.Error(err)
	}
}

// audit checks every invariant of a store that nobody is using.
func audit(t testing.TB, s *store) {
	t.Helper()
	d, limit := s.directory.Load(), s.budget.limit.Load()
	for i := range d.places {
		sh := d.places[i].shard.Load()
		if i < d.index(sh.first) || i > d.index(sh.last()) || sh.depth > d.depth ||
			sh != d.at(sh.first).shard.Load() || sh.table != d.places[i].table.Load() {
			t.Fatalf("place %d of the directory has the wrong shard or table", i)
		}
	}
	if d.tooDeep() {
		t.Fatalf("no shard needs a directory of depth %d", d.depth)
	}

	var entries int
	var total int64
	for sh := range d.shards() {
		if sh.retired || sh.bounded != (limit > 0) {
			t.Fatalf("shard %#x: retired %t, bounded %t, with limit %d", sh.first, sh.retired, sh.bounded, limit)
		}
		if racing := sh.pacer.race != nil; racing != (sh.first == 0 && s.tuning.sample.Load() != nil) {
			t.Fatalf("shard %#x: racing is %t, unlike the sample", sh.first, racing)
		}
		entries += sh.entries
		total += auditShard(t, sh)
	}
	if got := s.budget.total.Load(); got != total || total > limit {
		t.Fatalf("the entries weigh %d, the budget says %d, and the limit is %d", total, got, limit)
	}
	if n := length(t, s); n != entries {
		t.Fatalf("Len is %d, with %d entries", n, entries)
	}
}

// auditShard returns what the shard should count for in the budget.
func auditShard(t testing.TB, sh *shard) (total int64) {
	t.Helper()
	items := map[uint32]int{}
	for item := range sh.queues.All() {
		items[item]++
	}
	var entries, pinned, sampled int
	sample := sh.store.tuning.sample.Load()
	for e := range sh.table.All() {
		entries++
		weight := sh.store.weigh(e)
		if e.Hash < sh.first || e.Hash > sh.last() || sh.table.Get(e.Hash) != e {
			t.Fatalf("%#x is misplaced", e.Hash)
		}
		switch {
		case isPinned(e) != (weight == 0):
			t.Fatalf("%#x weighs %d, and pinned is %t", e.Hash, weight, isPinned(e))
		case weight == 0:
			pinned++
		case sh.bounded:
			total += weight
			if sample != nil && e.Hash <= sample.last {
				sampled++
			}
			if items[itemOf(e)]--; items[itemOf(e)] < 0 {
				t.Fatalf("%#x has no item, and so cannot be evicted", e.Hash)
			}
		}
	}
	if entries != sh.entries || pinned != sh.pinned ||
		entries != int(sh.shown.entries.Load()) || entries-pinned != int(sh.shown.evictable.Load()) {
		t.Fatalf("shard %#x miscounts its %d entries, %d of them pinned", sh.first, entries, pinned)
	}
	if sh.pacer.race != nil && sampled != sh.pacer.sampled {
		t.Fatalf("%d entries are sampled, and %d are counted", sampled, sh.pacer.sampled)
	}
	if room := sh.table.Cap(); entries > room {
		t.Fatalf("shard %#x has %d entries in a table for %d", sh.first, entries, room)
	}
	if n := sh.queues.Len(); n > 2*entries+32 || n > 0 && !sh.bounded {
		t.Fatalf("shard %#x has %d items for %d entries; bounded is %t", sh.first, n, entries, sh.bounded)
	}
	return total
}

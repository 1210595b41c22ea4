package advice

import (
	"math"
	"math/rand/v2"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/spi"
)

// A rig plays the part of a store that says for itself whether it hits. Package manager has
// the tests against real caches.
type rig struct {
	*Advisor
	entry           Entry
	lookups, misses uint64
}

func newRig(unit spi.Unit, limit int64) *rig {
	r := &rig{Advisor: New(unit), entry: Entry{Weight: 1, Life: expiry.Forever}}
	r.Configure(Settings{Clock: clock.New(expiry.NewManualClock()), Counts: func() (uint64, uint64) { return r.lookups, r.misses }})
	r.Resize(limit)
	return r
}

func hashOf(key int) uint64 { return rand.NewPCG(7, uint64(key)).Uint64() }

func (r *rig) hit(key int) {
	r.lookups++
	r.Hit(hashOf(key), r.entry)
}

func (r *rig) miss(key int) {
	r.lookups++
	r.misses++
	r.Miss(hashOf(key))
}

func (r *rig) load(key int) {
	r.miss(key)
	r.Write(hashOf(key), r.entry)
}

func (r *rig) want(t *testing.T, want [len(Scales)]float64) {
	t.Helper()
	_, got, ok := r.HitRatios()
	for i := range got {
		if !ok || math.Abs(got[i]-want[i]) > 0.03 {
			t.Fatalf("the ratios are %.3f (%v), want %v", got, ok, want)
		}
	}
}

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestMemoryIsBounded(t *testing.T) {
	for name, c := range map[string]struct {
		unit  spi.Unit
		limit int64
		tags  int
	}{
		"all sampled": {spi.UnitEntries, 1500, 0}, "entries": {spi.UnitEntries, 10_000, 0},
		"never full": {spi.UnitBytes, math.MaxInt64, 0}, "tags": {spi.UnitWeight, 5000, 20},
	} {
		before := liveHeap()
		r, most := newRig(c.unit, c.limit), int64(0)
		for key := range 60_000 {
			if c.tags > 0 && r.Samples(hashOf(key)) {
				names := make([]string, c.tags)
				for i := range names {
					names[i] = strconv.Itoa(key + i)
				}
				r.entry.Tags, _ = tags.NewSet(names)
				r.InvalidateTags([]string{"other" + names[0]})
			}
			if r.load(key); key%6000 == 5999 {
				most = max(most, liveHeap()-before)
			}
		}
		if t.Logf("%s: %d KiB", name, most>>10); most > 1<<20 {
			t.Errorf("%s: the advisor takes %d KiB", name, most>>10)
		}
	}
}

func TestNoAdviceUntilItHasSeenEnough(t *testing.T) {
	r := newRig(spi.UnitEntries, 1000)
	for key := range 7000 {
		r.load(key)
	}
	if _, _, ok := r.HitRatios(); ok {
		t.Error("there is advice before the largest size has been turned over")
	}
	for key := range 2000 {
		r.load(-key)
	}
	r.want(t, [...]float64{0, 0, 0, 0, 0})

	r.Resize(2000)
	if _, _, ok := r.HitRatios(); ok {
		t.Error("the advice for another limit stands")
	}
}

func TestAHotKeyInTheSampleIsNoBias(t *testing.T) {
	r, hot := newRig(spi.UnitEntries, 20_000), -1
	for hashOf(hot) > math.MaxUint64/100 {
		hot--
	}
	for i := range 200_000 { // half of the lookups are for it, and half of those miss
		if r.load(i); i%2 == 0 {
			r.Remove(hashOf(hot))
			r.load(hot)
		} else {
			r.hit(hot)
		}
	}
	if r.want(t, [...]float64{0.25, 0.25, 0.25, 0.25, 0.25}); r.rate > 0.2 {
		t.Errorf("the sample has %v of the keys", r.rate)
	}
}

func TestMissesThatNobodyFillsStayMisses(t *testing.T) {
	const sessions = 200
	r := newRig(spi.UnitEntries, sessions)
	for key := range sessions {
		r.Write(hashOf(key), r.entry)
	}
	for i := range 5000 { // if a miss brought a session back, its next two reads would hit
		r.miss(-1 - i)
		for range 3 {
			r.hit(i % sessions)
		}
	}
	r.want(t, [...]float64{0.75 / 4, 0.75 / 2, 0.75, 0.75, 0.75})
}

func TestABusyCacheThatOnlyHitsRests(t *testing.T) {
	r := newRig(spi.UnitEntries, 400)
	play := func(lookups int) {
		for i := range lookups {
			r.hit(i % 200)
		}
	}
	if play(100_000); r.Watches(hashOf(0)) {
		t.Fatal("it does not rest")
	}
	play(1_000_000)
	r.want(t, [...]float64{0.5, 1, 1, 1, 1})

	for range 10 {
		r.Tend()
	}
	if !r.Watches(hashOf(0)) {
		t.Fatal("time does not end the rest")
	}
	play(100_000)
	for key := range 6000 {
		r.load(-key)
	}
	if !r.Watches(hashOf(0)) {
		t.Error("misses do not end the rest")
	}
}

func TestTheSampleGrowsBackUnderALowerLimit(t *testing.T) {
	r := newRig(spi.UnitEntries, 1<<30)
	for key := range 100_000 {
		r.load(key)
	}
	r.Resize(100)
	for key := range 20_000 {
		r.load(-key)
	}
	if r.rate != 1 {
		t.Errorf("the sample has %v of the keys", r.rate)
	}
}

func TestASimulatedHitAllocatesNothing(t *testing.T) {
	r := newRig(spi.UnitEntries, 100)
	r.entry.Life = time.Hour
	key := 0
	if n := testing.AllocsPerRun(5000, func() { key++; r.hit(key % 100) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

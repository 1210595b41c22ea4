// Package stats keeps the counts of a cache. Those that every operation adds to
// are kept for each processor, so that counting shares no cache line.
package stats

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/percpu"
)

// LatencyBounds are the upper bounds of the buckets that start at [Latency].
var LatencyBounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second, 10 * time.Second,
}

// maxTiers is the most tiers that package config allows.
const maxTiers = 16

// A Counter names one count.
type Counter int

// The counters. Those up to the first bucket of Latency are kept for each processor.
// A loader that is slower than that bucket has time for a shared line.
const (
	Hits Counter = iota
	Misses
	Puts
	Removals
	Evictions
	Expirations
	Loads
	LoadTime
	GetTime
	PutTime
	RemoveTime
	Latency

	LoadFailures = Counter(iota + len(LatencyBounds))
	Refreshes
	StaleHits
	StoreFailures
	DecodeFailures
	Invalidations
	TagInvalidations
	DroppedEvents   // which the hub counts
	BusReceived     // which the bus counts
	BusResets       // the same
	JournalFailures // which the journal counts
	JournalSetAside // the same
	TierHits        // of each tier but the nearest, which has the rest

	firstShared = Latency + 1
	end         = TierHits + maxTiers
)

// Counters are the counts of one cache. They need [Counters.Init].
type Counters struct {
	on     atomic.Bool
	local  percpu.Cells[[firstShared]atomic.Uint64]
	shared *[end - firstShared]atomic.Uint64
}

// A Tally is a reading of every count.
type Tally [end]uint64

// Init readies the counters, which start switched off.
func (c *Counters) Init() {
	c.local, c.shared = percpu.New[[firstShared]atomic.Uint64](), new([end - firstShared]atomic.Uint64)
}

// Switch turns counting on or off.
func (c *Counters) Switch(on bool) { c.on.Store(on) }

// Add adds n to a count.
func (c *Counters) Add(which Counter, n uint64) {
	switch {
	case !c.on.Load():
	case which < firstShared:
		c.local.Local()[which].Add(n)
	default:
		c.shared[which-firstShared].Add(n)
	}
}

// Hit counts a hit in the nearest tier, for a caller that knows counting to be on.
func (c *Counters) Hit() { c.local.Local()[Hits].Add(1) }

// Lookup counts a miss, or a hit in the tier at that position.
func (c *Counters) Lookup(hit bool, tier uint8) {
	if !hit {
		c.Add(Misses, 1)
		return
	}
	if c.Add(Hits, 1); tier != 0 {
		c.Add(TierHits+Counter(tier), 1)
	}
}

// LoaderCall counts the time of one call of a loader.
func (c *Counters) LoaderCall(took time.Duration) {
	bucket, _ := slices.BinarySearch(LatencyBounds[:], took)
	c.Add(Latency+Counter(bucket), 1)
	c.Add(LoadTime, uint64(took))
}

// Tally reads the counts, one after another.
func (c *Counters) Tally() *Tally {
	t := new(Tally)
	for i := range c.shared {
		t[int(firstShared)+i] = c.shared[i].Load()
	}
	for cell := range c.local.All() {
		for i := range cell {
			t[i] += cell[i].Load()
		}
	}
	return t
}

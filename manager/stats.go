package manager

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/percpu"
)

// Stats is what a cache has counted since it was bound or its statistics were
// reset. The counts stand still while statistics are off.
type Stats struct {
	// Hits and Misses count lookups, those of conditional operations too.
	Hits, Misses uint64

	// Puts counts the values that were written, and not those that were loaded.
	Puts uint64

	// Removals, Evictions and Expirations count the entries that left.
	Removals, Evictions, Expirations uint64

	// Loads counts the keys that the loader answered for, even with "no such
	// key", and LoadFailures the others. Refreshes counts those of either kind
	// that were refreshes.
	Loads, LoadFailures, Refreshes uint64

	// StaleHits counts the misses that were answered with an expired value
	// because the loader had failed.
	StaleHits uint64

	// StoreFailures counts the failed calls of the provider, and DecodeFailures
	// the stored values that were taken as absent because they did not decode.
	StoreFailures, DecodeFailures uint64

	// DroppedEvents counts the events that found a listener's queue full.
	DroppedEvents uint64

	// LoadTime is the time spent in the loader, and LoadLatency its spread
	// over the calls. A bulk load is one call.
	LoadTime    time.Duration
	LoadLatency Histogram

	// GetTime, PutTime and RemoveTime are the time spent in lookups, in writes
	// and in removals, with "timings: true". Divide them by Hits+Misses, Puts
	// and Removals for the averages. GetTime leaves out the wait for a load.
	GetTime, PutTime, RemoveTime time.Duration

	// TierHits splits Hits by tier, nearest first. It is nil without tiers. The
	// first is what the others leave, so it can count a hit that is in progress
	// in another tier, and be lower at the next call.
	TierHits []uint64

	// QueuedWrites and QueuedEvents are the present lengths of the write-behind
	// queue and of the listeners' queues.
	QueuedWrites, QueuedEvents int
}

// HitRatio returns the share of lookups that were hits, or 0 before the first.
func (s Stats) HitRatio() float64 {
	if s.Hits == 0 {
		return 0
	}
	return float64(s.Hits) / float64(s.Hits+s.Misses)
}

// A Histogram counts durations. Counts[i] is how many were at most Bounds[i]
// and more than the bound before. The last count, which has no bound, is the rest.
type Histogram struct {
	Bounds []time.Duration
	Counts []uint64
}

var latencyBounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second, 10 * time.Second,
}

// maxTiers is the most tiers that package config allows.
const maxTiers = 16

// A counter names one count.
type counter int

const (
	countHits counter = iota // these six are kept elsewhere, and only read into a tally
	countMisses
	countPuts
	countRemovals
	countEvictions
	countDropped

	countExpirations
	countLoads
	countLoadFailures
	countRefreshes
	countStaleHits
	countStoreFailures
	countDecodeFailures
	countLoadTime
	countGetTime
	countPutTime
	countRemoveTime
	countTierHits // of each tier but the nearest, which has the rest
	countLatency  = countTierHits + maxTiers
	counterEnd    = countLatency + counter(len(latencyBounds)) + 1
)

type counters struct {
	on    atomic.Bool
	hot   percpu.Cells[hotCounters]
	rare  *[counterEnd]atomic.Uint64 // too rare to be kept per processor
	reset atomic.Pointer[tally]      // at the last reset, or nil
}

// A tally is a reading of every count since the cache was bound.
type tally [counterEnd]uint64

type hotCounters struct {
	hits, misses, puts, removals, evictions atomic.Uint64
}

func (c *counters) init() {
	c.hot, c.rare = percpu.New[hotCounters](), new([counterEnd]atomic.Uint64)
}

func (c *counters) lookup(hit bool, tier uint8) {
	switch {
	case !c.on.Load():
	case !hit:
		c.hot.Local().misses.Add(1)
	default:
		c.hot.Local().hits.Add(1)
		if tier != 0 {
			c.rare[countTierHits+counter(tier)].Add(1)
		}
	}
}

func (c *counters) put() {
	if c.on.Load() {
		c.hot.Local().puts.Add(1)
	}
}

func (c *counters) removal() {
	if c.on.Load() {
		c.hot.Local().removals.Add(1)
	}
}

func (c *counters) eviction() {
	if c.on.Load() {
		c.hot.Local().evictions.Add(1)
	}
}

func (c *counters) add(which counter, n uint64) {
	if c.on.Load() {
		c.rare[which].Add(n)
	}
}

func (c *counters) loaderCall(took time.Duration) {
	bucket, _ := slices.BinarySearch(latencyBounds[:], took)
	c.add(countLatency+counter(bucket), 1)
	c.add(countLoadTime, uint64(took))
}

func (c *engine) tally() *tally {
	t := new(tally)
	for i := range t {
		t[i] = c.stats.rare[i].Load()
	}
	for h := range c.stats.hot.All() {
		t[countHits] += h.hits.Load()
		t[countMisses] += h.misses.Load()
		t[countPuts] += h.puts.Load()
		t[countRemovals] += h.removals.Load()
		t[countEvictions] += h.evictions.Load()
	}
	t[countDropped] = c.hub.Dropped()
	return t
}

func (c *engine) Stats() Stats {
	reset := c.stats.reset.Load() // first, so that no count is below it
	t := c.tally()
	for i := 0; i < len(t) && reset != nil; i++ {
		t[i] -= reset[i]
	}
	return c.statsOf(t)
}

func (c *engine) resetStats() { c.stats.reset.Store(c.tally()) }

func (c *engine) statsOf(t *tally) Stats {
	s := Stats{
		Hits: t[countHits], Misses: t[countMisses], Puts: t[countPuts],
		Removals: t[countRemovals], Evictions: t[countEvictions], Expirations: t[countExpirations],
		Loads: t[countLoads], LoadFailures: t[countLoadFailures], Refreshes: t[countRefreshes], StaleHits: t[countStaleHits],
		StoreFailures: t[countStoreFailures], DecodeFailures: t[countDecodeFailures], DroppedEvents: t[countDropped],
		LoadTime:    time.Duration(t[countLoadTime]),
		LoadLatency: Histogram{Bounds: slices.Clone(latencyBounds[:]), Counts: slices.Clone(t[countLatency:])},
		GetTime:     time.Duration(t[countGetTime]), PutTime: time.Duration(t[countPutTime]), RemoveTime: time.Duration(t[countRemoveTime]),
		QueuedEvents: c.hub.Queued(),
	}
	if c.queue != nil {
		s.QueuedWrites = c.queue.Len()
	}

	var furtherHits uint64
	for tier := range c.setup.Load().def.Tiers {
		s.TierHits = append(s.TierHits, t[countTierHits+counter(tier)])
		furtherHits += s.TierHits[tier]
	}
	if s.TierHits != nil {
		s.TierHits[0] = s.Hits - min(furtherHits, s.Hits)
	}
	return s
}

// A stopwatch measures on both the real clock and the manager's, and takes the
// longer, so that a test which advances a manual clock sees that time pass.
type stopwatch struct {
	real, clock time.Time
}

func (m *Manager) startWatch() stopwatch { return stopwatch{time.Now(), m.clock.Now()} }

func (m *Manager) elapsed(w stopwatch) time.Duration {
	return max(time.Since(w.real), m.clock.Now().Sub(w.clock))
}

// A timing is an operation whose time goes to a counter. The zero one is not timed.
type timing struct {
	m     *Manager
	stats *counters
	which counter
	watch stopwatch
}

// time starts to time an operation, if the cache keeps timings.
func (c *engine) time(which counter) timing {
	if !c.setup.Load().def.Timings {
		return timing{}
	}
	return timing{c.m, &c.stats, which, c.m.startWatch()}
}

func (t timing) stop() {
	if t.m != nil {
		t.stats.add(t.which, uint64(t.m.elapsed(t.watch)))
	}
}

package manager

import (
	"slices"
	"time"

	"github.com/larder-cache/larder/internal/stats"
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

	// Invalidations counts the keys that were given to Invalidate and InvalidateAll, with an
	// entry or not, and TagInvalidations the tags that were given to InvalidateTags.
	Invalidations, TagInvalidations uint64

	// BusReceived counts the keys, tags and Clears that have come from other processes, and
	// BusResets the times that the cache was emptied because it may have missed some.
	BusReceived, BusResets uint64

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

	// JournalFailures counts the times that the journal could not be written, and JournalSetAside the
	// changes that it has set aside. All the damage that it found when it was opened counts as one.
	JournalFailures, JournalSetAside uint64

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

	// PendingRemovals is how many outdated values are waiting for their store to come
	// back. This process does not serve them, but others may.
	PendingRemovals int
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

func (c *engine) tally() *stats.Tally {
	t := c.statsMask.Tally(&c.x.Stats)
	t[stats.DroppedEvents] = c.x.Hub.Dropped()
	member := c.member.Load().Status()
	t[stats.BusReceived], t[stats.BusResets] = member.Received, member.Resets
	journal := c.journal.Status()
	t[stats.JournalFailures], t[stats.JournalSetAside] = journal.Failures, journal.SetAside
	return t
}

func (c *engine) Stats() Stats {
	reset := c.statsReset.Load() // first, so that no count is below it
	t := c.tally()
	for i := 0; i < len(t) && reset != nil; i++ {
		t[i] -= reset[i]
	}
	return c.statsOf(t)
}

func (c *engine) statsOf(t *stats.Tally) Stats {
	s := Stats{
		Hits: t[stats.Hits], Misses: t[stats.Misses], Puts: t[stats.Puts],
		Removals: t[stats.Removals], Evictions: t[stats.Evictions], Expirations: t[stats.Expirations],
		Invalidations: t[stats.Invalidations], TagInvalidations: t[stats.TagInvalidations],
		BusReceived: t[stats.BusReceived], BusResets: t[stats.BusResets],
		JournalFailures: t[stats.JournalFailures], JournalSetAside: t[stats.JournalSetAside],
		Loads: t[stats.Loads], LoadFailures: t[stats.LoadFailures], Refreshes: t[stats.Refreshes], StaleHits: t[stats.StaleHits],
		StoreFailures: t[stats.StoreFailures], DecodeFailures: t[stats.DecodeFailures], DroppedEvents: t[stats.DroppedEvents],
		LoadTime:    time.Duration(t[stats.LoadTime]),
		LoadLatency: Histogram{Bounds: slices.Clone(stats.LatencyBounds[:]), Counts: slices.Clone(t[stats.Latency:stats.LoadFailures])},
		GetTime:     time.Duration(t[stats.GetTime]), PutTime: time.Duration(t[stats.PutTime]), RemoveTime: time.Duration(t[stats.RemoveTime]),
		QueuedEvents: c.x.Hub.Queued(),
	}
	s.PendingRemovals, _ = c.x.Stack.Removals()
	if c.x.Queue != nil {
		s.QueuedWrites = c.x.Queue.Len()
	}

	var furtherHits uint64
	for tier := range c.setup.Load().def.Tiers {
		s.TierHits = append(s.TierHits, t[stats.TierHits+stats.Counter(tier)])
		furtherHits += s.TierHits[tier]
	}
	if s.TierHits != nil {
		s.TierHits[0] = s.Hits - min(furtherHits, s.Hits)
	}
	return s
}

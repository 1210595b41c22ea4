package measure

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/larder-cache/larder/manager"
)

// A Reader gives the status of caches with counts that suit a time series
// labelled by cache and provider. They never fall, even if a cache is closed
// and bound again, and they start anew with another provider, so that no event is
// counted under two labels. It is safe for concurrent use.
type Reader struct {
	status func(context.Context) []manager.Status

	mu     sync.Mutex // held during status too, so that readings are taken in order
	series map[string]*series
}

type series struct {
	provider    string
	last, total manager.Stats

	// byPosition has the latest hits of each position that has had a tier, since a cache goes on
	// from those when it has such a tier again.
	byPosition []uint64
}

// NewReader returns a reader of status, which is a [manager.Manager.Status].
func NewReader(status func(context.Context) []manager.Status) *Reader {
	return &Reader{status: status}
}

// Read describes every cache.
func (r *Reader) Read(ctx context.Context) []manager.Status {
	r.mu.Lock()
	defer r.mu.Unlock()

	all := r.status(ctx)
	live := make(map[string]*series, len(all))
	for i := range all {
		s := &all[i]
		if !s.Bound {
			continue
		}
		known := r.series[s.Name]
		if known == nil {
			known = new(series)
		}
		known.followTiers(&s.Stats)
		if known.provider != s.Provider {
			known.provider, known.total = s.Provider, manager.Stats{}
		}
		known.advance(&s.Stats)
		live[s.Name] = known
	}
	r.series = live
	return all
}

// followTiers makes the last reading comparable with now. A cache gives its nearest tier the hits
// that its other tiers leave, so with more or fewer tiers it spreads its earlier hits anew.
func (s *series) followTiers(now *manager.Stats) {
	tiers := len(now.TierHits)
	if now.Hits < s.last.Hits { // it has been bound anew, even if some tier is ahead already
		s.last.TierHits, s.byPosition = nil, nil
	} else if tiers > 0 && tiers != len(s.last.TierHits) {
		was := make([]uint64, tiers)
		copy(was, s.byPosition)
		was[0] = s.last.Hits - min(Sum(was[1:]), s.last.Hits)
		s.last.TierHits = was
	}
	s.byPosition = slices.Concat(now.TierHits, s.byPosition[min(tiers, len(s.byPosition)):])
}

// advance takes a reading, and replaces its counts with the series' totals.
func (s *series) advance(now *manager.Stats) {
	last := s.last
	s.last = clone(now)

	// The nearest tier's hits are a difference of counts that are read at
	// different moments. They can dip, which is no reset.
	if len(now.TierHits) > 0 && len(last.TierHits) > 0 {
		now.TierHits[0] = max(now.TierHits[0], last.TierHits[0])
		s.last.TierHits[0] = now.TierHits[0]
	}

	accumulate(counts(now), counts(&last), counts(&s.total))
	accumulate(times(now), times(&last), times(&s.total))
	accumulate(each(now.TierHits), each(last.TierHits), each(s.total.TierHits))
	accumulate(each(now.LoadLatency.Counts), each(last.LoadLatency.Counts), each(s.total.LoadLatency.Counts))
	s.total = clone(now)
}

// accumulate sets each of now to its total plus what it has gained since last.
func accumulate[N uint64 | time.Duration](now, last, total []*N) {
	for i, n := range now {
		if i < len(last) {
			*n = Gain(*last[i], *n)
		}
		if i < len(total) {
			*n += *total[i]
		}
	}
}

// Gain returns how much a count has grown. One that has fallen was reset.
func Gain[N uint64 | time.Duration](was, now N) N {
	if now < was {
		return now
	}
	return now - was
}

func counts(s *manager.Stats) []*uint64 {
	return []*uint64{
		&s.Hits, &s.Misses, &s.Puts, &s.Removals, &s.Evictions, &s.Expirations, &s.Loads, &s.LoadFailures,
		&s.Refreshes, &s.StaleHits, &s.StoreFailures, &s.DecodeFailures, &s.DroppedEvents,
		&s.Invalidations, &s.TagInvalidations, &s.BusReceived, &s.BusResets, &s.JournalFailures, &s.JournalSetAside,
	}
}

func times(s *manager.Stats) []*time.Duration {
	return []*time.Duration{&s.LoadTime, &s.GetTime, &s.PutTime, &s.RemoveTime}
}

func each(counts []uint64) []*uint64 {
	pointers := make([]*uint64, len(counts))
	for i := range counts {
		pointers[i] = &counts[i]
	}
	return pointers
}

func clone(s *manager.Stats) manager.Stats {
	c := *s
	c.TierHits, c.LoadLatency.Counts = slices.Clone(s.TierHits), slices.Clone(s.LoadLatency.Counts)
	return c
}

package status

import (
	"slices"
	"sync"
	"time"

	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/observe/internal/measure"
)

// maxSamples is how many intervals are remembered.
const maxSamples = 120

// history is what each cache did in the last intervals.
type history struct {
	mu     sync.Mutex
	times  []time.Time // the ends of the intervals, after the start of the first
	tracks map[string]*track
}

// A track is the history of one cache. Its samples end with the last interval,
// and start with the first in which anything happened: an idle cache has none.
type track struct {
	last    sample // the counts at the end of the last interval
	samples []sample
}

type sample struct{ hits, misses, failures uint64 }

func sampleOf(s *manager.Stats) sample {
	return sample{s.Hits, s.Misses, s.LoadFailures + s.StoreFailures + s.DecodeFailures + s.DroppedEvents}
}

// record ends an interval. The first call only starts one.
func (h *history) record(now time.Time, caches []manager.Status) {
	h.mu.Lock()
	defer h.mu.Unlock()

	live := make(map[string]*track, len(caches))
	for i := range caches {
		s := &caches[i]
		if !s.Bound {
			continue
		}
		t := h.tracks[s.Name]
		if t == nil {
			t = new(track)
		}
		counts := sampleOf(&s.Stats)
		if h.times != nil {
			t.add(sample{
				measure.Gain(t.last.hits, counts.hits), measure.Gain(t.last.misses, counts.misses),
				measure.Gain(t.last.failures, counts.failures),
			})
		}
		t.last, live[s.Name] = counts, t
	}
	h.tracks, h.times = live, push(h.times, now, maxSamples+1)
}

func (t *track) add(s sample) {
	if t.samples == nil && s == (sample{}) {
		return
	}
	t.samples = push(t.samples, s, maxSamples)
	if first := slices.IndexFunc(t.samples, func(s sample) bool { return s != sample{} }); first >= 0 {
		t.samples = slices.Delete(t.samples, 0, first)
	} else {
		t.samples = nil
	}
}

// push appends item, and drops the oldest if there would be more than limit.
func push[T any](items []T, item T, limit int) []T {
	if len(items) == limit {
		items = slices.Delete(items, 0, 1)
	}
	return append(items, item)
}

// copyTo gives r the times, and each of its caches its samples.
func (h *history) copyTo(r *report) {
	h.mu.Lock()
	defer h.mu.Unlock()

	for _, t := range h.times {
		r.SampleTimes = append(r.SampleTimes, t.UnixMilli())
	}
	for i := range r.Caches {
		c := &r.Caches[i]
		if t := h.tracks[c.Name]; t != nil && t.samples != nil {
			n := len(t.samples)
			c.History = &historyReport{make([]uint64, n), make([]uint64, n), make([]uint64, n)}
			for j, s := range t.samples {
				c.History.Hits[j], c.History.Misses[j], c.History.Failures[j] = s.hits, s.misses, s.failures
			}
		}
	}
}

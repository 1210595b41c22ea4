package advice

import "math"

// settleEvery is after how many calls for sampled keys the cache's own counts are read.
const settleEvery = 256

// Credit is in rough nanoseconds of work.
const (
	fullCredit = 10e6 // which ends a rest

	lookupCost = 100 // of a sampled lookup
	missCost   = 200 // for each miniature that misses it

	lookupEarns = 0.25
	missEarns   = 20_000
	tendEarns   = 1e6
)

// A Curve is a number of lookups, and how many of them miss at each of the [Scales].
type Curve struct {
	Lookups float64
	Misses  [len(Scales)]float64

	// Sampled is how many of the lookups the sample can be expected to have had.
	Sampled float64

	// Excess is how many more misses the sampled keys have had in the store than in the miniature
	// of its size, scaled up. By chance a sample can fit where all the keys do not.
	Excess float64
}

// Add adds factor times other to c.
func (c *Curve) Add(other Curve, factor float64) {
	c.Lookups += factor * other.Lookups
	c.Sampled += factor * other.Sampled
	c.Excess += factor * other.Excess
	for i := range c.Misses {
		c.Misses[i] += factor * other.Misses[i]
	}
}

// A ledger turns the misses of the miniatures into estimates.
type ledger struct {
	// Since the last settling.
	simulated [len(Scales)]float64 // misses, scaled up to all keys
	observed  float64              // the same, in the store itself
	calls     int

	lookups, misses uint64 // the cache's counts at that time

	total  Curve
	recent window

	credit  float64
	resting bool
}

// countLocked counts a sampled lookup.
func (a *Advisor) countLocked(missed sizes, hit bool) {
	if a.resting {
		return
	}
	if a.credit -= lookupCost; !hit {
		a.observed += 1 / a.rate
	}
	for i := range a.simulated {
		if missed&(1<<i) != 0 {
			a.simulated[i] += 1 / a.rate
			a.credit -= missCost
		}
	}
}

// settleLocked adds the traffic since it was last called to the curves, and starts or ends a rest.
func (a *Advisor) settleLocked() {
	lookups, misses := a.settings.Counts()
	var c Curve
	if lookups > a.lookups && misses >= a.misses {
		c.Lookups = float64(lookups - a.lookups)
		c.Sampled, c.Excess = c.Lookups*a.rate, a.observed-a.simulated[actual]
		missed, usual := float64(misses-a.misses), a.recent.ratios()
		for i := range c.Misses {
			c.Misses[i] = missed + a.simulated[i] - a.simulated[actual]
			if a.resting {
				c.Misses[i] = missed + c.Lookups*(usual[i]-usual[actual])
			}
		}
		a.total.Add(c, 1)
		a.recent.add(c, float64(a.minis[actual].nodes)/a.rate, float64(a.minis[largest].nodes)/a.rate)
		a.credit += c.Lookups*lookupEarns + missed*missEarns
		a.simulated, a.observed = [len(Scales)]float64{}, 0
	}
	a.lookups, a.misses, a.calls = lookups, misses, 0

	if a.credit <= 0 && a.recent.enough || a.credit >= fullCredit {
		a.credit = min(max(a.credit, 0), fullCredit)
		a.restLocked(a.credit == 0)
	}
}

func (a *Advisor) restLocked(rest bool) {
	watched := a.sampled.Load()
	if a.resting = rest; rest {
		watched = 0
	}
	if a.watched.Load() != watched {
		a.watched.Store(watched)
	}
}

// Tend gives a the credit for a moment of real time, so that a cache with little traffic never
// rests. Call it a few times a second.
func (a *Advisor) Tend() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.credit += tendEarns
	a.settleLocked()
}

// Total returns the curve of all traffic so far, each part at the limit of its time. It ends a
// rest, for whoever acts on the curve needs the next one to be measured.
func (a *Advisor) Total() Curve {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.credit = fullCredit
	a.settleLocked()
	return a.total
}

// HitRatios returns the limit, and the hit ratio of recent traffic at each of the [Scales]. They
// never fall as the size grows. ok is false until a has seen enough.
func (a *Advisor) HitRatios() (limit int64, ratios [len(Scales)]float64, ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.settleLocked()
	for i, missed := range a.recent.ratios() {
		ratios[i] = min(max(1-missed, 0), 1)
	}
	for i := actual + 1; i <= largest; i++ {
		ratios[i] = max(ratios[i], ratios[i-1])
	}
	for i := actual - 1; i >= 0; i-- {
		ratios[i] = min(ratios[i], ratios[i+1])
	}
	return a.limit, ratios, a.recent.enough
}

const (
	// A window's stages each look back this many lookups for each entry that the store holds,
	// and at least minSpan.
	spanPerEntry = 6
	minSpan      = 10_000

	minLookups = 2000 // for any advice
)

// A window is recent traffic. It fades in two stages, since one would follow each lap of a loop,
// whose hits come in runs.
type window struct {
	fresh, faded Curve
	seen         float64 // lookups
	enough       bool
}

// add takes the latest traffic of a store that holds so many entries, and most at the largest size.
func (w *window) add(c Curve, entries, most float64) {
	w.seen += c.Lookups
	w.enough = w.enough || w.seen >= max(minLookups, 2*most)

	// A young window is short, so that the misses of a cold start are soon forgotten.
	span := min(max(spanPerEntry*entries, minSpan), w.seen/8)
	lost := -math.Expm1(-c.Lookups / span)
	w.fresh.Add(w.fresh, -lost)
	w.fresh.Add(c, lost/c.Lookups)
	w.faded.Add(w.faded, -lost)
	w.faded.Add(w.fresh, lost)
}

// ratios returns the share of the lookups that miss at each size.
func (w *window) ratios() (ratios [len(Scales)]float64) {
	for i := 0; i < len(ratios) && w.faded.Lookups > 0; i++ {
		ratios[i] = w.faded.Misses[i] / w.faded.Lookups
	}
	return ratios
}

package advice

import (
	"math"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/tags"
)

const (
	// maxBytes bounds the nodes of all miniatures. The rest of 1 MiB is for their races.
	maxBytes = 700 << 10

	// maxInvalidated is how many invalidated tags wait for a sweep.
	maxInvalidated = 512

	// sweepShare: a sweep visits this many nodes for each call since the last one.
	sweepShare = 32
)

// A sample is the miniatures, and what they have in common.
type sample struct {
	minis [len(Scales)]miniature
	rate  float64 // the share of all keys that is in it
	fills fills

	// A dead node is a miss at once, and gives up its room at the next sweep.
	due         int64             // no deadline is earlier
	invalidated map[uint32]uint64 // the serial of each tag's last invalidation since the sweep
	serial      uint64
	unswept     int // calls since the sweep
}

// sizes is a set of miniatures, a bit for each.
type sizes uint8

const allSizes sizes = 1<<len(Scales) - 1

// spread gives a sampled hash, whose top bits are zero, the mixed ones that a store needs.
// unspread undoes it: the factors are each other's inverse.
func spread(hash uint64) uint64   { return hash * 0x9e3779b97f4a7c15 }
func unspread(hash uint64) uint64 { return hash * 0xf1de83e19937733d }

// nowLocked reads the clock only if some node has a deadline.
func (a *Advisor) nowLocked() int64 {
	if a.due == clock.Never {
		return 0
	}
	return a.settings.Clock.Now()
}

func (s *sample) live(n *node, now int64) bool {
	if n.conditions != nil && len(s.invalidated) > 0 {
		for _, tag := range n.tags {
			if s.invalidated[tag] > n.serial {
				return false
			}
		}
	}
	return now < n.deadline
}

// lookUpLocked plays a lookup to the miniatures, and returns those that miss.
func (a *Advisor) lookUpLocked(hash uint64, hit bool) (missed sizes) {
	now := a.nowLocked()
	for i := range a.minis {
		switch n := a.minis[i].get(spread(hash)); {
		case n == nil:
		case !a.live(n, now):
			a.minis[i].remove(spread(hash))
		case a.settings.Idle > 0 && n.conditions != nil:
			n.deadline = min(n.end, clock.After(now, a.settings.Idle))
			continue
		default:
			continue
		}
		missed |= 1 << i
	}
	a.countLocked(missed, hit)
	return missed
}

func (a *Advisor) storeLocked(hash uint64, e Entry, in sizes) {
	now := a.settings.Clock.Now()
	deadline := clock.After(now, e.Life)
	var c *conditions
	if a.settings.Idle > 0 || e.Tags != "" {
		c = &conditions{end: deadline, serial: a.serial}
		for _, name := range e.Tags.All() {
			c.tags = append(c.tags, uint32(tags.Hash(name)))
		}
	}
	if a.settings.Idle > 0 {
		deadline = min(deadline, clock.After(now, a.settings.Idle))
	}
	a.due = min(a.due, deadline)
	for i := range a.minis {
		if in&(1<<i) != 0 {
			a.minis[i].set(spread(hash), e.Weight, deadline, c)
		}
	}
}

// tidyLocked ends a call. It does the upkeep that is due.
func (a *Advisor) tidyLocked() {
	var nodes, bytes int
	for i := range a.minis {
		nodes, bytes = nodes+a.minis[i].nodes, bytes+a.minis[i].bytes
	}
	if a.unswept++; a.unswept*sweepShare >= nodes {
		if a.unswept = 0; len(a.invalidated) > 0 || a.due <= a.nowLocked() {
			a.sweepLocked()
		}
	}
	switch {
	case bytes > maxBytes:
		a.setRateLocked(a.rate * 7 / 8)
	case bytes < maxBytes/4 && a.rate < 1 && a.minis[largest].full():
		// The limit has fallen, or the entries have grown.
		a.setRateLocked(min(2*a.rate, 1))
	}
	if a.calls++; a.calls >= settleEvery {
		a.settleLocked()
	}
}

// sweepLocked removes the dead nodes, as a cache's timers and its index of tags do.
func (a *Advisor) sweepLocked() {
	now, due := a.nowLocked(), clock.Never
	for i := range a.minis {
		a.minis[i].sift(func(n *node) bool {
			live := a.live(n, now)
			if live {
				due = min(due, n.deadline)
			}
			return live
		})
	}
	a.due = due
	clear(a.invalidated)
}

// setRateLocked makes that share of the keys the sample, and scales the miniatures to it.
func (a *Advisor) setRateLocked(rate float64) {
	last := uint64(math.MaxUint64)
	if rate < 1 {
		last = uint64(rate*(1<<63)) << 1
	}
	for i := range a.minis {
		if rate < a.rate {
			a.minis[i].sift(func(n *node) bool { return unspread(n.head.Hash) <= last })
		}
		a.minis[i].resize(Scales[i]*float64(a.limit), rate)
	}
	a.rate = rate
	a.sampled.Store(last)
	a.restLocked(a.resting)
}

// fills tells the write that follows a miss from an update.
type fills struct {
	// expected has the latest misses. One that loses its place makes a fill count as an update.
	expected [256]struct {
		hash   uint64
		missed sizes
	}

	unfilled int // misses since the last fill
}

// usual reports whether misses get filled. They do not in a cache of sessions, say, where a key
// that has been evicted stays away.
func (f *fills) usual() bool { return f.unfilled < 64 }

// expect notes a real miss, and which miniatures have missed too.
func (f *fills) expect(hash uint64, missed sizes) {
	e := &f.expected[uint8(hash)]
	e.hash, e.missed = hash, missed
	f.unfilled = min(f.unfilled+1, math.MaxInt16)
}

// take returns the miniatures that a write of the key is for.
func (f *fills) take(hash uint64) sizes {
	e := &f.expected[uint8(hash)]
	if e.hash != hash {
		return allSizes
	}
	e.hash, f.unfilled = 0, 0
	return e.missed
}

// cancel follows a removal, after which every miniature lacks the key.
func (f *fills) cancel(hash uint64) {
	if e := &f.expected[uint8(hash)]; e.hash == hash {
		e.missed = allSizes
	}
}

package advice

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/spi"
)

// Scales are the sizes that an advisor simulates, as multiples of the limit.
var Scales = [...]float64{0.25, 0.5, 1, 2, 4}

// Positions in Scales.
const (
	actual  = 2
	largest = len(Scales) - 1
)

// Settings are what an advisor knows of its cache.
type Settings struct {
	Clock *clock.Source

	// Idle, unless it is zero, is how long an entry lasts without a read.
	Idle time.Duration

	// Counts returns how many lookups the cache has had, and how many of them the store has
	// missed. An interval over which they fall is passed over.
	Counts func() (lookups, misses uint64)
}

// An Entry is what an advisor needs to know of a value.
type Entry struct {
	Weight int64
	Life   time.Duration // from its write, however often it is read
	Tags   tags.Set
}

// An Advisor follows the traffic of one store. It is safe for concurrent use. Keys are given as
// well-mixed hashes, and a call for one that is not in the sample returns at once. Remove,
// InvalidateTags and Clear can be called on nil.
type Advisor struct {
	// Every lookup reads one of these, and they seldom change. They are written under mu.
	sampled atomic.Uint64 // the highest hash in the sample
	watched atomic.Uint64 // the same, or zero during a rest
	_       [48]byte

	mu       sync.Mutex
	settings Settings
	limit    int64
	sample
	ledger
}

// New returns the advisor of a store whose limit is in that unit. It needs [Advisor.Configure]
// and [Advisor.Resize].
func New(unit spi.Unit) *Advisor {
	a := &Advisor{limit: 1}
	for i := range a.minis {
		a.minis[i].open(unit)
	}
	a.credit, a.due = fullCredit, clock.Never
	a.setRateLocked(1)
	return a
}

// Configure replaces the settings.
func (a *Advisor) Configure(s Settings) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.settings.Counts != nil {
		a.settleLocked()
	}
	a.settings = s
	a.lookups, a.misses = s.Counts()
}

// Resize tells a of the store's limit.
func (a *Advisor) Resize(limit int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.settleLocked()
	if change := float64(limit) / float64(a.limit); change < 0.7 || change > 1/0.7 {
		a.recent = window{} // which was about other sizes
	}
	a.limit = limit
	a.setRateLocked(a.rate)
}

// Samples reports whether a key is in the sample.
func (a *Advisor) Samples(hash uint64) bool { return hash <= a.sampled.Load() }

// Watches reports whether [Advisor.Hit] is worth calling.
func (a *Advisor) Watches(hash uint64) bool { return hash <= a.watched.Load() }

// Hit notes a lookup that has found e.
func (a *Advisor) Hit(hash uint64, e Entry) {
	if !a.Watches(hash) {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if missed := a.lookUpLocked(hash, true); missed != 0 && a.fills.usual() {
		a.storeLocked(hash, e, missed)
	}
	a.tidyLocked()
}

// Miss notes a lookup that has found nothing.
func (a *Advisor) Miss(hash uint64) {
	if !a.Samples(hash) {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.fills.expect(hash, a.lookUpLocked(hash, false))
	a.tidyLocked()
}

// Write notes that a key has been given a value, whether or not the store had room for it.
func (a *Advisor) Write(hash uint64, e Entry) {
	if !a.Samples(hash) {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.storeLocked(hash, e, a.fills.take(hash))
	a.tidyLocked()
}

// Remove notes that a key has been removed or invalidated, whether or not the store had it. It
// is not for an eviction or an expiry, which the miniatures have at times of their own.
func (a *Advisor) Remove(hash uint64) {
	if a == nil || !a.Samples(hash) {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.fills.cancel(hash)
	for i := range a.minis {
		a.minis[i].remove(spread(hash))
	}
}

// InvalidateTags is Remove for the keys that have any of the tags.
func (a *Advisor) InvalidateTags(names []string) {
	if a == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.invalidated == nil {
		a.invalidated = map[uint32]uint64{}
	}
	a.serial++
	for _, name := range names {
		if a.invalidated[uint32(tags.Hash(name))] = a.serial; len(a.invalidated) >= maxInvalidated {
			a.sweepLocked()
		}
	}
}

// Clear is Remove for every key.
func (a *Advisor) Clear() {
	if a == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for i := range a.minis {
		a.minis[i].clear()
	}
	clear(a.fills.expected[:])
}

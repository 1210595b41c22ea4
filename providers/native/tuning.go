package native

import (
	"sync/atomic"

	"github.com/larder-cache/larder/internal/eviction"
	"github.com/larder-cache/larder/spi"
)

// A race samples one key in sampleRate, but its shadows hold between minSample
// and maxSample keys: fewer mislead, and more add nothing.
const (
	sampleRate = 32
	minSample  = 256
	maxSample  = 1024
)

// tuning is what the first shard finds out on behalf of all. Hashes are uniform,
// so what it sees is true of the others.
type tuning struct {
	time   atomic.Uint32          // an eviction.Time
	plan   atomic.Uint32          // an eviction.Plan
	sample atomic.Pointer[sample] // nil while there is no race
}

// A sample is the keys that a race follows. They are all in the first shard.
type sample struct {
	last uint64 // the highest hash
	hits *eviction.Feed
	_    [48]byte // readers do not share this line with anything that changes
}

func (t *tuning) now() eviction.Time { return eviction.Time(t.time.Load()) }

// use counts a hit on an entry that is not settled.
func (t *tuning) use(e *spi.Entry) {
	state := stateOf(e) // before the time, so that it is not from the future
	now := t.now()
	used := state.Used(now)
	if sample := t.sample.Load(); sample != nil && e.Hash <= sample.last && !isPinned(e) {
		sample.hits.Offer(uint32(e.Hash))
		if state.Before(now) {
			used = used.Watched()
		}
	}
	e.State.CompareAndSwap(uint32(state), uint32(used))
}

// A pacer is the first shard's part in tuning.
type pacer struct {
	race     *eviction.Race // nil until something is evicted
	sampled  int            // evictable entries in the race's sample
	progress float64        // towards the next tick
}

// paceLocked counts an insertion into the first shard, and reports whether the
// key is in the sample.
func (sh *shard) paceLocked(hash uint64) (sampled bool) {
	t, p := &sh.store.tuning, &sh.pacer
	now := t.now()
	if p.race != nil {
		sample := t.sample.Load()
		sample.hits.Drain(func(key uint32) { p.race.Use(key, now) })
		if sampled = hash <= sample.last; sampled {
			p.sampled++
			p.race.Miss(uint32(hash), now)
		}
	}

	p.progress += eviction.TicksPerTurn
	if capacity := sh.capacityLocked(); p.progress >= capacity {
		p.progress = min(p.progress-capacity, eviction.TicksPerTurn)
		t.time.Store(uint32(now.Next()))
		if p.race != nil {
			sh.judgeLocked()
		}
	}
	return sampled
}

// capacityLocked estimates how many evictable entries the shard has when the store
// is full.
func (sh *shard) capacityLocked() float64 {
	b := &sh.store.budget
	return float64(sh.evictableLocked()+1) * float64(b.ceiling()) / float64(max(b.total.Load(), 1))
}

// sampleSizeLocked returns how many of the shard's entries a race should follow.
func (sh *shard) sampleSizeLocked() int {
	n := sh.evictableLocked()
	return min(n, int(min(max(int64(n)<<sh.depth/sampleRate, minSample), maxSample)))
}

func (sh *shard) startRaceLocked() {
	t, size := &sh.store.tuning, sh.sampleSizeLocked()
	sample := &sample{last: sh.last(), hits: eviction.NewFeed(size)}
	if n := sh.evictableLocked(); size < n {
		sample.last = sample.last / uint64(n) * uint64(size)
	}
	p := &sh.pacer
	p.sampled = 0
	for e := range sh.table.All() {
		if e.Hash <= sample.last && !isPinned(e) {
			p.sampled++
		}
	}
	p.race = eviction.NewRace(p.sampled, eviction.Plan(t.plan.Load()))
	for item := range sh.queues.All() {
		if e, _ := sh.resolveLocked(item); e != nil && e.Hash <= sample.last {
			p.race.Seed(uint32(e.Hash), stateOf(e))
		}
	}
	t.sample.Store(sample)
}

// judgeLocked follows the race's leader, and keeps its shadows to scale.
func (sh *shard) judgeLocked() {
	t, race := &sh.store.tuning, sh.pacer.race
	if plan := uint32(race.Tick()); plan != t.plan.Load() {
		t.plan.Store(plan)
	}
	share := float64(t.sample.Load().last) / float64(sh.last())
	size, want := int(share*float64(sh.evictableLocked()+1)+0.5), sh.sampleSizeLocked()
	if size > 2*want+2 || size < want/2 {
		sh.stopRaceLocked() // the next eviction draws a new sample
		return
	}
	// The shadows get the room that their keys have in the cache, not their fair
	// share: by chance a sample can fit its share where the workload does not fit.
	race.SetCapacity(sh.pacer.sampled)
}

// countSampledLocked notes a change in the number of evictable entries with that
// hash, other than by an insertion.
func (sh *shard) countSampledLocked(hash uint64, change int) {
	if sh.pacer.race != nil && hash <= sh.store.tuning.sample.Load().last {
		sh.pacer.sampled += change
	}
}

func (sh *shard) stopRaceLocked() {
	if sh.pacer.race != nil {
		sh.pacer.race = nil
		sh.store.tuning.sample.Store(nil)
	}
}

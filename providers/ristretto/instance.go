package ristretto

import (
	"context"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/dgraph-io/ristretto/v2"

	"github.com/larder-cache/larder/internal/gate"
	"github.com/larder-cache/larder/spi"
)

const (
	// An instance has counters for minEntries entries at first, or for a hint
	// of at most maxHint. At twice as many entries it gives way to one with
	// growth times the counters.
	minEntries = 1 << 10
	maxHint    = 1 << 22
	growth     = 4

	// Ristretto's advice. Its worker panics if there is just one counter.
	countersPerEntry = 10
	minCounters      = 128
	readBatch        = 64

	// probeKey is where shed starts to look for a hash that is not in use.
	probeKey = 0x9e3779b97f4a7c15
)

// An instance is one ristretto cache. Only the holder of the store's write
// lock changes it, and leaves nothing in its queue that could add or evict an
// entry. Its contents therefore never change behind that holder's back.
type instance struct {
	*ristretto.Cache[uint64, *spi.Entry]

	// readers keeps Get from Close, which closes a channel that Get sends on.
	readers *gate.Gate

	entries int64 // how many the counters were sized for
	muted   atomic.Bool
}

func (s *store) newInstance(entries int64) (*instance, error) {
	in := &instance{readers: gate.New(), entries: entries}
	maxCost, counters := s.cfg.Limit, max(minCounters, countersPerEntry*min(entries, s.cfg.Limit))
	if maxCost == 0 {
		maxCost = math.MaxInt64
	}
	if entries >= s.cfg.Limit {
		in.entries = math.MaxInt64 // it will never need more
	}
	// Ristretto also calls back for Clear and Close, and with no value for a
	// victim that it has chosen twice.
	dropped := func(item *ristretto.Item[*spi.Entry]) {
		if item.Value != nil && !in.muted.Load() {
			s.evicted(item.Value)
		}
	}
	var err error
	in.Cache, err = ristretto.NewCache(&ristretto.Config[uint64, *spi.Entry]{
		NumCounters:        counters,
		MaxCost:            maxCost,
		BufferItems:        readBatch,
		IgnoreInternalCost: true,
		KeyToHash:          func(hash uint64) (uint64, uint64) { return hash, 0 },
		OnEvict:            dropped,
		OnReject:           dropped,

		// No entry has a TTL, so the sweep has no reason to wake the worker.
		TtlTickerDurationInSec: 365 * 24 * 60 * 60,
	})
	if err != nil {
		return nil, fmt.Errorf("ristretto: %w", err)
	}
	return in, nil
}

// peek is Get, except that a miss does not count as a use of the key.
func (in *instance) peek(hash uint64) *spi.Entry {
	if !in.has(hash) {
		return nil
	}
	e, _ := in.Get(hash)
	return e
}

func (in *instance) has(hash uint64) bool {
	_, ok := in.GetTTL(hash)
	return ok
}

// queue offers a new key, which ristretto refuses while its queue is full.
func (in *instance) queue(hash uint64, e *spi.Entry, cost int64) {
	for !in.Set(hash, e, cost) {
		in.Wait()
	}
}

// reweigh replaces an entry with one of another cost. An update that finds the
// queue full loses its cost without saying so.
func (in *instance) reweigh(e *spi.Entry, cost int64) {
	in.Wait()
	in.Set(e.Hash, e, cost)
	in.Wait()
}

// shed asks ristretto to evict down to its limit, which it does only to admit
// a new key. The key offered is a probe with no value and no cost. Ristretto
// stops at a victim that is more popular than the probe, so shed can fail.
func (in *instance) shed() (done bool) {
	probe := uint64(probeKey)
	for in.has(probe) {
		probe++
	}
	in.queue(probe, nil, 0)
	in.Wait()
	in.Del(probe)
	if in.RemainingCost() >= 0 {
		return true
	}
	for range 2 * readBatch { // so that the next probe is popular enough
		in.Get(probe)
	}
	return false
}

// other returns an arbitrary entry that is not e, or nil.
func (in *instance) other(e *spi.Entry) (found *spi.Entry) {
	in.IterValues(func(candidate *spi.Entry) (stop bool) {
		if candidate != e {
			found = candidate
		}
		return found != nil
	})
	return found
}

// appendTo appends every entry. IterValues holds a lock, so no other code runs
// inside it.
func (in *instance) appendTo(all []*spi.Entry) []*spi.Entry {
	in.IterValues(func(e *spi.Entry) (stop bool) {
		if e != nil {
			all = append(all, e)
		}
		return false
	})
	return all
}

// retire waits for the readers to leave, and stops ristretto's goroutines.
func (in *instance) retire() {
	_ = in.readers.Close(context.Background()) // fails only when its context ends
	in.muted.Store(true)
	in.Close()
}

package eviction

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
)

func keyOf(n int) uint32 { return uint32(uint64(n+1) * 0x9e3779b97f4a7c15 >> 32) }

func auditRace(t *testing.T, r *Race) {
	t.Helper()
	holders := make([]uint8, len(r.records))
	for i := range r.shadows {
		if n := r.shadows[i].queues.Len(); n > r.capacity {
			t.Fatalf("shadow %d holds %d keys, over %d", i, n, r.capacity)
		}
		for item := range r.shadows[i].queues.All() {
			holders[item] += 1 << i
		}
	}
	free, indexed := 0, 0
	for item, rec := range r.records {
		switch {
		case rec.holders != holders[item]:
			t.Fatalf("record %d names holders %b, and is held by %b", item, rec.holders, holders[item])
		case rec.holders == 0:
			free++
		case !rec.deleted && r.index[rec.key] == uint32(item):
			indexed++
		}
	}
	if free != len(r.free) || indexed != len(r.index) || len(r.records) > len(plans)*r.capacity+1 {
		t.Fatalf("%d records; %d free of %d listed; %d indexed of %d", len(r.records), free, len(r.free), indexed, len(r.index))
	}
}

func TestRaceFollowsTheWorkload(t *testing.T) {
	const capacity = 256
	rng, r, now := rand.New(rand.NewPCG(1, 2)), NewRace(capacity, 0), Time(0)
	play := func(key func(i int) int) (leader Plan) {
		for i := range 60 * capacity {
			r.Use(keyOf(key(i)), now)
			if i%(2*capacity/TicksPerTurn) == 0 {
				leader, now = r.Tick(), now.Next()
			}
		}
		auditRace(t, r)
		return leader
	}
	if p := play(func(i int) int { return 1000 + i/4 - rng.IntN(capacity*3/4) }); plans[p].rule != always && plans[p].window < 64 {
		t.Errorf("recency alone is led by %+v", plans[p])
	}
	if p := play(func(i int) int { return i % (capacity * 3 / 2) }); plans[p].rule == always || plans[p].window > 4 {
		t.Errorf("a loop is led by %+v", plans[p])
	}
}

func TestLeaderAnswersForTheCachesMisses(t *testing.T) {
	for _, cacheMisses := range []bool{false, true} {
		r := NewRace(10, recent)
		for i := range 100 { // every shadow holds all five keys
			if cacheMisses {
				r.Miss(keyOf(i%5), 0)
			} else {
				r.Use(keyOf(i%5), 0)
			}
		}
		for range settling - 1 {
			if r.Tick() != recent {
				t.Fatal("the leader had no time to settle")
			}
		}
		if changed := r.Tick() != recent; changed != cacheMisses {
			t.Errorf("the cache misses: %t; the leader changed: %t", cacheMisses, changed)
		}
	}
}

func TestRaceUnderDeletes(t *testing.T) {
	rng, r := rand.New(rand.NewPCG(1, 2)), NewRace(20, 0)
	for n := range 20 {
		r.Seed(keyOf(n%15), Fresh(0))
	}
	r.Use(keyOf(0), 0)
	r.Delete(keyOf(1), 0)
	r.Use(keyOf(1), 0)
	for i := range r.shadows {
		if misses := r.shadows[i].misses; misses != 1 {
			t.Errorf("shadow %d has %v misses, want only that of the deleted key", i, misses)
		}
	}
	for i := range 5000 {
		if key, now := keyOf(rng.IntN(60)), Time(i/8)&timeMask; rng.IntN(3) == 0 {
			r.Delete(key, now)
		} else {
			r.Use(key, now)
		}
		auditRace(t, r)
	}
}

func TestFeedKeepsOrderAndDropsTheExcess(t *testing.T) {
	f := NewFeed(8)
	for range 3 {
		var got, want []uint32
		for key := uint32(1); key <= 40; key++ {
			f.Offer(key)
			want = append(want, key)
		}
		f.Drain(func(key uint32) { got = append(got, key) })
		if !slices.Equal(got, want[:16]) {
			t.Errorf("drained %v", got)
		}
	}
}

func TestFeedRepeatsNothingUnderContention(t *testing.T) {
	const writers, each = 4, 5000
	f, seen := NewFeed(8), map[uint32]bool{}
	var wg sync.WaitGroup
	var mu sync.Mutex
	for w := range uint32(writers) {
		wg.Go(func() {
			for i := range uint32(each) {
				f.Offer(w*each + i + 1)
				if i%8 == 0 && mu.TryLock() {
					f.Drain(func(key uint32) {
						if seen[key] || key > writers*each {
							t.Errorf("key %d is repeated or invented", key)
						}
						seen[key] = true
					})
					mu.Unlock()
				}
			}
		})
	}
	wg.Wait()
	if len(seen) == 0 {
		t.Error("nothing came through")
	}
}

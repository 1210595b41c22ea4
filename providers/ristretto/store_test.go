package ristretto

import (
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dgraph-io/ristretto/v2"

	"github.com/larder-cache/larder/spi"
)

// queueSlots is the length of ristretto's write queue.
const queueSlots = 32 << 10

func TestAgainstModel(t *testing.T) {
	for _, limit := range []int64{0, 1, 10, 300} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			h, rng := open(t, limit), rand.New(rand.NewPCG(7, uint64(limit)))
			model, total := map[uint64]*spi.Entry{}, int64(0)
			drop := func(e *spi.Entry) {
				if e != nil {
					total -= weightOf(e)
					delete(model, e.Hash)
				}
			}
			for step := range 8000 {
				key := rng.IntN(1 + rng.IntN(200))
				want := model[hashOf(key)]
				var got *spi.Entry
				switch op := rng.IntN(1000); {
				case op < 450:
					var e *spi.Entry
					e, got = h.set(key, rng.Int64N(min(max(limit, 1), 9)+1))
					drop(want)
					model[e.Hash], total = e, total+weightOf(e)
				case op < 550:
					got = h.remove(key)
					drop(want)
				case op < 999:
					got = h.get(key)
				default:
					h.clear()
					clear(model)
					got, total = want, 0
				}
				if got != want {
					t.Fatalf("step %d: got entry %p, want %p", step, got, want)
				}
				hadRoom := limit == 0 || total <= limit
				for _, e := range h.takeVictims() {
					if hadRoom || weightOf(e) == 0 {
						t.Fatalf("step %d: evicted an entry of weight %d at a total of %d", step, weightOf(e), total)
					}
					drop(e)
				}
				if limit > 0 && total > limit {
					t.Fatalf("step %d: the total is %d", step, total)
				}
				if step%100 == 0 {
					h.audit()
				}
			}
		})
	}
}

// Each goroutine writes its own keys while the others' writes evict them.
func TestEntriesLeaveOnceUnderContention(t *testing.T) {
	h := open(t, 40)
	var wg sync.WaitGroup
	for g := range 6 {
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(3, uint64(g)))
			var last [16]*spi.Entry
			for range 3000 {
				i := rng.IntN(len(last))
				key, want := g*len(last)+i, last[i]
				var got *spi.Entry
				switch rng.IntN(4) {
				case 0:
					got, last[i] = h.remove(key), nil
				case 1:
					if got = h.get(key); got == nil {
						continue // its eviction may not be reported yet
					}
				default:
					last[i], got = h.set(key, rng.Int64N(5))
				}
				h.mu.Lock()
				unexplained := got == nil && h.inside[want]
				h.mu.Unlock()
				if unexplained || got != nil && got != want {
					t.Errorf("got entry %p, want %p or an earlier report of its eviction", got, want)
					return
				}
			}
		})
	}
	wg.Wait()
	h.audit()
}

func TestWritesAreVisibleAndInOrder(t *testing.T) {
	h := open(t, 0)
	for key := range 2000 {
		h.set(key, 1)
		h.set(key, 1)
		h.remove(key)
		if e, _ := h.set(key, 1); h.get(key) != e {
			t.Fatalf("key %d does not read back", key)
		}
	}
	h.current.Load().Wait() // a delete that is still queued would strike now
	h.audit()
}

// Ristretto drops a new key, and the new cost of an update, at a full queue.
func TestFullQueueLosesNothing(t *testing.T) {
	for _, key := range []int{0, 1} {
		synctest.Test(t, func(t *testing.T) {
			h := open(t, 10)
			h.set(0, 1)

			// Hold the worker inside the callback for a key that it refuses.
			release, report := make(chan struct{}), h.cfg.OnEvictEntry
			blocker := &spi.Entry{}
			h.cfg.OnEvictEntry = func(e *spi.Entry) {
				if e != blocker {
					report(e)
				}
				<-release
			}
			h.count.Add(1)
			h.current.Load().Set(hashOf(99), blocker, 11)
			synctest.Wait()
			for range queueSlots + 10 {
				h.set(0, 1)
			}

			var wg sync.WaitGroup
			wg.Go(func() { h.set(key, 5) })
			synctest.Wait()
			close(release)
			wg.Wait()
			if weight := h.audit(); weight != int64(5+key) {
				t.Errorf("the entries weigh %d", weight)
			}
		})
	}
}

// warm makes keys popular. Ristretto drops reads while its counting lags.
func warm(h *harness, keys int) {
	for range 15 * readBatch {
		for key := range keys {
			h.get(key)
		}
		synctest.Wait()
	}
}

// raceDetector reports whether sync.Pool drops items at random. Ristretto then
// counts almost no reads, so no key becomes popular.
func raceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func TestRefusedEntryIsReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := open(t, 10)
		for key := range 10 {
			h.set(key, 1)
		}
		warm(h, 10)
		refused := 0
		for key := 10; key < 30; key++ {
			e, _ := h.set(key, 1)
			victims := h.takeVictims()
			if len(victims) != 1 {
				t.Fatalf("%d evictions for one new key", len(victims))
			}
			if victims[0] == e {
				refused++
			}
		}
		if refused == 0 && !raceDetector() {
			t.Error("no cold key was refused")
		}
		e, _ := h.set(30, 11)
		if victims := h.takeVictims(); len(victims) != 1 || victims[0] != e {
			t.Error("an entry over the limit was not refused")
		}
		h.audit()
	})
}

func TestGrowingOverwriteEvicts(t *testing.T) {
	for _, popular := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			h := open(t, 100)
			for key := range 100 {
				h.set(key, 1)
			}
			if len(h.victims) != 0 {
				t.Fatal("entries cost more than their weight")
			}
			if popular {
				warm(h, 100)
			}
			for key := range 100 {
				h.set(key, 1+int64(key))
				h.audit()
			}
		})
	}
}

func TestProbeDisturbsNoEntry(t *testing.T) {
	h := open(t, 10)
	w := &weighed{weight: 1}
	w.Hash = probeKey
	h.inside[&w.Entry] = true
	h.Set(&w.Entry)
	h.set(1, 1)
	h.set(1, 10)
	h.audit()
}

func TestHugeWeights(t *testing.T) {
	for _, limit := range []int64{0, math.MaxInt64} {
		h := open(t, limit)
		for key := range 5 {
			h.set(key, math.MaxInt64/2)
		}
		if want := map[int64]int{0: 5, math.MaxInt64: 2}[limit]; len(h.inside) != want {
			t.Errorf("limit %d holds %d entries, want %d", limit, len(h.inside), want)
		}
	}
}

func TestClearAndCloseReportNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // it fails if a goroutine outlives Close
		h := open(t, 100)
		fill := func() {
			for key := range 60 {
				h.set(key, int64(key%2))
				h.remove(key - 30)
			}
		}
		fill()
		time.Sleep(24 * time.Hour) // nothing expires by itself
		h.audit()
		h.clear()
		h.audit()
		fill()
		for range 2 {
			if err := h.Close(); err != nil {
				t.Error(err)
			}
		}
		if len(h.victims) != 0 || h.get(58) != nil || h.get(59) != nil {
			t.Errorf("%d evictions, or an entry outlived Close", len(h.victims))
		}
	})
}

// reading calls read on a few goroutines until change has returned.
func reading(read, change func()) {
	var stop atomic.Bool
	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() {
			for !stop.Load() {
				for range readBatch {
					read()
				}
				runtime.Gosched()
			}
		})
	}
	runtime.Gosched()
	change()
	stop.Store(true)
	wg.Wait()
}

func TestGetRacesClearAndClose(t *testing.T) {
	for range 100 {
		h := open(t, 10)
		e, _ := h.set(1, 1)
		reading(func() {
			if got := h.get(1); got != nil && got != e {
				t.Error("Get returned another entry")
			}
		}, func() {
			h.clear()
			_ = h.Close()
		})
	}
}

// The key is pinned, unpinned and reweighed while the store changes instance.
func TestPresentKeyIsNeverMissed(t *testing.T) {
	h := open(t, 1<<40)
	first := h.Unwrap()
	h.set(0, 1)
	reading(func() {
		if h.get(0) == nil {
			t.Error("Get missed the key")
		}
	}, func() {
		for key := 1; key < 3*minEntries; key++ {
			h.set(0, int64(key%3))
			h.set(key, 1)
		}
	})
	if h.Unwrap() == first || len(h.victims) != 0 {
		t.Errorf("the counters did not grow, or %d entries were evicted", len(h.victims))
	}
	h.audit()
}

func TestRangeSeesEntriesThatChangeSides(t *testing.T) {
	h := open(t, 1000)
	for key := range 20 {
		h.set(key, 1)
	}
	seen := map[uint64]bool{}
	for e := range h.Range {
		seen[e.Hash] = true
		for key := range 20 {
			h.set(key, int64(len(seen)+key)%2)
		}
	}
	if len(seen) != 20 {
		t.Errorf("Range saw %d of 20 keys", len(seen))
	}
}

func TestMemoryDoesNotFollowTheLimit(t *testing.T) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	open(t, math.MaxInt64)
	runtime.ReadMemStats(&after)
	if n := after.TotalAlloc - before.TotalAlloc; n > 512<<10 {
		t.Errorf("an empty store takes %d bytes", n)
	}
}

func TestEntriesAreInRistretto(t *testing.T) {
	h := open(t, 10)
	e, _ := h.set(1, 1)
	if got, _ := h.Unwrap().(*ristretto.Cache[uint64, *spi.Entry]).Get(e.Hash); got != e {
		t.Errorf("ristretto holds %p, want %p", got, e)
	}
}

func TestNegativeLimit(t *testing.T) {
	if _, err := (Provider{}).Open(t.Context(), spi.Config{Limit: -1}); err == nil {
		t.Error("Open accepted it")
	}
}

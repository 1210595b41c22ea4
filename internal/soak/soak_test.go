package soak

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/redistest"
)

var (
	duration = flag.Duration("duration", 3*time.Second, "how long TestSoak runs")
	seed     = flag.Uint64("seed", 1, "the seed of TestSoak's choices")
	patience = flag.Duration("patience", 45*time.Second, "how long one step of TestSoak may take before it counts as hung")
)

const (
	heapSamples   = 40
	heapSlack     = 4 << 20
	maxViolations = 10

	// leastSteps keeps a slow machine from passing with next to nothing done.
	leastWorkerSteps, leastOperatorSteps = 300, 10
)

func TestSoak(t *testing.T) {
	r := &run{t: t, redis: redistest.Start(t).Addr, counts: map[string]int{}}
	before := goleak.IgnoreCurrent()

	// A steady cache is never closed, so that whatever it leaks adds up.
	subjects := []*subject{
		r.newSubject("native", config.WriteOff, "native"),
		r.newSubject("ristretto", config.WriteBehind, "ristretto"),
		r.newSubject("bigcache", config.WriteThrough, "bigcache"),
		r.newSubject("tiers", config.WriteThrough, "native+bigcache"),
		r.newSubject("redis", config.WriteThrough, "native+redis"),
		r.newSubject("roaming-aside", config.WriteOff, layouts...),
		r.newSubject("roaming-through", config.WriteThrough, layouts...),
		r.newSubject("roaming-behind", config.WriteBehind, layouts...),
	}
	for _, s := range subjects {
		o := &operator{subject: s, rng: r.newRand()}
		if err := o.openManager(); err != nil {
			t.Fatal(err)
		}
		var workers sync.WaitGroup
		for id := range workersEach {
			w := &worker{subject: s, id: id, rng: r.newRand()}
			workers.Add(1)
			r.repeat(leastWorkerSteps, w.step, workers.Done)
		}
		r.repeat(leastOperatorSteps, o.step, func() {
			workers.Wait()
			o.finish()
		})
	}

	heap := r.watch()
	for _, name := range slices.Sorted(maps.Keys(r.counts)) {
		t.Logf("%9d %s", r.counts[name], name)
	}
	if t.Failed() {
		return
	}
	for _, name := range []string{"value checked", "event", "load", "write", "reload", "fault: error", "fault: stall", "fault: panic", "fault: exit"} {
		if r.counts[name] == 0 {
			t.Errorf("the run had no %q", name)
		}
	}
	early, late, level := levelsOff(heap)
	t.Logf("live heap: %d KiB in the second quarter, %d KiB in the last", early>>10, late>>10)
	if !level {
		t.Errorf("the heap does not level off; its samples in bytes: %v", heap)
	}
	goleak.VerifyNone(t, before)
}

// A run is what the goroutines of the soak share.
type run struct {
	t     *testing.T
	redis string

	streams    atomic.Uint64
	violations atomic.Int64
	over       atomic.Bool
	loops      sync.WaitGroup
	pulses     []*atomic.Pointer[time.Time] // when each loop began its step, or nil

	mu     sync.Mutex
	counts map[string]int
}

func (r *run) newRand() *rand.Rand { return rand.New(rand.NewPCG(*seed, r.streams.Add(1))) }

func (r *run) count(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.counts[name]++
}

func (r *run) errorf(format string, args ...any) {
	if r.violations.Add(1) <= maxViolations {
		r.t.Errorf("seed %d: %s", *seed, fmt.Sprintf(format, args...))
	}
}

// repeat calls step until the run is over, and then last.
func (r *run) repeat(least int, step, last func()) {
	pulse := new(atomic.Pointer[time.Time])
	r.pulses = append(r.pulses, pulse)
	r.loops.Go(func() {
		defer pulse.Store(nil)
		for n := 0; (n < least || !r.over.Load()) && r.violations.Load() < maxViolations; n++ {
			pulse.Store(new(time.Now()))
			step()
		}
		pulse.Store(new(time.Now()))
		last()
	})
}

// watch ends the run on time, waits for its loops, and returns samples of the
// live heap. It fails the test if a step hangs.
func (r *run) watch() (heap []uint64) {
	ended, end := context.WithCancel(context.Background())
	defer end()
	go func() {
		r.loops.Wait()
		end()
	}()

	ticker := time.NewTicker(max(*duration/heapSamples, time.Millisecond))
	defer ticker.Stop()
	for start := time.Now(); ; {
		select {
		case <-ended.Done():
			return heap
		case <-ticker.C:
		}
		if time.Since(start) < *duration || len(heap) < 8 {
			heap = append(heap, liveHeap())
		} else {
			r.over.Store(true)
		}
		for _, pulse := range r.pulses {
			if began := pulse.Load(); began != nil && time.Since(*began) > *patience {
				r.violations.Add(maxViolations) // which stops the other loops
				var dump strings.Builder
				_ = pprof.Lookup("goroutine").WriteTo(&dump, 2) // a Builder does not fail
				r.t.Fatalf("seed %d: a step has taken more than %v\n\n%s", *seed, *patience, &dump)
			}
		}
	}
}

func liveHeap() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc
}

// levelsOff compares the medians of the second and the last quarter. The first
// is for the caches to fill.
func levelsOff(samples []uint64) (early, late uint64, level bool) {
	median := func(quarter int) uint64 {
		part := samples[quarter*len(samples)/4 : (quarter+1)*len(samples)/4]
		return slices.Sorted(slices.Values(part))[len(part)/2]
	}
	early, late = median(1), median(3)
	return early, late, late <= early+early/4+heapSlack
}

func TestLevelsOffTellsGrowthFromNoise(t *testing.T) {
	var growing, noisy []uint64
	for i := range uint64(heapSamples) {
		growing = append(growing, (20+i)<<20)
		noisy = append(noisy, (min(4*i, 20)+i%4*5)<<20)
	}
	if _, _, level := levelsOff(growing); level {
		t.Error("steady growth passed")
	}
	if _, _, level := levelsOff(noisy); !level {
		t.Error("a heap that fills and then wavers failed")
	}
}

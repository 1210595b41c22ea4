package main

import (
	"fmt"
	"runtime"
	"sync"
	"time"
)

const latencyNote = " Calls follow each other without a pause, so a stall counts once: read the longest too. Each time includes one reading of the clock."

var latencyColumns = []string{"p99.9 µs", "p50 µs", "p99 µs", "p99.99 µs", "Longest µs"}

// timeCalls has each worker make calls until one returns false, and returns
// the figures of latencyColumns.
func timeCalls(s *session, call func(worker, i int, elapsed time.Duration) bool) []float64 {
	histograms := make([]histogram, workers)
	var wg sync.WaitGroup
	s.timed(func() {
		for w := range histograms {
			wg.Go(func() {
				start := time.Now()
				for i, last := 0, time.Duration(0); call(w, i, last); i++ {
					now := time.Since(start)
					histograms[w].add(now - last)
					last = now
				}
			})
		}
		wg.Wait()
	})
	var all histogram
	for w := range histograms {
		all.merge(&histograms[w])
	}
	return []float64{all.micros(0.999), all.micros(0.5), all.micros(0.99), all.micros(0.9999), all.micros(1)}
}

func latencySuite(s *session) error {
	if err := growthLatency(s); err != nil {
		return err
	}
	return expiryLatency(s)
}

func growthLatency(s *session) error {
	keys := makeKeys[string](s.scaled(1_000_000))
	var entrants []entrant
	// Bigcache allocates for all its entries at the start.
	for _, l := range without(libraries[string, string](s.peers), "bigcache") {
		entrants = append(entrants, l.entrant(usual(len(keys)), func(c *cache[string, string]) []float64 {
			figures := timeCalls(s, func(worker, i int, _ time.Duration) bool {
				at := i/2*workers + worker
				switch {
				case at >= len(keys):
					return false
				case i%2 == 0:
					c.put(keys[at], text)
				default:
					c.get(keys[at/2])
				}
				return true
			})
			c.settle()
			return append(figures, float64(c.size()))
		}))
	}
	return s.compare(table{
		Name: "growth", Title: "Latency while the table grows",
		Note:    fmt.Sprintf("%d goroutines fill an empty cache with %d entries, and read an earlier key after each put.", workers, len(keys)) + latencyNote,
		Columns: append(latencyColumns[:5:5], "Entries held"),
	}, min(s.rounds, slowRounds), entrants)
}

func expiryLatency(s *session) error {
	keys := makeKeys[string](s.scaled(500_000))
	doomed, live := keys[len(keys)/50:], keys[:len(keys)/50]
	sequences := zipfSequences(live, len(keys), workers)

	// The lifetime outlasts the filling. The window outlasts the one-second
	// ticks of otter's and theine's timer wheels.
	lifetime, window := time.Duration(s.scale*float64(time.Second))+1, time.Duration(s.scale*float64(3*time.Second))+time.Millisecond
	var entrants []entrant
	// The others discard expired entries after the window, or never.
	for _, l := range without(libraries[string, string](s.peers), "ristretto", "bigcache", "golang-lru", "xsync map") {
		entrants = append(entrants, l.entrant(shape{entries: len(keys), lifetime: lifetime, statistics: true}, func(c *cache[string, string]) []float64 {
			empty, due := idleHeap(), time.Now().Add(lifetime)
			fill(c, doomed, text)
			full := liveHeap()
			time.Sleep(time.Until(due))
			figures := timeCalls(s, func(worker, i int, elapsed time.Duration) bool {
				if k := sequences[worker][i%len(sequences[worker])]; i%4 == 3 || !c.get(k) {
					c.put(k, text)
				}
				return elapsed < window
			})
			after := liveHeap()
			runtime.KeepAlive(keys)
			runtime.KeepAlive(sequences)
			return append(figures, (full-empty)/(1<<20), (after-empty)/(1<<20))
		}))
	}
	return s.compare(table{
		Name: "expiry", Title: "Latency while most entries expire",
		Note:    fmt.Sprintf("%d entries expire together. For %v, %d goroutines read and write %d others, three to one. The cache's heap shows whether the work was done.", len(doomed), window.Round(time.Second/10), workers, len(live)) + latencyNote,
		Columns: append(latencyColumns[:5:5], "Heap MiB before", "Heap MiB after"),
	}, min(s.rounds, slowRounds), entrants)
}

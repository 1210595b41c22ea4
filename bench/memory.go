package main

import (
	"fmt"
	"runtime"
	"runtime/metrics"
	"testing"
	"time"
)

// liveHeap returns the bytes that are reachable. The second collection empties
// the pools, and frees what the finalizers of the first let go.
func liveHeap() float64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// idleHeap is liveHeap once it has stopped falling: a closed cache is garbage
// only when its goroutines have ended and its cleanups have run.
func idleHeap() float64 {
	heap := liveHeap()
	for range 20 {
		time.Sleep(2 * time.Millisecond)
		last := heap
		if heap = liveHeap(); heap > last-1024 {
			break
		}
	}
	return heap
}

func heapSuite(s *session) error {
	entries := s.scaled(1_000_000)
	if err := heapPerEntry(s, "full", "just full", entries, 0); err != nil {
		return err
	}
	if err := heapPerEntry(s, "churned", "after twice as many other keys", entries, 2*entries); err != nil {
		return err
	}
	return hitAllocations(s)
}

func heapPerEntry(s *session, name, state string, entries, churn int) error {
	if !s.wants(name) {
		return nil
	}
	keys := makeKeys[string](entries + churn)
	var entrants []entrant
	// Bigcache copies the keys and values, and the map would not evict.
	for _, l := range without(libraries[string, string](s.peers), "bigcache", "xsync map") {
		var before float64
		e := l.entrant(usual(entries), func(c *cache[string, string]) []float64 {
			fill(c, keys[:entries], text)
			play(c, putOnMiss, keys[entries:], text)
			c.settle()
			used, held := liveHeap()-before, float64(max(c.size(), 1))
			runtime.KeepAlive(keys)
			return []float64{used / held, held}
		})
		measure := e.measure
		e.measure = func() ([]float64, error) {
			before = idleHeap()
			return measure()
		}
		if l.name == "larder" {
			e.target = &target{Bound: 0.85, AtMost: true}
		}
		entrants = append(entrants, e)
	}
	return s.compare(table{
		Name: name, Title: "Heap per entry, " + state,
		Note:    fmt.Sprintf("Limit %d entries, one-hour lifetime and statistics. The text of the keys and values is not counted.", entries),
		Columns: []string{"bytes", "Entries held"},
	}, min(s.rounds, slowRounds), entrants)
}

func hitAllocations(s *session) error {
	keys := makeKeys[string](100)
	var entrants []entrant
	for _, l := range libraries[string, string](s.peers) {
		e := l.entrant(usual(1000), func(c *cache[string, string]) []float64 {
			fill(c, keys, text)
			var t tally
			allocs := testing.AllocsPerRun(100, func() { t.add(play(c, reads, keys, text)) })
			return []float64{allocs / float64(len(keys)), percent(t.hits, t.gets)}
		})
		e.against = ""
		if l.name == "larder" {
			e.target = &target{AtMost: true, Absolute: true}
		}
		entrants = append(entrants, e)
	}
	return s.compare(table{
		Name: "allocations", Title: "Allocations on a hit", Note: "One-hour lifetime and statistics.",
		Columns: []string{"allocs", "Hits %"},
	}, 1, entrants)
}

func gcSuite(s *session) error {
	const cycles = 31
	entries := s.scaled(5_000_000)
	use := func(c *cache[string, []byte]) []float64 {
		v := []byte(text)
		for id := range entries { // No key is kept: the collector would have to scan it.
			c.put(keyOf[string](id), v)
		}
		c.settle()
		heap := idleHeap()
		samples := []metrics.Sample{{Name: "/cpu/classes/gc/total:cpu-seconds"}, {Name: "/gc/scan/heap:bytes"}, {Name: "/gc/heap/objects:objects"}}
		var cpu, wall []float64
		for range cycles {
			metrics.Read(samples)
			before, start := samples[0].Value.Float64(), time.Now()
			runtime.GC()
			wall = append(wall, time.Since(start).Seconds()*1e3)
			metrics.Read(samples)
			cpu = append(cpu, (samples[0].Value.Float64()-before)*1e3)
		}
		return []float64{median(cpu), median(wall), float64(samples[1].Value.Uint64()) / 1024, float64(samples[2].Value.Uint64()), heap / (1 << 20), float64(c.size())}
	}
	return s.compare(table{
		Name: "bigcache", Title: "Garbage-collection work on bigcache",
		Note:    fmt.Sprintf("%d entries with a one-hour lifetime. A round is the median of %d forced collections of the whole process.", entries, cycles),
		Columns: []string{"CPU ms", "Wall ms", "Scannable KiB", "Objects", "Heap MiB", "Entries held"},
	}, min(s.rounds, slowRounds), overBare(library[string, []byte]{"bigcache", openBigcache[[]byte]}, usual(entries), 1.2, use))
}

package main

import (
	"fmt"
	"slices"
	"strconv"
)

func scalingSuite(s *session) error {
	numbers := make([][]uint64, workers)
	for w := range numbers {
		numbers[w] = slices.Repeat([]uint64{uint64(w)}, batch)
	}
	for _, size := range []int{10_000, 100_000, 1_000_000, 10_000_000} {
		name := strconv.Itoa(size)
		if !s.wants(name) {
			continue
		}
		entries := s.scaled(size)
		keys := makeKeys[uint64](entries)
		sequences := zipfSequences(keys, s.scaled(2_000_000), workers)
		use := func(c *cache[uint64, string]) []float64 {
			fill(c, keys, text)
			read := drive(s, c, reads, sequences, text, nil)
			overwrite := drive(s, c, writes, sequences, text, nil)
			insert := drive(s, alwaysNew(c, entries), writes, numbers, text, nil)
			return []float64{read.nanosPerOp(), overwrite.nanosPerOp(), insert.nanosPerOp(), percent(read.hits, read.gets), percent(insert.dropped, insert.puts)}
		}
		var entrants []entrant
		for _, l := range without(libraries[uint64, string](s.peers), "xsync map") {
			entrants = append(entrants, l.entrant(usual(entries), use))
		}
		// Filling every peer at the largest size would take minutes.
		if size > 1_000_000 {
			entrants = entrants[:2]
		}
		err := s.compare(table{
			Name: name, Title: fmt.Sprintf("Cost of an operation at %d entries", entries), Entries: entries,
			Note:    fmt.Sprintf("A full cache with integer keys, a one-hour lifetime and statistics, on %d goroutines. Reads and overwrites are Zipf %v. An insert is a new key, and evicts.", workers, zipfSkew),
			Columns: []string{"Read ns", "Overwrite ns", "Insert ns", "Hits %", "Inserts dropped %"},
		}, min(s.rounds, slowRounds), entrants)
		if err != nil {
			return err
		}
	}
	return nil
}

// alwaysNew returns a cache whose put takes the number of a worker, and puts a
// key that has not been used. The keys below first have been.
func alwaysNew(c *cache[uint64, string], first int) *cache[uint64, string] {
	var counts [workers]struct {
		n uint64
		_ [120]byte // keeps the workers off each other's cache line
	}
	return &cache[uint64, string]{put: func(worker uint64, v string) bool {
		counts[worker].n++
		return c.put(uint64(first)+counts[worker].n*workers+worker, v)
	}}
}

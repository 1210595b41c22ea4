package main

import (
	"fmt"
	"slices"
)

// A throughputRow is one of the five workloads.
type throughputRow struct {
	name, title string
	mix         mix
	plain       bool // no expiry and no statistics
	target      float64
}

var throughputRows = []throughputRow{
	{"plain", "Reads, no expiry or statistics", reads, true, 1.5},
	{"reads", "Reads", reads, false, 1.25},
	{"mixed", "75% reads, 25% overwrites", mixed, false, 1.25},
	{"writes", "Overwrites only", writes, false, 1.25},
	{"misses", "Get, then put on a miss, over 32 times more keys than fit", putOnMiss, false, 1.25},
}

// A scenario is a row with its keys, which every cache is given alike.
type scenario[K key] struct {
	throughputRow
	shape     shape
	keys      []K
	warmUp    []K
	sequences [][]K
}

func newScenario[K key](row throughputRow, entries int) scenario[K] {
	sc := scenario[K]{throughputRow: row, shape: usual(entries)}
	if row.plain {
		sc.shape = shape{entries: entries}
	}
	sc.shape.entryBytes = len(keyOf[string](entries)) + len(text)
	keys, length := entries, 8*entries
	if row.mix == putOnMiss {
		// Long enough that no cache can hold the keys of one lap.
		keys, length = 32*entries, 32*entries
	}
	sc.keys = makeKeys[K](keys)
	sequences := zipfSequences(sc.keys, length, workers+1)
	sc.warmUp, sc.sequences = slices.Clone(sequences[workers][:length/4]), slices.Clone(sequences[:workers])
	return sc
}

// prepare brings a new cache to its steady state.
func (sc scenario[K]) prepare(c *cache[K, string]) {
	if sc.mix != putOnMiss {
		fill(c, sc.keys, text)
	}
	play(c, sc.mix, sc.warmUp, text)
	c.settle()
}

// libraries returns the caches that run the row.
func (sc scenario[K]) libraries(all bool) []library[K, string] {
	list := libraries[K, string](all)
	if sc.plain {
		return list
	}
	return slices.Insert(list, 2,
		library[K, string]{"larder coarse", larderOn[K, string]("native", coarseTick)},
		library[K, string]{"otter coarse", otterWith[K, string](coarseTick)})
}

func throughputSuite(s *session) error {
	if err := throughput[string](s, "string"); err != nil || !s.peers {
		return err
	}
	return throughput[uint64](s, "integer")
}

func throughput[K key](s *session, keyKind string) error {
	for _, row := range throughputRows {
		name := keyKind + "/" + row.name
		if !s.wants(name) {
			continue
		}
		sc := newScenario[K](row, s.scaled(baseEntries))
		t := table{
			Name: name, Title: fmt.Sprintf("%s (%s keys)", row.title, keyKind),
			Note:    fmt.Sprintf("Limit %d entries, Zipf %v, %d goroutines.", sc.shape.entries, zipfSkew, workers),
			Columns: []string{"M ops/s", "Entries held", "Allocs/op"},
		}
		if !row.plain {
			t.Note += fmt.Sprintf(" One-hour lifetime and statistics. A coarse clock ticks every %v; the others are exact.", coarseTick)
		}
		if row.mix != writes {
			t.Columns = append(t.Columns, "Hits %")
		}
		if row.mix != reads {
			t.Columns = append(t.Columns, "Writes dropped %")
		}
		var entrants []entrant
		for _, l := range sc.libraries(s.peers) {
			e := l.entrant(sc.shape, func(c *cache[K, string]) []float64 { return sc.measure(s, c) })
			switch {
			case l.name == "larder" && keyKind == "string":
				e.target = &target{Bound: row.target}
			case l.name == "larder coarse":
				e.against = "otter coarse"
			}
			entrants = append(entrants, e)
		}
		if err := s.compare(t, s.rounds, entrants); err != nil {
			return err
		}
	}
	return nil
}

func (sc scenario[K]) measure(s *session, c *cache[K, string]) []float64 {
	sc.prepare(c)
	var held int
	r := drive(s, c, sc.mix, sc.sequences, text, func() { held = c.size() })
	figures := []float64{r.millionsPerSecond(), float64(held), float64(r.allocs) / float64(r.ops)}
	if sc.mix != writes {
		figures = append(figures, percent(r.hits, r.gets))
	}
	if sc.mix != reads {
		figures = append(figures, percent(r.dropped, r.puts))
	}
	return figures
}

package main

import "fmt"

// overBare returns two entrants: Larder on a provider, with a bound on its
// ratio, and the bare library of the same name.
func overBare(bare library[string, []byte], sh shape, atMost float64, use func(*cache[string, []byte]) []float64) []entrant {
	ours := library[string, []byte]{"larder on " + bare.name, larderOn[string, []byte](bare.name, 0)}.entrant(sh, use)
	ours.against, ours.target = bare.name, &target{Bound: atMost, AtMost: true}
	return []entrant{ours, bare.entrant(sh, use)}
}

func adapterSuite(s *session) error {
	entries, v := s.scaled(baseEntries), []byte(text)
	keys := makeKeys[string](entries)
	sequences := zipfSequences(keys, 8*entries, workers)
	use := func(c *cache[string, []byte]) []float64 {
		fill(c, keys, v)
		play(c, reads, sequences[0][:entries], v)
		r := drive(s, c, reads, sequences, v, nil)
		return []float64{r.nanosPerOp(), float64(r.allocs) / float64(r.ops), percent(r.hits, r.gets)}
	}
	for _, row := range []struct {
		name, note string
		bare       library[string, []byte]
		statistics bool
	}{
		{"ristretto", "Both keep statistics.", library[string, []byte]{"ristretto", openRistretto[string, []byte]}, true},
		{"ristretto-plain", "Neither keeps statistics.", library[string, []byte]{"ristretto", openRistretto[string, []byte]}, false},
		{"bigcache", "Both keep statistics, as bigcache always does.", library[string, []byte]{"bigcache", openBigcache[[]byte]}, true},
	} {
		err := s.compare(table{
			Name: row.name, Title: "A hit on " + row.bare.name,
			Note:    fmt.Sprintf("%d entries, []byte values of %d bytes, no expiry, Zipf %v, %d goroutines. %s", entries, len(v), zipfSkew, workers, row.note),
			Columns: []string{"ns", "Allocs/op", "Hits %"},
		}, s.rounds, overBare(row.bare, shape{entries: entries, statistics: row.statistics}, 1.5, use))
		if err != nil {
			return err
		}
	}
	return nil
}

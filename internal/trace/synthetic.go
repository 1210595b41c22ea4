package trace

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// Patterns names the synthetic traces.
var Patterns = []string{"mixed", "zipf", "recent", "scan", "loop"}

// Synthetic generates a trace whose pattern draws on about that many keys. The
// same arguments give the same trace.
func Synthetic(pattern string, accesses, keys int, seed uint64) (Trace, error) {
	if accesses < 1 || accesses > MaxAccesses || keys < 1 || keys > MaxAccesses {
		return Trace{}, fmt.Errorf("a synthetic trace has from 1 to %d accesses and keys", MaxAccesses)
	}
	random := rand.New(rand.NewPCG(seed, 0))
	zipf := rand.NewZipf(random, 1.01, 1, uint64(keys-1))

	// Each source has keys of its own.
	type key struct{ source, number int64 }
	var newest, scanned, looped int64
	popular := func() key { return key{0, int64(zipf.Uint64())} }
	recent := func() key {
		if random.IntN(4) == 0 {
			newest++
			return key{1, newest}
		}
		return key{1, max(0, newest-int64(random.ExpFloat64()*float64(keys)/50))}
	}
	scan := func() key { scanned++; return key{2, scanned} }
	loop := func() key { looped++; return key{3, looped % int64(keys)} }

	// The trace is cut into equal phases, and an access picks one of the
	// sources of its phase.
	var phases [][]func() key
	switch pattern {
	case "zipf":
		phases = [][]func() key{{popular}}
	case "recent":
		phases = [][]func() key{{recent}}
	case "loop":
		phases = [][]func() key{{loop}}
	case "scan":
		phases = [][]func() key{{popular}, {popular, scan}, {popular}, {popular, scan}, {popular}}
	case "mixed":
		phases = [][]func() key{{popular}, {popular, recent}, {popular, scan}, {recent}, {popular, recent}}
	default:
		return Trace{}, fmt.Errorf("no synthetic trace is named %q; there are %s", pattern, strings.Join(Patterns, ", "))
	}
	var n numbering[key]
	for i := range int64(accesses) {
		sources := phases[i*int64(len(phases))/int64(accesses)]
		n.add(sources[random.IntN(len(sources))]())
	}
	return n.Trace, nil
}

package history

import (
	"math/rand/v2"
	"testing"
)

func TestZeroValueRemembersNothing(t *testing.T) {
	var table Table
	table.Put(1, 2)
	if _, ok := table.Take(1); ok {
		t.Error("the key was remembered")
	}
}

func TestTakeFreesItsCellAndKeepsTheOthers(t *testing.T) {
	for taken := uint32(1); taken <= perWord; taken++ {
		table := New(0) // one word
		for key := uint32(1); key <= perWord; key++ {
			table.Put(key, uint16(noteMask-key))
		}
		table.Take(taken)
		table.Put(perWord+1, noteMask-perWord-1)
		for key := uint32(1); key <= perWord+1; key++ {
			note, ok := table.Take(key)
			if ok != (key != taken) || ok && note != uint16(noteMask-key) {
				t.Errorf("after taking %d: Take(%d) = %d, %t", taken, key, note, ok)
			}
		}
	}
}

func TestRemembersRecentKeysAndFewOthers(t *testing.T) {
	const n = 9000
	for _, c := range []struct {
		name        string
		from        int // among the 6n keys, of which the first 5n are put
		least, most float64
	}{
		{"the newest", 5*n - 1000, 0.98, 1},
		{"half way", 5*n - n/2 - 500, 0.7, 0.9},
		{"long gone", 0, 0, 0.015},
		{"never put", 5 * n, 0, 0.015},
	} {
		rng, table := rand.New(rand.NewPCG(1, 2)), New(n)
		keys := make([]uint32, 6*n)
		for i := range keys {
			if keys[i] = rng.Uint32(); i < 5*n {
				table.Put(keys[i], 0)
			}
		}
		known := 0.0
		for _, key := range keys[c.from:][:1000] {
			if _, ok := table.Take(key); ok {
				known++
			}
		}
		if share := known / 1000; share < c.least || share > c.most {
			t.Errorf("%s: %.3f are known, want %v to %v", c.name, share, c.least, c.most)
		}
	}
}

package store_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/larder-cache/larder/internal/store"
)

func TestDistinctKeepsTheFirstOfEachKey(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for n := range 70 {
		var keys, want []store.Key
		for range n {
			// Three keys share each hash, and probing starts near the end of the set.
			k := random.Uint64N(40)
			key := store.Key{Key: k, Hash: ^(k / 3)}
			if keys = append(keys, key); !slices.Contains(want, key) {
				want = append(want, key)
			}
		}
		if got := store.Distinct(slices.Clone(keys)); !slices.Equal(got, want) {
			t.Fatalf("Distinct(%v) = %v, want %v", keys, got, want)
		}
	}
}

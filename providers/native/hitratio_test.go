package native

import (
	"fmt"
	"math"
	"math/rand/v2"
	"sort"
	"testing"

	"github.com/larder-cache/larder/spi"
)

// A workload returns the key of each access, for a cache of n entries.
type workload func(rng *rand.Rand, n int) func(i int) int

func zipf(rng *rand.Rand, exponent float64, keys int) func(int) int {
	sums, sum := make([]float64, keys), 0.0
	for i := range sums {
		sum += math.Pow(float64(i+1), -exponent)
		sums[i] = sum
	}
	return func(int) int { return sort.SearchFloat64s(sums, rng.Float64()*sum) }
}

func popular(rng *rand.Rand, n int) func(int) int { return zipf(rng, 0.7, 20*n) }

func loop(_ *rand.Rand, n int) func(int) int {
	return func(i int) int { return -1 - i%(2*n) }
}

func recency(rng *rand.Rand, n int) func(int) int {
	return func(i int) int { return 100*n + i/4 - int(rng.ExpFloat64()*float64(n)/3) }
}

// scans alternates between a hot set that fits and keys that never come again.
func scans(rng *rand.Rand, n int) func(int) int {
	return func(i int) int {
		if i/(2*n)%2 == 1 {
			return n + i
		}
		return rng.IntN(n * 8 / 10)
	}
}

// shifts has a working set that fits, and is replaced now and then.
func shifts(rng *rand.Rand, n int) func(int) int {
	return func(i int) int { return i/(10*n)*n + rng.IntN(n*9/10) }
}

// twice uses each key two times, at a distance that only just fits a large window.
func twice(_ *rand.Rand, n int) func(int) int {
	return func(i int) int { return i/2 - i%2*n/4 }
}

// slowLoop is too long for the ghosts to see that its keys return.
func slowLoop(_ *rand.Rand, n int) func(int) int {
	return func(i int) int { return -1 - i%(8*n) }
}

func TestHitRatio(t *testing.T) {
	cases := []struct {
		name         string
		before, then workload // the ratio is that of the second, once it has settled
		least        float64
	}{
		{"popular", popular, popular, 0.28},              // 0.315 is possible with 20 entries
		{"scans", scans, scans, 0.47},                    // 0.5
		{"shifts", shifts, shifts, 0.85},                 // 0.91
		{"twice", twice, twice, 0.48},                    // 0.5
		{"recency to a loop", recency, loop, 0.42},       // 0.5
		{"a loop to recency", loop, recency, 0.63},       // CLOCK has about 0.69
		{"to a very long loop", popular, slowLoop, 0.08}, // 0.125
	}
	for _, size := range []struct {
		entries  int
		weighted bool
	}{{20, false}, {1000, true}, {8000, false}} {
		if underRace && size.entries > splitAt {
			continue
		}
		for _, c := range cases {
			t.Run(fmt.Sprintf("%s/%v", c.name, size), func(t *testing.T) {
				n, rng := size.entries, rand.New(rand.NewPCG(1, 2))
				cfg := spi.Config{Limit: int64(n)}
				if size.weighted {
					cfg = spi.Config{Limit: int64(10 * n), Weigh: weightOf}
				}
				s := newStore(cfg)
				play := func(key func(int) int, from, to int) (ratio float64) {
					for i := from; i < to; i++ {
						if key := key(i); s.Get(hashOf(key)) != nil {
							ratio += 1 / float64(to-from)
						} else {
							set(s, key, 1+int64(hashOf(^key)%19))
						}
					}
					return ratio
				}
				span, then := max(20*n, 10000), c.then(rng, n)
				play(c.before(rng, n), 0, span/2)
				play(then, span, 2*span)
				got := play(then, 2*span, 3*span)
				if got < c.least {
					t.Errorf("the hit ratio is %.3f, want at least %v", got, c.least)
				}
				audit(t, s)
			})
		}
	}
}

// By chance, the sampled keys of such a loop can be fewer than their share of the
// cache. Shadows of that size would see no fault in a plan that misses everything.
func TestLoopThatOnlyJustOverflows(t *testing.T) {
	const limit, keys, laps = 1000, 1050, 30
	for seed := range 10 {
		s, hits := newStore(spi.Config{Limit: limit}), 0
		for i := range keys * laps {
			if key := seed*keys + i%keys; s.Get(hashOf(key)) != nil {
				hits++
			} else {
				set(s, key, 1)
			}
		}
		if ratio := float64(hits) / (keys * (laps - 1)); ratio < 0.93 { // 0.95 is possible
			t.Errorf("seed %d: the hit ratio is %.3f", seed, ratio)
		}
	}
}

package stats_test

import (
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/stats"
)

func count(t *testing.T, want stats.Tally, do func(*stats.Counters)) {
	t.Helper()
	var c stats.Counters
	c.Init()
	do(&c) // they start switched off, so this counts for nothing
	c.Switch(true)
	if do(&c); *c.Tally() != want {
		t.Errorf("got  %v\nwant %v", *c.Tally(), want)
	}
}

func TestEachCounterKeepsItsOwnSum(t *testing.T) {
	var want stats.Tally
	for i := range want {
		want[i] = 8 * uint64(i+1)
	}
	count(t, want, func(c *stats.Counters) {
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				for i := range want {
					c.Add(stats.Counter(i), uint64(i+1))
				}
			})
		}
		wg.Wait()
	})
}

func TestAHitCountsForItsTier(t *testing.T) {
	count(t, stats.Tally{stats.Hits: 2, stats.Misses: 1, stats.TierHits + 15: 1}, func(c *stats.Counters) {
		c.Lookup(true, 0)
		c.Lookup(true, 15)
		c.Lookup(false, 1)
	})
}

// The bucket past the last bound lies just before another counter.
func TestABucketIncludesItsBound(t *testing.T) {
	first := stats.LatencyBounds[0]
	for took, bucket := range map[time.Duration]stats.Counter{first: stats.Latency, first + 1: stats.Latency + 1, time.Hour: stats.LoadFailures - 1} {
		want := stats.Tally{stats.LoadTime: uint64(took)}
		want[bucket] = 1
		count(t, want, func(c *stats.Counters) { c.LoaderCall(took) })
	}
}

package budget

import (
	"context"
	"math"
	"math/rand/v2"
	"sort"
	"testing"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/advice"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

// entryBytes is the weight of every entry of a cache.
const entryBytes = 100

// A workload returns the next key.
type workload func() uint64

func zipf(exponent float64) workload {
	const keys = 20_000
	rng, sums, sum := rand.New(rand.NewPCG(1, keys)), make([]float64, keys), 0.0
	for i := range sums {
		sum += math.Pow(float64(i+1), -exponent)
		sums[i] = sum
	}
	return func() uint64 { return uint64(sort.SearchFloat64s(sums, rng.Float64()*sum)) }
}

func loop(keys uint64) workload {
	var n uint64
	return func() uint64 { n++; return 1<<40 + n%keys }
}

func scan() workload { return loop(math.MaxUint64) }

// A cache is a native store with an advisor, whose callers put on a miss.
type cache struct {
	store   spi.ObjectStore
	advisor *advice.Advisor
	share   *Share
	seed    uint64

	next      workload // nil for none
	perSecond int
	cost      time.Duration // of a miss, or zero if that is not known

	lookups, misses uint64
}

func (c *cache) Resize(ctx context.Context, limit int64) error {
	c.advisor.Resize(limit)
	return c.store.(spi.Resizer).Resize(ctx, limit)
}

func (c *cache) Demand() Demand {
	d := Demand{Curve: c.advisor.Total()}
	if c.cost > 0 {
		d.Loads, d.LoadTime = c.misses, time.Duration(c.misses)*c.cost
	}
	return d
}

func (c *cache) playSecond() {
	entry := advice.Entry{Weight: entryBytes, Life: expiry.Forever}
	for i := 0; c.next != nil && i < c.perSecond; i++ {
		hash := rand.NewPCG(c.seed, c.next()).Uint64()
		if c.lookups++; c.store.Get(hash) != nil {
			c.advisor.Hit(hash, entry)
			continue
		}
		c.misses++
		c.advisor.Miss(hash)
		c.store.Set(&spi.Entry{Hash: hash})
		c.advisor.Write(hash, entry)
	}
}

type rig struct {
	*Budget
	t      *testing.T
	time   *expiry.ManualClock
	caches []*cache
}

func newRig(t *testing.T, total int64) *rig {
	r := &rig{t: t, time: expiry.NewManualClock()}
	r.Budget = New(clock.New(r.time))
	r.ok(r.SetTotal(total))
	return r
}

func (r *rig) ok(err error) {
	if r.t.Helper(); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) add(next workload, perSecond int) *cache {
	store, err := native.Provider{}.Open(r.t.Context(), spi.Config{Limit: 1, Weigh: func(*spi.Entry) int64 { return entryBytes }})
	r.ok(err)
	c := &cache{store: store.(spi.ObjectStore), advisor: advice.New(spi.UnitBytes), share: r.NewShare(), seed: uint64(len(r.caches)), next: next, perSecond: perSecond}
	c.advisor.Configure(advice.Settings{Clock: r.clock, Counts: func() (uint64, uint64) { return c.lookups, c.misses }})
	r.ok(c.share.Attach(c, 1))
	r.caches = append(r.caches, c)
	return c
}

func (r *rig) play(d time.Duration) {
	for range d / time.Second {
		for _, c := range r.caches {
			c.playSecond()
		}
		r.time.Advance(time.Second)
		r.ok(r.Step())
	}
}

// percent returns how much of the budget c has.
func (r *rig) percent(c *cache) float64 { return 100 * float64(c.share.Bytes()) / float64(r.Total()) }

package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/chart"
	"github.com/larder-cache/larder/manager"
)

func budgetSuite(s *session) error { return errors.Join(budgetShares(s), budgetHeap(s)) }

const (
	budgetEntryBytes = 200
	phaseSeconds     = 600
	judgedSeconds    = 60 // at the end of a phase
	splitParts       = 20 // fixed splits are tried in steps of one such part
)

// A demand is the traffic of one cache.
type demand struct {
	name      string
	perSecond int
	loadTime  time.Duration
	keys      func() func() int // starts a sequence
}

// demands returns workloads for a budget of so many entries. No two have a key in common.
func demands(entries int) []demand {
	counting := func(first, period int) func() func() int {
		return func() func() int {
			n := 0
			return func() int { n++; return 4*(n%period) + first }
		}
	}
	skewed := func(first, keys int, exponent float64) func() func() int {
		sums, sum := make([]float64, keys), 0.0
		for i := range sums {
			sum += math.Pow(float64(i+1), -exponent)
			sums[i] = sum
		}
		return func() func() int {
			rng := rand.New(rand.NewPCG(1, uint64(first)))
			return func() int { return 4*sort.SearchFloat64s(sums, rng.Float64()*sum) + first }
		}
	}
	// The loop and the small set just fit a whole number of parts, so that the best fixed split wastes nothing.
	return []demand{
		{"Zipf", entries / 10, 200 * time.Microsecond, skewed(0, 10*entries, 0.9)},
		{"a loop", entries / 20, 200 * time.Microsecond, counting(1, entries*45/100)},
		{"a scan", entries / 40, 100 * time.Microsecond, counting(2, math.MaxInt32/4)},
		{"a small set", entries / 20, 100 * time.Microsecond, skewed(3, entries/10, 0)},
	}
}

func evenWeight(int, bool) int64 { return budgetEntryBytes }

// fixedCost returns the load time in a second of d, under a fixed limit and once that has settled.
func (d demand) fixedCost(bytes int64) (time.Duration, error) {
	const settling = 240
	c, err := manager.NewCache(config.Cache{MaxBytes: max(bytes, budgetEntryBytes)}, &manager.Options[int, bool]{Weigher: evenWeight})
	if err != nil {
		return 0, err
	}
	var failed firstError
	ctx, next := context.Background(), d.keys()
	for i := range (settling + judgedSeconds) * d.perSecond {
		if i == settling*d.perSecond {
			c.Admin().ResetStats()
		}
		key := next()
		if _, found, err := c.Get(ctx, key); failed.note(err) && !found {
			failed.note(c.Put(ctx, key, true))
		}
	}
	return time.Duration(c.Stats().Misses) * d.loadTime / judgedSeconds, errors.Join(failed.get(), c.Close())
}

// bestSplit returns the least cost of dividing parts, where costs[i][n] is that of n for the ith.
func bestSplit(costs [][]time.Duration, parts int) time.Duration {
	if len(costs) == 1 {
		return costs[0][parts]
	}
	best := time.Duration(math.MaxInt64)
	for n := range parts + 1 {
		best = min(best, costs[0][n]+bestSplit(costs[1:], parts-n))
	}
	return best
}

func fixedSplits(all []demand, total int64) (equal, best time.Duration, _ error) {
	costs := make([][]time.Duration, len(all))
	for i, d := range all {
		for n := range int64(splitParts + 1) {
			cost, err := d.fixedCost(total * n / splitParts)
			if err != nil {
				return 0, 0, err
			}
			costs[i] = append(costs[i], cost)
		}
		equal += costs[i][splitParts/len(all)]
	}
	return equal, bestSplit(costs, splitParts), nil
}

// onBudget plays two phases, in the second of which each cache has the demand of the next. It
// returns the load time in each second, and draws the shares.
func onBudget(all []demand, total int64, shares *chart.Lines) (costs []time.Duration, _ error) {
	ctx, clock := context.Background(), expiry.NewManualClock()
	m, err := manager.New(config.Config{MemoryBudget: config.Budget{Bytes: total}}, manager.WithClock(clock))
	if err != nil {
		return nil, err
	}
	var spent time.Duration
	var caches []*manager.Cache[int, bool]
	var sequences []func() int
	for i, d := range all {
		c, err := manager.CreateCache(m, strconv.Itoa(i), config.Cache{MaxBytes: config.Auto}, &manager.Options[int, bool]{
			Weigher: evenWeight,
			Loader: manager.LoaderFunc[int, bool](func(_ context.Context, key int) (bool, error) {
				spent += all[key%4].loadTime
				clock.Advance(all[key%4].loadTime)
				return true, nil
			}),
		})
		if err != nil {
			return nil, errors.Join(err, m.Close())
		}
		caches, sequences = append(caches, c), append(sequences, d.keys())
		shares.Series = append(shares.Series, chart.Series{Name: strings.ReplaceAll(d.name+" → "+all[(i+1)%len(all)].name, "a ", "")})
	}

	var failed firstError
	for second := 0; second <= 2*phaseSeconds; second++ {
		if second%30 == 0 {
			shares.X = append(shares.X, float64(second)/60)
			for i, status := range m.Status(ctx) {
				shares.Series[i].Y = append(shares.Series[i].Y, 100*float64(status.Share)/float64(total))
			}
		}
		spent = 0
		for i, c := range caches {
			d := (i + second/phaseSeconds) % len(all)
			for range all[d].perSecond {
				_, _, err := c.Get(ctx, sequences[d]())
				failed.note(err)
			}
		}
		clock.Advance(max(time.Second-spent, 0))
		failed.note(caches[0].CleanUp(ctx))
		costs = append(costs, spent)
	}
	return costs, errors.Join(failed.get(), m.Close())
}

func budgetShares(s *session) error {
	if !s.wants("shares") {
		return nil
	}
	entries := s.scaled(20_000)
	all, total := demands(entries), int64(entries)*budgetEntryBytes
	shares := &chart.Lines{
		Title: "Four caches on one budget", Subtitle: "Each is named after its first workload and its second",
		XLabel: "Minutes", YLabel: "Percent of the budget", Linear: true, Mark: phaseSeconds / 60, MarkLabel: "The workloads change places",
	}
	equal, best, err := fixedSplits(all, total)
	if err != nil {
		return err
	}
	costs, err := onBudget(all, total, shares)
	if err != nil {
		return err
	}

	t := table{
		Name: "shares", Title: shares.Title, Columns: []string{"% of the distance closed", "Load time, ms/s"}, chart: shares,
		Note: fmt.Sprintf("Room for %d entries. The best fixed split is from real runs in steps of %d%%.", entries, 100/splitParts),
	}
	add := func(name string, goal *target, costs ...time.Duration) {
		var cost time.Duration
		for _, c := range costs {
			cost += c / time.Duration(len(costs))
		}
		t.Lines = append(t.Lines, figuresOf(name, goal, 100*float64(equal-cost)/float64(max(equal-best, 1)), cost.Seconds()*1000))
	}
	add("an equal split", nil, equal)
	add("the best fixed split", nil, best)
	for i, phase := range slices.Collect(slices.Chunk(costs, phaseSeconds))[:2] {
		when := []string{"", " after the change"}[i]
		add("the budget, in minute 5"+when, nil, phase[phaseSeconds/2-judgedSeconds:phaseSeconds/2]...)
		add("the budget, in minute 10"+when, &target{Bound: 80, Absolute: true}, phase[phaseSeconds-judgedSeconds:]...)
	}
	s.publish(t)
	return nil
}

// heapOnBudget fills four caches on a budget, and measures the live heap as a multiple of that.
func heapOnBudget[V any](s *session, name string, value func(key string) V) entrant {
	return entrant{name: name, measure: func() ([]float64, error) {
		ctx, total, before := context.Background(), int64(s.scaled(64<<10))<<10, idleHeap()
		m, err := manager.New(config.Config{MemoryBudget: config.Budget{Bytes: total}})
		if err != nil {
			return nil, err
		}
		var failed firstError
		for i := range 4 {
			c, err := manager.CreateCache[string, V](m, strconv.Itoa(i), config.Cache{MaxBytes: config.Auto, Expiry: config.Expiry{AfterWrite: time.Hour}}, nil)
			for n := 0; failed.note(err) && (n%64 != 0 || c.Stats().Evictions <= uint64(n/2)); n++ { // until it has been filled twice
				key := keyOf[string](n)
				err = c.Put(ctx, key, value(key))
			}
		}
		return []float64{(liveHeap() - before) / float64(total)}, errors.Join(failed.get(), m.Close())
	}}
}

func budgetHeap(s *session) error {
	type order struct {
		ID, Customer string
		Placed       time.Time
		Items        []string
		Notes        map[string]string
	}
	return s.compare(table{
		Name: "heap", Title: "The live heap of four full caches", Columns: []string{"Times the budget"},
		Note: "A budget of 64 MiB, string keys and a lifetime. It includes the four advisors.",
	}, 1, []entrant{
		heapOnBudget(s, "an integer", func(string) int { return 1 }),
		heapOnBudget(s, "a string of 100 bytes", func(string) string { return strings.Repeat("x", 100) }),
		heapOnBudget(s, "a struct with strings, a slice and a map", func(key string) *order {
			return &order{key + "/1", key + "/2", time.Now(), []string{key + "/3", key + "/4"}, map[string]string{key + "/5": key + "/6"}}
		}),
		heapOnBudget(s, "5,000 bytes", func(string) []byte { return make([]byte, 5000) }),
	})
}

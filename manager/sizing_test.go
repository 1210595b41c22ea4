package manager_test

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/manager"
)

// An adviceCase is a definition and traffic, which are the same at every limit.
type adviceCase struct {
	define func(def *config.Cache, limit int64)
	limit  int64
	loads  bool
	beside func(ctx context.Context, c *manager.Cache[int, string], step, key int) error
}

func inEntries(edit func(*config.Cache)) func(*config.Cache, int64) {
	return func(def *config.Cache, limit int64) {
		if def.MaxEntries = limit; edit != nil {
			edit(def)
		}
	}
}

// play returns the hit ratio of the second half of the traffic, and the advice at its end.
func (ac adviceCase) play(t *testing.T, limit int64, advised bool) (float64, []manager.SizeEstimate) {
	const steps = 24_000
	ctx, clock := t.Context(), expiry.NewManualClock()
	value := func(key int) string { return string(make([]byte, key%7*40)) }
	opts := &manager.Options[int, string]{Tags: func(key int, _ string) []string { return []string{strconv.Itoa(key % 50)} }}
	def := config.Cache{SizeAdvice: advised}
	if ac.define(&def, limit); def.MaxWeight > 0 {
		opts.Weigher = func(key int, _ string) int64 { return int64(1 + key%9) }
	}
	if ac.loads {
		opts.Loader = manager.LoaderFunc[int, string](func(_ context.Context, key int) (string, error) { return value(key), nil })
	}
	c, err := manager.NewCache(def, opts, manager.WithClock(clock))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { check(t, c.Close()) }()

	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 30, 5000)
	for step := range steps {
		if step == steps/2 {
			c.Admin().ResetStats()
		}
		key := int(zipf.Uint64())
		_, found, err := c.Get(ctx, key)
		if !found && err == nil {
			err = c.Put(ctx, key, value(key))
		}
		if ac.beside != nil && err == nil {
			err = ac.beside(ctx, c, step, int(zipf.Uint64()))
		}
		if clock.Advance(time.Second); step%100 == 0 {
			err = errors.Join(err, c.CleanUp(ctx))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	stats := c.Stats()
	if len(stats.TierHits) > 0 {
		return float64(stats.TierHits[0]) / float64(stats.Hits+stats.Misses), c.Admin().SizeAdvice()
	}
	return stats.HitRatio(), c.Admin().SizeAdvice()
}

func TestAdviceAgreesWithRealRuns(t *testing.T) {
	type cache = manager.Cache[int, string]
	every := func(n int, do func(context.Context, *cache, int) error) func(context.Context, *cache, int, int) error {
		return func(ctx context.Context, c *cache, step, key int) error {
			if step%n != 0 {
				return nil
			}
			return do(ctx, c, key)
		}
	}
	remove := func(ctx context.Context, c *cache, key int) error { _, err := c.Remove(ctx, key); return err }
	invalidate := func(ctx context.Context, c *cache, key int) error { _, err := c.Invalidate(ctx, key); return err }
	update := func(ctx context.Context, c *cache, key int) error { return c.Put(ctx, key, "new") }
	dropTag := func(ctx context.Context, c *cache, key int) error { return c.InvalidateTags(ctx, strconv.Itoa(key%50)) }
	empty := func(ctx context.Context, c *cache, _ int) error { return c.Clear(ctx) }
	lasting := func(e config.Expiry) func(*config.Cache, int64) {
		return inEntries(func(def *config.Cache) { def.Expiry = e })
	}
	near := func(def *config.Cache, limit int64) {
		def.Tiers = []config.Tier{{MaxEntries: limit, KeepFor: time.Hour}, {MaxEntries: config.Unbounded}}
	}
	for name, ac := range map[string]adviceCase{
		"puts":         {define: inEntries(nil)},
		"bytes":        {define: func(def *config.Cache, limit int64) { def.MaxBytes = limit }, limit: 100_000, loads: true},
		"weight":       {define: func(def *config.Cache, limit int64) { def.MaxWeight = limit }, limit: 2000},
		"copies":       {define: inEntries(func(def *config.Cache) { def.StoreByValue = true })},
		"afterWrite":   {define: lasting(config.Expiry{AfterWrite: 20 * time.Minute}), loads: true},
		"updates":      {define: lasting(config.Expiry{AfterWrite: 20 * time.Minute}), beside: every(3, update)},
		"afterAccess":  {define: lasting(config.Expiry{AfterAccess: 15 * time.Minute})},
		"removals":     {define: inEntries(nil), beside: every(3, remove)},
		"invalidation": {define: inEntries(nil), beside: every(3, invalidate), loads: true},
		"tags":         {define: inEntries(nil), beside: every(25, dropTag)},
		"clear":        {define: inEntries(nil), beside: every(1000, empty)},
		"a near tier":  {define: near, beside: every(4, update)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if ac.limit == 0 {
				ac.limit = 400
			}
			_, advice := ac.play(t, ac.limit, true)
			if len(advice) != 5 || advice[0].Limit != ac.limit/4 || advice[2].Limit != ac.limit || advice[4].Limit != 4*ac.limit {
				t.Fatalf("the advice is %v", advice)
			}
			for _, estimate := range []manager.SizeEstimate{advice[0], advice[4]} {
				ratio, none := ac.play(t, estimate.Limit, false)
				if math.Abs(ratio-estimate.HitRatio) > 0.03 || none != nil {
					t.Errorf("at %d the advice is %.3f, and a real run has %.3f and the advice %v", estimate.Limit, estimate.HitRatio, ratio, none)
				}
			}
		})
	}
}

// loopOver reads so many keys in turn, and puts each that misses.
func loopOver(t *testing.T, c *manager.Cache[int, string], keys, lookups int) {
	t.Helper()
	for i := range lookups {
		_, found, err := c.Get(t.Context(), i%keys)
		if !found && err == nil {
			err = c.Put(t.Context(), i%keys, "value")
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

// The miniatures are native stores, so the advice is only of how much another size would add.
func TestAdviceOnAByteStore(t *testing.T) {
	c := newCache[int, string](t, config.Cache{Provider: "bigcache", MaxBytes: 40_000, SizeAdvice: true}, nil)
	loopOver(t, c, 500, 20_000) // which take about half of the limit
	advice := c.Admin().SizeAdvice()
	if len(advice) != 5 || advice[0].HitRatio < 0.55 || advice[0].HitRatio > 0.75 || advice[2].HitRatio < 0.99 {
		t.Errorf("the advice is %v", advice)
	}
}

func TestAdviceFollowsTheTrafficAndTheDefinition(t *testing.T) {
	c := getCache[int, string](t, open(t, "caches: {a: {maxEntries: 200, sizeAdvice: true, statistics: false}}").Manager, "a", nil)
	update := func(edit func(*config.Cache)) {
		t.Helper()
		if err := c.Admin().Update(t.Context(), edit); err != nil {
			t.Fatal(err)
		}
	}
	want := func(limit int64, ratios ...float64) {
		t.Helper()
		advice := c.Admin().SizeAdvice()
		if len(advice) != len(ratios) || len(advice) > 0 && advice[2].Limit != limit {
			t.Fatalf("the advice is %v, want %v at %d", advice, ratios, limit)
		}
		for i, estimate := range advice {
			if math.Abs(estimate.HitRatio-ratios[i]) > 0.06 {
				t.Fatalf("the advice is %v, want %v", advice, ratios)
			}
		}
	}
	loopOver(t, c, 600, 1000)
	want(0)
	loopOver(t, c, 600, 18_000)
	want(200, 1./12, 1./6, 1./3, 2./3, 1)
	loopOver(t, c, 80, 40_000)
	want(200, 50./80, 1, 1, 1, 1)

	update(func(def *config.Cache) { def.MaxEntries = 40 })
	want(0)
	loopOver(t, c, 70, 14_000)
	want(40, 1./7, 2./7, 4./7, 1, 1)
	if got := c.Stats(); got.Hits+got.Misses+got.Puts != 0 {
		t.Errorf("without statistics, the counts are %+v", got)
	}

	update(func(def *config.Cache) { def.SizeAdvice, def.NoStatistics = false, false })
	loopOver(t, c, 70, 7000)
	if want(0); c.Stats().Hits+c.Stats().Misses != 7000 {
		t.Errorf("since statistics were turned on, the counts are %+v", c.Stats())
	}
}

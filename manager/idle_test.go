//go:build unix

package manager_test

import (
	"fmt"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/manager"
)

// A sweep allocates, so the allocations show whether any has run.
func TestACacheWithNothingDueIsNotSwept(t *testing.T) {
	const caches = 50
	for name, def := range map[string]config.Cache{
		"native":     {},
		"ristretto":  {Provider: "ristretto"},
		"bigcache":   {Provider: "bigcache", MaxBytes: 1 << 20},
		"shared":     onShared,
		"tiers":      {Tiers: []config.Tier{{Provider: "native"}, {Provider: "shared"}}},
		"resilience": {Resilience: config.Resilience{StaleFor: time.Hour}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m, err := manager.New(config.Config{}, manager.WithProvider("shared", new(memshared.Server)))
				check(t, err)
				defer func() { check(t, m.Close()) }()
				def.Expiry.AfterWrite = time.Hour
				for i := range caches {
					c, err := manager.CreateCache(m, fmt.Sprint("cache-", i), def, &countOptions{Loader: slowly(0, holding(1))})
					check(t, err)
					wantValue(t, c, "k", 1)
					wantValue(t, c, "k", 1)
				}
				if n := testing.AllocsPerRun(5, func() { pass(time.Second) }); n >= caches {
					t.Errorf("%d idle caches make %v allocations a second", caches, n)
				}
			})
		})
	}
}

// BenchmarkIdleCaches gives the share of one core that 10,000 caches take while nothing is due.
func BenchmarkIdleCaches(b *testing.B) {
	cfg := config.Config{Caches: map[string]config.Cache{}}
	for i := range 10_000 {
		cfg.Caches[fmt.Sprint("cache-", i)] = config.Cache{Expiry: config.Expiry{AfterWrite: time.Hour}}
	}
	m, err := manager.New(cfg)
	check(b, err)
	defer func() { check(b, m.Close()) }()
	for name := range cfg.Caches {
		check(b, getCache[int, int](b, m, name, nil).Put(b.Context(), 1, 1))
	}
	pass(time.Second) // for the first sweep
	liveHeap()

	used := func() time.Duration {
		var usage syscall.Rusage
		check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	before := used()
	for b.Loop() {
		pass(time.Second)
	}
	b.ReportMetric(100*float64(used()-before)/float64(b.Elapsed()), "%core")
}

//go:build unix

package manager_test

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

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

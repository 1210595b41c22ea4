package native

import (
	"runtime"
	"testing"

	"github.com/larder-cache/larder/spi"
)

func heapBytes() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestIdleStoreIsSmall(t *testing.T) {
	stores := make([]*store, 1000)
	before := heapBytes()
	for i := range stores {
		stores[i] = newStore(spi.Config{Limit: 1 << 40})
	}
	if each := (heapBytes() - before) / len(stores); each > 1024 {
		t.Errorf("an idle store takes %d bytes", each)
	}
	runtime.KeepAlive(stores)
}

func TestMemoryFollowsUse(t *testing.T) {
	const (
		n          = 1 << 16
		entryBytes = 16
	)
	churn := 3 * n
	if underRace {
		churn = n / 2
	}
	before := heapBytes()
	s := newStore(spi.Config{Limit: n})
	put := func(key int) { s.Set(&spi.Entry{Hash: hashOf(key)}) }
	check := func(when string, most int) {
		if got := heapBytes() - before - entryBytes*length(t, s); got > most {
			t.Errorf("%s: %d bytes besides %d entries, want at most %d", when, got, length(t, s), most)
		}
	}

	for key := range n {
		put(key)
	}
	check("full", 20*n)
	for i := range churn {
		s.Delete(hashOf(i % 1000))
		put(i % 1000)
		put(i % n)
	}
	check("after rewrites and deletes", 22*n)
	for key := range churn {
		put(n + key)
	}
	check("evicting", 28*n)
	for key := range n + churn {
		s.Delete(hashOf(key))
	}
	check("emptied", n/2)
	audit(t, s)
}

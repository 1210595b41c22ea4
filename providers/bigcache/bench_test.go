package bigcache

import (
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/allegro/bigcache/v3"

	"github.com/larder-cache/larder/spi"
)

const benchKeys = 1 << 16

var benchValue = make([]byte, 64)

func benchKey(i int) string { return "user:profile:" + strconv.Itoa(i) }

// A contender is the bare library or the store, holding a number of entries.
type contender struct {
	get func(key string) ([]byte, error)
	set func(key string) error
}

func compare(b *testing.B, entries int, run func(*testing.B, contender)) {
	fill := func(b *testing.B, c contender) {
		for i := range entries {
			if err := c.set(benchKey(i)); err != nil {
				b.Fatal(err)
			}
		}
		run(b, c)
		runtime.KeepAlive(c)
	}
	b.Run("bare", func(b *testing.B) {
		bare, err := bigcache.New(b.Context(), bigcache.Config{
			Shards: 1024, LifeWindow: time.Hour, MaxEntriesInWindow: entries, MaxEntrySize: 110, HardMaxCacheSize: entries >> 12,
		})
		if err != nil {
			b.Fatal(err)
		}
		fill(b, contender{bare.Get, func(key string) error { return bare.Set(key, benchValue) }})
	})
	b.Run("store", func(b *testing.B) {
		ctx := b.Context()
		opened, err := Provider{}.Open(ctx, spi.Config{Limit: int64(entries)})
		if err != nil {
			b.Fatal(err)
		}
		s := opened.(spi.ByteStore)
		fill(b, contender{
			func(key string) ([]byte, error) { return s.Get(ctx, key) },
			func(key string) error { return s.Set(ctx, key, spi.Item{Value: benchValue, Weight: 1}) },
		})
	})
}

func benchKeyList(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = benchKey(i)
	}
	return keys
}

func BenchmarkGet(b *testing.B) {
	keys := benchKeyList(benchKeys)
	compare(b, benchKeys, func(b *testing.B, c contender) {
		for i := 0; b.Loop(); i++ {
			if value, _ := c.get(keys[i%benchKeys]); value == nil {
				b.Fatal("miss")
			}
		}
	})
}

func BenchmarkSet(b *testing.B) {
	for name, keys := range map[string][]string{"overwrite": benchKeyList(benchKeys), "evict": benchKeyList(4 * benchKeys)} {
		b.Run(name, func(b *testing.B) {
			compare(b, benchKeys, func(b *testing.B, c contender) {
				for i := 0; b.Loop(); i++ {
					if err := c.set(keys[i%len(keys)]); err != nil {
						b.Fatal(err)
					}
				}
			})
		})
	}
}

// BenchmarkCollection times a garbage collection beside five million entries.
func BenchmarkCollection(b *testing.B) {
	const entries = 5_000_000
	compare(b, entries, func(b *testing.B, _ contender) {
		bytes, objects := heap()
		fastest := time.Hour
		for b.Loop() {
			start := time.Now()
			runtime.GC()
			fastest = min(fastest, time.Since(start))
		}
		b.ReportMetric(float64(fastest), "fastest-ns")
		b.ReportMetric(float64(bytes)/entries, "B/entry")
		b.ReportMetric(float64(objects), "objects")
	})
}

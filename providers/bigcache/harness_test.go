package bigcache

import (
	"context"
	"hash/maphash"
	"runtime"
	"sync"
	"testing"

	"github.com/larder-cache/larder/spi"
)

// A harness is a store with a note of what it has evicted.
type harness struct {
	*store
	t *testing.T

	mu      sync.Mutex
	victims []entry
}

func open(t *testing.T, limit int64) *harness { return openMasked(t, limit, ^uint64(0)) }

// openMasked opens a store whose hashes have only the bits of mask.
func openMasked(t *testing.T, limit int64, mask uint64) *harness {
	h := &harness{t: t}
	h.store = newStore(spi.Config{Limit: limit, Unit: spi.UnitWeight, OnEvict: func(key string, value []byte) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.victims = append(h.victims, entry{key, value})
	}}, hasher{maphash.MakeSeed(), maphash.MakeSeed(), mask})
	return h
}

func (h *harness) must(err error) {
	if err != nil {
		h.t.Helper()
		h.t.Error(err)
	}
}

func (h *harness) set(key, value string, weight int64) {
	h.must(h.Set(context.Background(), key, spi.Item{Value: []byte(value), Weight: weight}))
}

func (h *harness) get(key string) string {
	value, err := h.Get(context.Background(), key)
	h.must(err)
	return string(value)
}

func (h *harness) remove(key string) { h.must(h.Delete(context.Background(), key)) }

func (h *harness) takeVictims() []entry {
	h.mu.Lock()
	defer h.mu.Unlock()
	victims := h.victims
	h.victims = nil
	return victims
}

// contents returns what an idle store holds, once its counts agree with that.
func (h *harness) contents() map[string]string {
	h.t.Helper()
	all := map[string]string{}
	h.must(h.Range(context.Background(), func(key string, value []byte) bool {
		all[key] = string(value)
		return true
	}))
	var weight uint64
	indexed := 0
	for i := range h.segments {
		for _, r := range h.segments[i].index.records {
			if r.live() {
				indexed, weight = indexed+1, weight+r.weight
			}
		}
	}
	if n, _ := h.Len(context.Background()); n != len(all) || n != indexed || weight != h.weight.Load() || weight > h.limit {
		h.t.Fatalf("bigcache has %d entries, the index %d, and Len is %d; they weigh %d of %d, counted as %d",
			len(all), indexed, n, weight, h.limit, h.weight.Load())
	}
	return all
}

// capacity returns the bytes that the instances have allocated for entries.
func (h *harness) capacity() (n int64) {
	for i := range h.segments {
		n += h.segments[i].capacity()
	}
	return n
}

func heap() (bytes, objects int64) {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc), int64(m.HeapObjects)
}

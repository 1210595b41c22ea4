package bigcache

import (
	"runtime"
	"strconv"
	"strings"
	"testing"
)

func TestIdleStoreIsSmall(t *testing.T) {
	const stores = 20
	for _, limit := range []int64{0, 10, 1 << 40} {
		before, _ := heap()
		var all []*harness
		for range stores {
			h := open(t, limit)
			h.set("key", "value", 1)
			all = append(all, h)
		}
		if after, _ := heap(); after-before > stores*48<<10 {
			t.Errorf("a store with the limit %d takes %d bytes", limit, (after-before)/stores)
		}
		runtime.KeepAlive(all)
	}
}

func TestDeadSpaceIsFreed(t *testing.T) {
	value := strings.Repeat("v", 1<<10)
	for name, churn := range map[string]func(h *harness, i int){
		"overwrite": func(h *harness, _ int) { h.set("hot", value, 1) },
		"pinned":    func(h *harness, _ int) { h.set("hot", value, 0) },
		"delete": func(h *harness, i int) {
			h.set(strconv.Itoa(i), value, 1)
			h.remove(strconv.Itoa(i))
		},
	} {
		for _, limit := range []int64{0, 2} {
			h := openMasked(t, limit, 1<<56-1) // one segment
			h.set("bystander", "1", 1)
			for i := range 5000 {
				churn(h, i)
			}
			if h.get("bystander") != "1" || len(h.victims) != 0 {
				t.Errorf("%s: an entry was evicted while there was room", name)
			}
			if records := cap(h.segments[0].index.records); h.capacity() > 8<<10 || records > 64 {
				t.Errorf("%s: two entries take %d bytes and %d records", name, h.capacity(), records)
			}
		}
	}
}

func TestMemoryFollowsUse(t *testing.T) {
	const limit, size = 20_000, 200
	value := strings.Repeat("v", size-8)
	key := func(i int) string { return strconv.Itoa(10_000_000 + i) }
	bytesBefore, objectsBefore := heap()
	h := open(t, limit)
	h.onEvict = nil

	for i := range 3 * limit {
		h.set(key(i), value, 1)
	}
	bytes, objects := heap()
	if perEntry := (bytes - bytesBefore) / limit; perEntry > 2*(size+entryOverhead)+150 {
		t.Errorf("an entry of %d bytes takes %d", size, perEntry)
	}
	if objects -= objectsBefore; objects > limit/20 {
		t.Errorf("%d entries take %d heap objects", limit, objects)
	}

	for i := range limit - 100 {
		h.remove(key(2*limit + i))
	}
	if bytes, _ = heap(); bytes-bytesBefore > 512<<10 {
		t.Errorf("100 entries take %d bytes", bytes-bytesBefore)
	}
	runtime.KeepAlive(h)
}

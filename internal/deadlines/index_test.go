package deadlines

import (
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
)

type entry struct {
	key      string
	stamp    uint32
	deadline int64
}

func audit(t *testing.T, x *Index, model map[uint64]entry, now int64) {
	t.Helper()
	for done := false; !done; {
		done = x.Advance(now, 16)
	}
	var want, got []string
	for hash, e := range model {
		if stamp, deadline, ok := x.Get(hash); !ok || stamp != e.stamp || deadline != e.deadline {
			t.Fatalf("Get(%d) = %d, %d, %v, want %+v", hash, stamp, deadline, ok, e)
		}
		if e.deadline <= now {
			want = append(want, e.key)
		}
	}
	for len(got) < x.OverdueLen() {
		got = append(got, x.Overdue(len(got), 7)...)
	}
	slices.Sort(want)
	slices.Sort(got)
	if !slices.Equal(got, want) || x.Len() != len(model) {
		t.Fatalf("%d overdue of %d, want %d of %d, or their keys differ", len(got), x.Len(), len(want), len(model))
	}
}

func TestAgainstModel(t *testing.T) {
	for seed := range uint64(12) {
		rng := rand.New(rand.NewPCG(seed, 1))
		x, model, now := &Index{}, map[uint64]entry{}, int64(1e18)
		for step := range 20_000 {
			hash := rng.Uint64N(8<<(seed%8)) << (seed * 4)
			puts := []int{8, 1}[step/5000%2] // grow, then shrink
			if rng.IntN(10) < puts {
				key := strings.Repeat(strconv.FormatUint(hash, 10), []int{1, 1, 1, 0, 90}[rng.IntN(5)])
				e := entry{key, rng.Uint32(), now - 5 + rng.Int64N(1<<rng.IntN(40))}
				x.Put(hash, e.key, e.stamp, e.deadline, now)
				model[hash] = e
			} else {
				x.Delete(hash)
				delete(model, hash)
				if _, _, ok := x.Get(hash); ok {
					t.Fatalf("hash %d outlived Delete", hash)
				}
			}
			now += rng.Int64N(1<<rng.IntN(30)) - 1000
			switch rng.IntN(200) {
			case 0:
				audit(t, x, model, now)
			case 1, 2, 3:
				x.Advance(now, 3)
			}
		}
		x.Reset()
		audit(t, x, nil, now)
	}
}

func TestLaterDeadlineLeavesOverdueAtOnce(t *testing.T) {
	var x Index
	x.Put(1, "a", 0, 10, 0)
	x.Advance(10, 0)
	if got := x.Overdue(-1, 9); !slices.Equal(got, []string{"a"}) || len(x.Overdue(5, 9))+len(x.Overdue(0, -1)) != 0 {
		t.Fatalf("Overdue = %q", got)
	}
	if x.Put(1, "a", 0, 20, 10); x.OverdueLen() != 0 {
		t.Error("a renewed entry is still overdue")
	}
}

func heapUse() (bytes, objects int64) {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc), int64(m.HeapObjects)
}

func TestMemoryLevelsOff(t *testing.T) {
	const n = 40_000
	x := &Index{}
	put := func(i int) { x.Put(uint64(i), "key:"+strconv.Itoa(1e7+i), 0, 36e11+int64(i), int64(i)) }
	bytes0, objects0 := heapUse()
	for i := range n {
		put(i)
	}
	full, objects := heapUse()
	t.Logf("%d bytes an entry with 12-byte keys, %d objects", (full-bytes0)/n, objects-objects0)
	if objects-objects0 > 50 {
		t.Error("want at most 50 objects")
	}
	for i := n; i < 8*n; i++ {
		put(i)
		x.Delete(uint64(i - n))
	}
	if churned, _ := heapUse(); churned-bytes0 > (full-bytes0)*3/2 {
		t.Errorf("churn took memory from %d to %d bytes", full-bytes0, churned-bytes0)
	}
	for i := 7 * n; i < 8*n; i++ {
		x.Delete(uint64(i))
	}
	if empty, _ := heapUse(); empty-bytes0 > 64<<10 {
		t.Errorf("an empty index keeps %d bytes", empty-bytes0)
	}
	runtime.KeepAlive(x)
}

func TestRenewalDoesNotAllocate(t *testing.T) {
	x, key, deadline := &Index{}, strings.Repeat("k", 100), int64(10)
	if n := testing.AllocsPerRun(100, func() { deadline++; x.Put(1, key, 0, deadline, 0) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkRenew(b *testing.B) {
	x := &Index{}
	for i := int64(0); b.Loop(); i++ {
		x.Put(uint64(i&0xffff), "some:key", 0, 6e10+i, i)
	}
}

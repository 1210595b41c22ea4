package fifo

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestAgainstASlice(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	var q Queue
	var want []uint32
	for range 2000 {
		for range rng.IntN(3 * chunkLen) {
			item := rng.Uint32()
			q.Push(item)
			want = append(want, item)
		}
		for range min(rng.IntN(4*chunkLen), len(want)) {
			if front, got := q.Front(), q.Pop(); front != want[0] || got != want[0] {
				t.Fatalf("Front, Pop = %d, %d; want %d", front, got, want[0])
			}
			want = want[1:]
		}
		if got := slices.Collect(q.All()); q.Len() != len(want) || !slices.Equal(got, want) {
			t.Fatalf("Len = %d, All = %v; want %v", q.Len(), got, want)
		}
	}
}

func TestSteadyLengthAllocatesNothing(t *testing.T) {
	for _, n := range []int{1, chunkLen - 1, chunkLen, chunkLen + 1, 1000} {
		var q Queue
		for range n {
			q.Push(0)
		}
		allocs := testing.AllocsPerRun(1, func() {
			for range 10 * chunkLen {
				q.Push(q.Pop())
			}
		})
		if allocs != 0 {
			t.Errorf("length %d: %v allocations", n, allocs)
		}
	}
}

func TestMemoryFollowsLength(t *testing.T) {
	var q Queue
	for range 100 * chunkLen {
		q.Push(0)
	}
	for q.Len() > 0 {
		q.Pop()
	}
	chunks := 0
	for c := q.head; c != nil; c = c.next {
		chunks++
	}
	if chunks > 3 {
		t.Errorf("an emptied queue keeps %d chunks", chunks)
	}
}

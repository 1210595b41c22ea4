package percpu

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

func TestCellsAddUpWhenProcessorsAreAdded(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	for procs, want := range map[int]int{1: 1, 2: 2, 3: 4, maxCells + 1: maxCells} {
		runtime.GOMAXPROCS(procs)
		cells := New[atomic.Int64]()
		if n := len(slices.Collect(cells.All())); n != want {
			t.Errorf("%d cells for %d processors, want %d", n, procs, want)
		}
		runtime.GOMAXPROCS(8)
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				for range 1000 {
					cells.Local().Add(1)
				}
			})
		}
		wg.Wait()
		var sum int64
		for cell := range cells.All() {
			if sum += cell.Load(); sum == 8000 {
				break
			}
		}
		if sum != 8000 {
			t.Errorf("the cells add up to %d", sum)
		}
	}
}

func TestLocalDoesNotAllocate(t *testing.T) {
	cells := New[atomic.Int64]()
	if n := testing.AllocsPerRun(100, func() { cells.Local().Add(1) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

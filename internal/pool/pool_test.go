package pool_test

import (
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/larder-cache/larder/internal/pool"
)

// A bubble ends only when its goroutines have, so these tests also show that an
// idle pool has none.

func TestPoolFollowsItsLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p pool.Pool
		var started atomic.Int32
		release := make(chan struct{})
		defer close(release)
		for range 6 {
			p.Go(func() {
				started.Add(1)
				<-release
			})
		}
		expect := func(when string, want int) {
			t.Helper()
			synctest.Wait()
			if got := int(started.Load()); got != want || p.Queued() != 6-want {
				t.Errorf("%s, %d started and %d are queued, want %d and %d", when, got, p.Queued(), want, 6-want)
			}
		}
		expect("with no limit set", 0)
		p.SetLimit(2)
		expect("with a limit of 2", 2)
		release <- struct{}{}
		expect("after one has ended", 3)
		p.SetLimit(1)
		release <- struct{}{}
		expect("at a lower limit", 3)
		release <- struct{}{}
		expect("below the lower limit", 4)
	})
}

func TestPoolKeepsOrderAndSurvivesGoexit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p pool.Pool
		var order []int
		p.SetLimit(1)
		for i := range 4 {
			p.Go(func() {
				order = append(order, i)
				runtime.Goexit()
			})
		}
		synctest.Wait()
		if !slices.Equal(order, []int{0, 1, 2, 3}) {
			t.Errorf("the jobs ran as %v", order)
		}
	})
}

func TestEachKeepsToItsWidthAndSurvivesGoexit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var started atomic.Int32
		calls, release := make([]int, 10), make(chan struct{})
		go func() {
			synctest.Wait()
			if got := started.Load(); got != 3 {
				t.Errorf("%d calls at once, want 3", got)
			}
			close(release)
		}()
		pool.Each(len(calls), 3, func(i int) {
			started.Add(1)
			<-release
			if calls[i]++; i%2 == 0 {
				runtime.Goexit()
			}
		})
		if !slices.Equal(calls, slices.Repeat([]int{1}, len(calls))) {
			t.Errorf("calls by index: %v", calls)
		}
	})
}

func TestNarrowEachRunsInOrder(t *testing.T) {
	for _, width := range []int{0, 1} {
		var order []int
		pool.Each(3, width, func(i int) { order = append(order, i) })
		if !slices.Equal(order, []int{0, 1, 2}) {
			t.Errorf("width %d: the calls ran as %v", width, order)
		}
	}
	pool.Each(0, 4, func(int) { t.Error("a call with nothing to do") })
}

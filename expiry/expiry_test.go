package expiry_test

import (
	"math"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/expiry"
)

func TestStandardPolicies(t *testing.T) {
	const d, none = time.Minute, expiry.Unchanged
	for name, c := range map[string]struct {
		policy *expiry.Policy[string, int]
		want   [3]time.Duration // on creation, update and access
	}{
		"Eternal":  {expiry.Eternal[string, int](), [3]time.Duration{none, none, none}},
		"Created":  {expiry.Created[string, int](d), [3]time.Duration{d, none, none}},
		"Modified": {expiry.Modified[string, int](d), [3]time.Duration{d, d, none}},
		"Accessed": {expiry.Accessed[string, int](d), [3]time.Duration{d, none, d}},
		"Touched":  {expiry.Touched[string, int](d), [3]time.Duration{d, d, d}},
	} {
		got := [3]time.Duration{none, none, none}
		if f := c.policy.Create; f != nil {
			got[0] = f("k", 1)
		}
		if f := c.policy.Update; f != nil {
			got[1] = f("k", 1, time.Second)
		}
		if f := c.policy.Access; f != nil {
			got[2] = f("k", 1, time.Second)
		}
		if got != c.want {
			t.Errorf("%s answers %v, want %v", name, got, c.want)
		}
	}
}

func TestClocks(t *testing.T) {
	manual := expiry.NewManualClock()
	for clock, advance := range map[expiry.Clock]func(time.Duration){manual: manual.Advance, expiry.SystemClock{}: time.Sleep} {
		synctest.Test(t, func(t *testing.T) {
			var fired atomic.Int32
			after := func(d time.Duration, want int32) {
				t.Helper()
				advance(d)
				if synctest.Wait(); fired.Load() != want {
					t.Errorf("%T: %d timers fired, want %d", clock, fired.Load(), want)
				}
			}
			fire := func() { fired.Add(1) }
			start := clock.Now()
			clock.AfterFunc(0, fire)
			late, early := clock.AfterFunc(time.Hour, fire), clock.AfterFunc(time.Hour, fire)
			if !early() || early() {
				t.Errorf("%T: stop must be in time exactly once", clock)
			}
			after(time.Hour-1, 1)
			after(1, 2)
			after(time.Hour, 2)
			if elapsed := clock.Now().Sub(start); late() || elapsed != 2*time.Hour {
				t.Errorf("%T: stopped a timer that had fired, or %v elapsed", clock, elapsed)
			}
		})
	}
}

func TestManualClockStaysInRange(t *testing.T) {
	var clock expiry.ManualClock
	clock.Advance(-time.Hour)
	if want := time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC); !clock.Now().Equal(want) {
		t.Errorf("Now = %v, want %v", clock.Now(), want)
	}
	for range 2 {
		if clock.Advance(expiry.Forever); clock.Now().UnixNano() != math.MaxInt64-1 {
			t.Errorf("Now = %v, want the year 2262", clock.Now())
		}
	}
}

func TestManualTimerMayUseItsClock(t *testing.T) {
	synctest.Test(t, func(*testing.T) {
		clock, done := expiry.NewManualClock(), make(chan struct{})
		clock.AfterFunc(1, func() {
			clock.AfterFunc(1, func() { close(done) })
			clock.Advance(1)
		})
		clock.Advance(1)
		<-done // the bubble fails if this never comes
	})
}

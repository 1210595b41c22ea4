package clock_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/clock"
)

func TestSystemClockIsExactUnlessItTicks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := clock.New(expiry.SystemClock{})
		lags := func(when string, want time.Duration) {
			t.Helper()
			if got := time.Since(time.Unix(0, s.Now())); got != want {
				t.Errorf("%s, the clock lags by %v, want %v", when, got, want)
			}
		}
		time.Sleep(time.Hour)
		lags("before any tick", 0)
		s.Tick()
		time.Sleep(time.Second)
		lags("a second after a tick", time.Second)
		s.Tick()
		lags("at the next tick", 0)
		time.Sleep(time.Second)
		s.Exact()
		lags("after Exact", 0)
		s.Align()
		lags("after Align", 0)
	})
}

func TestUsersClockIgnoresTicksAndStaysBeforeNever(t *testing.T) {
	manual := expiry.NewManualClock()
	s := clock.New(manual)
	s.Tick()
	manual.Advance(time.Minute)
	if got, want := s.Now(), manual.Now().UnixNano(); got != want {
		t.Errorf("Now = %d, want %d", got, want)
	}
	for year, want := range map[int]int64{1900: 1, 3000: clock.Never - 1} {
		if got := clock.New(stopped{at: time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)}).Now(); got != want {
			t.Errorf("Now in %d = %d, want %d", year, got, want)
		}
	}
}

type stopped struct {
	expiry.SystemClock
	at time.Time
}

func (s stopped) Now() time.Time { return s.at }

func TestArithmeticSaturates(t *testing.T) {
	for _, c := range []struct {
		name      string
		got, want int64
	}{
		{"After", clock.After(10, 5), 15},
		{"After a negative time", clock.After(10, expiry.Unchanged), 10},
		{"After Forever", clock.After(10, expiry.Forever), clock.Never},
		{"After, just in range", clock.After(clock.Never-2, 1), clock.Never - 1},
		{"After, out of range", clock.After(clock.Never-2, 3), clock.Never},
		{"Until", int64(clock.Until(15, 10)), 5},
		{"Until the past", int64(clock.Until(5, 10)), 0},
		{"Until Never", int64(clock.Until(clock.Never, 10)), int64(expiry.Forever)},
		{"Nanos", clock.Nanos(time.Unix(0, 12345)), 12345},
		{"Nanos of the zero time", clock.Nanos(time.Time{}), 1},
		{"Nanos out of range", clock.Nanos(time.Unix(1<<40, 0)), clock.Never},
	} {
		if c.got != c.want {
			t.Errorf("%s = %d, want %d", c.name, c.got, c.want)
		}
	}
	if got := clock.New(expiry.SystemClock{}).Time(clock.Never); !got.IsZero() {
		t.Errorf("Time(Never) = %v, want the zero time", got)
	}
}

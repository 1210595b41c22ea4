// Package clock reads a manager's time as Unix nanoseconds, as cheaply as its
// settings allow.
package clock

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/expiry"
)

// Never is the deadline of an entry that does not expire.
const Never int64 = math.MaxInt64

// A Source is a clock. On the system clock it reads only the monotonic
// counter, which is half the work of [time.Now] and does not jump.
type Source struct {
	coarse atomic.Int64 // the last tick, or zero while readings are exact
	origin atomic.Int64 // the Unix time at start
	start  time.Time
	user   expiry.Clock // nil for the system clock
}

// New returns a source that follows c.
func New(c expiry.Clock) *Source {
	s := &Source{start: time.Now()}
	s.origin.Store(s.start.UnixNano())
	if _, system := c.(expiry.SystemClock); !system {
		s.user = c
	}
	return s
}

// Now returns the time, which is positive and before Never.
func (s *Source) Now() int64 {
	if now := s.coarse.Load(); now != 0 {
		return now
	}
	return s.Precise()
}

// Precise is Now, whether or not the clock ticks.
func (s *Source) Precise() int64 {
	if s.user != nil {
		return min(Nanos(s.user.Now()), Never-1)
	}
	return s.origin.Load() + int64(time.Since(s.start))
}

// Tick makes Now return the present time until the next Tick or Exact. A
// user's clock is always read exactly.
func (s *Source) Tick() {
	if s.user == nil {
		s.coarse.Store(s.origin.Load() + int64(time.Since(s.start)))
	}
}

// Coarse reports whether Now returns the time of the last Tick.
func (s *Source) Coarse() bool { return s.coarse.Load() != 0 }

// Exact undoes Tick.
func (s *Source) Exact() { s.coarse.Store(0) }

// Align follows a step of the wall clock. Deadlines that other machines read
// have to be in wall time, even at the price of a jump.
func (s *Source) Align() { s.origin.Add(int64(s.lag())) }

// lag returns how far the wall clock has stepped ahead of s, as it does when it
// is set or the machine sleeps. What is too small to tell from noise is zero.
func (s *Source) lag() time.Duration {
	if s.user != nil {
		return 0
	}
	now := time.Now()
	if lag := time.Duration(now.UnixNano() - int64(now.Sub(s.start)) - s.origin.Load()); lag.Abs() > 10*time.Millisecond {
		return lag
	}
	return 0
}

// Deadline returns the reading of s at the wall time t. The zero time is Never.
func (s *Source) Deadline(t time.Time) int64 {
	if t.IsZero() {
		return Never
	}
	return Nanos(t.Add(-s.lag()))
}

// Time is the inverse of Deadline.
func (s *Source) Time(nanos int64) time.Time {
	if nanos == Never {
		return time.Time{}
	}
	return time.Unix(0, nanos).Add(s.lag())
}

// Foreign reports whether the caller is in a testing/synctest bubble that the source was
// made outside of. Time starts at the year 2000 in there.
func (s *Source) Foreign() bool { return time.Since(s.start) < 0 }

// An Instant is a reading for measuring how long something takes.
type Instant struct {
	// Real is the real time since the source was made.
	Real time.Duration

	user int64
}

// Instant returns the present instant, exactly.
func (s *Source) Instant() Instant {
	i := Instant{Real: time.Since(s.start)}
	if s.user != nil {
		i.user = s.Precise()
	}
	return i
}

// Sub returns the time since an earlier instant, by the real clock or the user's,
// whichever is longer: a test that advances a manual clock sees that time pass.
func (i Instant) Sub(earlier Instant) time.Duration {
	return max(i.Real-earlier.Real, time.Duration(i.user-earlier.user))
}

// After returns the time d after now, or Never if that is out of range. A
// negative d counts as zero.
func After(now int64, d time.Duration) int64 {
	if int64(d) >= Never-now {
		return Never
	}
	return now + int64(max(d, 0))
}

// Until returns how long deadline is after now, and [expiry.Forever] for Never.
func Until(deadline, now int64) time.Duration {
	if deadline == Never {
		return expiry.Forever
	}
	return time.Duration(max(deadline-now, 0))
}

var first, last = time.Unix(0, 1), time.Unix(0, Never)

// Nanos returns t as Unix nanoseconds, held between 1 and Never.
func Nanos(t time.Time) int64 {
	switch {
	case t.Before(first):
		return 1
	case t.After(last):
		return Never
	}
	return t.UnixNano()
}

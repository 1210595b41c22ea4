package expiry

import "time"

// A Clock tells the time and runs timers. It is safe for concurrent use, and
// its time lies between the years 1970 and 2262.
type Clock interface {
	Now() time.Time

	// AfterFunc calls f in its own goroutine once d has passed. Calling stop
	// prevents that, and reports whether it was in time.
	AfterFunc(d time.Duration, f func()) (stop func() bool)
}

// SystemClock is the real time, and a manager's clock unless it is given
// another.
type SystemClock struct{}

// Now returns [time.Now].
func (SystemClock) Now() time.Time { return time.Now() }

// AfterFunc calls [time.AfterFunc].
func (SystemClock) AfterFunc(d time.Duration, f func()) (stop func() bool) {
	return time.AfterFunc(d, f).Stop
}

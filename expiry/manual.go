package expiry

import (
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// manualStart is the time on a new ManualClock.
var manualStart = time.Date(2020, time.January, 1, 0, 0, 0, 0, time.UTC)

// A ManualClock is a [Clock] for tests, which moves only when it is told to.
// It starts at midnight UTC on 1 January 2020.
type ManualClock struct {
	elapsed atomic.Int64 // written under mu

	mu     sync.Mutex
	timers map[*manualTimer]struct{}
}

type manualTimer struct {
	due time.Duration // since manualStart
	f   func()
}

// NewManualClock returns a clock that stands still.
func NewManualClock() *ManualClock { return &ManualClock{} }

// Now returns the clock's time.
func (c *ManualClock) Now() time.Time {
	return manualStart.Add(time.Duration(c.elapsed.Load()))
}

// Advance moves the clock forward by d, and starts the timers that fall due.
// It does not wait for them. The clock never goes back, and stops in 2262.
func (c *ManualClock) Advance(d time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()

	now := c.after(d)
	c.elapsed.Store(int64(now))
	for t := range c.timers {
		if t.due <= now {
			delete(c.timers, t)
			go t.f()
		}
	}
}

// AfterFunc calls f in its own goroutine once the clock has advanced by d.
func (c *ManualClock) AfterFunc(d time.Duration, f func()) (stop func() bool) {
	c.mu.Lock()
	defer c.mu.Unlock()

	if d <= 0 {
		go f()
		return func() bool { return false }
	}
	if c.timers == nil {
		c.timers = map[*manualTimer]struct{}{}
	}
	t := &manualTimer{due: c.after(d), f: f}
	c.timers[t] = struct{}{}

	return func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		_, pending := c.timers[t]
		delete(c.timers, t)
		return pending
	}
}

// after returns the elapsed time d from now, held within what UnixNano can express.
func (c *ManualClock) after(d time.Duration) time.Duration {
	now := time.Duration(c.elapsed.Load())
	last := time.Duration(math.MaxInt64 - 1 - manualStart.UnixNano())
	return now + min(max(d, 0), last-now)
}

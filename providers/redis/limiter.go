package redis

import (
	"context"
	"sync"
	"time"
)

const (
	// maxInFlight is below the size of a connection's queue in rueidis, whose
	// wait for room ignores the context.
	maxInFlight = 1024
	queueScale  = 11 // the queue has 1<<queueScale places

	// checkInterval is how late a call can notice its timeout or cancellation.
	checkInterval = 5 * time.Millisecond
)

// A limiter bounds the number of calls in flight, and the time that each takes.
//
// It does the work of context.WithTimeout without a timer, allocations and a
// lock on the parent for each call: one timer checks all calls in progress.
type limiter struct {
	timeout time.Duration
	room    chan struct{}

	mu     sync.Mutex
	active []*call
	idle   []*call
	timer  *time.Timer // runs check, unless it is nil
}

// A call is the context of one call to the server. It is used again unless it
// has ended, so whatever holds on to it never sees Done reopen.
type call struct {
	done chan struct{}

	// Guarded by limiter.mu.
	index    int // in limiter.active
	caller   <-chan struct{}
	deadline time.Time // zero until the first check
}

func (*call) Deadline() (time.Time, bool) { return time.Time{}, false }
func (*call) Value(any) any               { return nil }
func (c *call) Done() <-chan struct{}     { return c.done }

func (c *call) Err() error {
	if isClosed(c.done) {
		return context.Canceled
	}
	return nil
}

func newLimiter(timeout time.Duration) *limiter {
	return &limiter{timeout: timeout, room: make(chan struct{}, maxInFlight)}
}

// run waits for room, and calls fn with a context that ends with ctx or after
// the timeout. If that context ends before fn succeeds, expired is true.
func (l *limiter) run(ctx context.Context, fn func(context.Context) error) (expired bool, err error) {
	if deadline, ok := ctx.Deadline(); !ok || time.Until(deadline) > l.timeout {
		c := l.begin(ctx.Done())
		defer l.end(c)
		ctx = c
	}
	select {
	case l.room <- struct{}{}:
	default:
		select {
		case l.room <- struct{}{}:
		case <-ctx.Done():
			return true, ctx.Err()
		}
	}
	defer func() { <-l.room }()
	err = fn(ctx)
	return err != nil && ctx.Err() != nil, err
}

func (l *limiter) inFlight() int { return len(l.room) }

func (l *limiter) begin(caller <-chan struct{}) (c *call) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if last := len(l.idle) - 1; last >= 0 {
		c, l.idle = l.idle[last], l.idle[:last]
	} else {
		c = &call{done: make(chan struct{})}
	}
	c.index, c.caller, c.deadline = len(l.active), caller, time.Time{}
	l.active = append(l.active, c)
	if l.timer == nil {
		l.timer = time.AfterFunc(checkInterval, l.check)
	}
	return c
}

func (l *limiter) end(c *call) {
	l.mu.Lock()
	defer l.mu.Unlock()
	last := len(l.active) - 1
	l.active[last].index = c.index
	l.active[c.index] = l.active[last]
	l.active[last] = nil
	l.active = l.active[:last]
	if c.Err() == nil && len(l.idle) < maxInFlight {
		l.idle = append(l.idle, c)
	}
}

func (l *limiter) check() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.active) == 0 {
		l.timer = nil
		return
	}
	now := time.Now()
	for _, c := range l.active {
		if c.deadline.IsZero() {
			c.deadline = now.Add(l.timeout)
		}
		if c.Err() == nil && (isClosed(c.caller) || !now.Before(c.deadline)) {
			close(c.done)
		}
	}
	l.timer.Reset(checkInterval)
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

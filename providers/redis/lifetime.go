package redis

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"
)

// A lifetime is a set of goroutines that end together.
type lifetime struct {
	ctx     context.Context // done once the lifetime is over
	cancel  context.CancelFunc
	mu      sync.Mutex // orders spawn and end
	running sync.WaitGroup
}

func newLifetime() *lifetime {
	ctx, cancel := context.WithCancel(context.Background())
	return &lifetime{ctx: ctx, cancel: cancel}
}

// spawn starts fn, unless the lifetime is over.
func (l *lifetime) spawn(fn func()) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil {
		return false
	}
	l.running.Go(fn)
	return true
}

// end tells the goroutines to stop, and lets no more start.
func (l *lifetime) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cancel()
}

// wait returns when the goroutines have. It comes after end.
func (l *lifetime) wait() { l.running.Wait() }

const firstPause, longestPause = 20 * time.Millisecond, 500 * time.Millisecond

// A backoff spaces out attempts to reach a server.
type backoff struct{ pause time.Duration }

// wait pauses, for longer each time, and returns false if ctx ends.
func (b *backoff) wait(ctx context.Context) bool {
	b.pause = min(max(2*b.pause, firstPause), longestPause)
	return sleep(ctx, b.pause-rand.N(b.pause/2))
}

func (b *backoff) atLongest() bool { return b.pause == longestPause }

// signal wakes the goroutine that waits on wake, which has room for one signal.
func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// sleep pauses, and returns false if ctx ends.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

package redis

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func blockUntilDone(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestLimiterEndsCalls(t *testing.T) {
	const timeout = time.Second
	for name, c := range map[string]struct{ deadline, cancel, want time.Duration }{
		"timeout":          {want: timeout},
		"earlier deadline": {deadline: time.Millisecond, want: time.Millisecond},
		"later deadline":   {deadline: time.Hour, want: timeout},
		"cancellation":     {cancel: 101 * time.Millisecond, want: 101 * time.Millisecond},
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			if c.deadline > 0 {
				ctx, cancel = context.WithTimeout(ctx, c.deadline)
				defer cancel()
			}
			if c.cancel > 0 {
				time.AfterFunc(c.cancel, cancel)
			}
			l, start := newLimiter(timeout), time.Now()
			expired, _ := l.run(ctx, blockUntilDone)
			if took := time.Since(start); !expired || took < c.want || took > c.want+2*checkInterval {
				t.Errorf("%s: expired is %v after %v, want true after %v", name, expired, took, c.want)
			}
			if _, err := l.run(t.Context(), context.Context.Err); err != nil {
				t.Errorf("%s: the next call starts with %v", name, err)
			}
		})
	}
}

func TestLimiterBoundsCallsInFlight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, start := newLimiter(time.Second), time.Now()
		var inside atomic.Int64
		var callers sync.WaitGroup
		for range 2 * maxInFlight {
			callers.Go(func() {
				_, _ = l.run(t.Context(), func(ctx context.Context) error {
					inside.Add(1)
					return blockUntilDone(ctx)
				})
			})
		}
		synctest.Wait()
		if n := inside.Load(); n != maxInFlight {
			t.Errorf("%d calls are in flight, want %d", n, maxInFlight)
		}
		callers.Wait()
		if took := time.Since(start); took > time.Second+2*checkInterval {
			t.Errorf("waiting for room stretched the timeout to %v", took)
		}
	})
}

func TestLimiterDoesNotAllocate(t *testing.T) {
	l, ctx := newLimiter(time.Second), t.Context()
	if n := testing.AllocsPerRun(1000, func() { _, _ = l.run(ctx, context.Context.Err) }); n != 0 {
		t.Errorf("a call makes %v allocations", n)
	}
}

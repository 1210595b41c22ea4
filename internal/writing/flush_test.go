package writing_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/writers"
)

func TestFlushAndCloseNeedNoClock(t *testing.T) {
	for _, drain := range []func(*rig, context.Context) error{(*rig).Flush, (*rig).Close} {
		bubble(t, options{Delay: time.Hour, RetryAfter: time.Hour}, func(r *rig) {
			r.refuse("a")
			r.add(put("a", 1))
			r.advance(time.Hour) // a now waits out its pause
			r.add(put("b", 1))
			time.AfterFunc(300*time.Millisecond, func() { r.refuse() })
			began := time.Now()
			r.is(drain(r, bg), nil)
			if took := time.Since(began); took > 400*time.Millisecond || len(r.source.calls) > 12 {
				r.Errorf("took %v and %d calls", took, len(r.source.calls))
			}
		})
	}
}

func TestFlushDoesNotWaitForLaterOps(t *testing.T) {
	bubble(t, options{}, func(r *rig) {
		r.is(r.Flush(bg), nil)
		answers := r.hold()
		r.add(put("a", 1))
		flushed := r.start(func() error { return r.Flush(bg) })
		r.add(put("a", 2), put("b", 1))
		answers <- nil
		r.is(<-flushed, nil)
		r.wantCalls("a1")
		close(answers)
		r.advance(time.Second)
		r.wantCalls("a2 b1")
	})
}

func TestFlushWaitsForTheOpThatSupersedes(t *testing.T) {
	bubble(t, options{}, func(r *rig) {
		answers := r.hold()
		r.add(put("a", 1))
		first := r.start(func() error { return r.Flush(bg) })
		r.add(put("a", 2))
		second := r.start(func() error { return r.Flush(bg) })
		answers <- errDown
		if synctest.Wait(); len(first)+len(second) != 0 {
			r.Error("Flush returned with nothing written")
		}
		answers <- nil
		r.is(<-first, nil)
		r.is(<-second, nil)
		r.wantCalls("a1", "a2")
	})
}

func TestFlushThatEndsEarlyLeavesOpsQueued(t *testing.T) {
	bubble(t, options{RetryAfter: time.Hour}, func(r *rig) {
		r.refuse("a")
		r.add(put("a", 1), put("b", 1))
		ctx, cancel := context.WithTimeout(bg, 2*time.Millisecond)
		defer cancel()
		err := r.Flush(ctx)
		r.wantUnwritten(err, "a1", context.DeadlineExceeded)
		r.is(err, errDown)
		r.refuse()
		time.Sleep(time.Minute) // retries are back on the queue's clock
		r.wantCalls("a1 b1", "a1")
		r.advance(time.Hour)
		r.wantCalls("a1")
	})
}

func TestFlushWaitsForOnFailure(t *testing.T) {
	var gate chan struct{}
	bubble(t, options{BatchSize: 1, MaxAttempts: 1, OnFailure: func(op, error) { <-gate }}, func(r *rig) {
		gate = make(chan struct{})
		r.refuse("a")
		r.add(put("a", 1))
		r.wantCalls("a1")
		r.wantPending("a", "")
		flushed := r.start(func() error { return r.Flush(bg) })
		close(gate)
		r.wantUnwritten(<-flushed, "a1", errDown)
		r.is(r.Flush(bg), nil)
	})
}

func TestCloseRunsOutOfTime(t *testing.T) {
	bubble(t, options{BatchSize: 3, NoCoalescing: true}, func(r *rig) {
		stuck := make(chan struct{})
		r.answer(func(ctx context.Context, _ []op) error {
			<-ctx.Done()
			<-stuck // Close does not wait for this
			return nil
		})
		r.add(put("a", 1), del("b"), put("c", 1), put("a", 2))
		flushed := r.start(func() error { return r.Flush(bg) })
		patient := r.start(func() error { return r.Close(bg) })
		ctx, cancel := context.WithTimeout(bg, time.Second)
		defer cancel()
		const all = "a1 -b c1 a2"
		r.wantUnwritten(r.Close(ctx), all, context.DeadlineExceeded)
		r.wantUnwritten(<-patient, all, context.DeadlineExceeded)
		r.wantUnwritten(<-flushed, all, writing.ErrClosed)
		close(stuck)
		r.wantCalls("a1 c1")
		r.wantUnwritten(r.Close(bg), all, context.DeadlineExceeded)
		r.is(r.Add(bg, put("d", 1), 0), writing.ErrClosed)
		r.is(r.Flush(bg), writing.ErrClosed)
	})
}

func TestCloseOfAnEmptyQueueIgnoresItsContext(t *testing.T) {
	for range 20 {
		bubble(t, options{}, func(r *rig) {
			ctx, cancel := context.WithCancel(bg)
			cancel()
			r.is(r.Close(ctx), nil)
		})
	}
}

func TestCloseGoesOnWhileWritesSucceed(t *testing.T) {
	bubble(t, options{MaxAttempts: 2}, func(r *rig) {
		r.answer(func(_ context.Context, ops []op) error { // takes one key a call, but never z
			failed := map[string]error{"z": errDown}
			for _, o := range ops[1:] {
				failed[o.Key] = errDown
			}
			return &writers.BulkError[string]{Failed: failed}
		})
		r.add(put("a", 1), put("b", 1), put("c", 1), put("z", 1))
		r.wantUnwritten(r.Close(bg), "z1", errDown)
		r.wantCalls("a1 b1 c1 z1", "b1 c1 z1", "c1 z1", "z1", "z1")
	})
}

func TestCloseAllowsFreshAttempts(t *testing.T) {
	bubble(t, options{MaxAttempts: 2}, func(r *rig) {
		r.refuse("a")
		r.add(put("a", 1))
		r.advance(time.Second)
		r.wantCalls("a1")
		r.wantUnwritten(r.Close(bg), "a1", errDown)
		r.wantCalls("a1", "a1")
	})
}

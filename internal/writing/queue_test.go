package writing_test

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/writing"
)

func TestDelayCountsFromTheOldestOp(t *testing.T) {
	bubble(t, options{}, func(r *rig) {
		r.add(put("a", 1))
		r.advance(writing.DefaultDelay - 1)
		r.add(put("b", 1), put("a", 2), del("c"))
		r.wantCalls()
		r.wantPending("a", "a2")
		r.wantPending("c", "-c")
		r.advance(1)
		r.wantCalls("a2 b1", "-c")
		r.wantPending("a", "")
	})
}

func TestFullBatchOrQueueGoesAtOnce(t *testing.T) {
	for _, opts := range []options{{BatchSize: 2}, {Size: 2}} {
		opts.Delay = math.MaxInt64
		bubble(t, opts, func(r *rig) {
			r.add(put("a", 1), put("b", 1), put("c", 1))
			r.advance(time.Hour)
			r.wantCalls("a1 b1")
			r.is(r.Flush(bg), nil)
			r.wantCalls("c1")
		})
	}
}

func TestOneKeyEndsWithItsLastOp(t *testing.T) {
	for each, want := range map[bool][]string{false: {"a2"}, true: {"-a", "a1", "-a", "a2"}} {
		bubble(t, options{NoCoalescing: each, Concurrency: 4}, func(r *rig) {
			r.add(del("a"), put("a", 1), del("a"), put("a", 2))
			r.wantPending("a", "a2")
			r.advance(time.Second)
			r.wantCalls(want...)
		})
	}
}

func TestConcurrency(t *testing.T) {
	bubble(t, options{BatchSize: 1, Concurrency: 2}, func(r *rig) {
		answers := r.hold()
		r.add(put("a", 1))
		r.wantCalls("a1")
		r.wantPending("a", "a1")
		r.add(put("a", 2), put("b", 1), put("c", 1))
		r.wantCalls("b1")
		close(answers)
	})
}

func TestBackPressure(t *testing.T) {
	bubble(t, options{Size: 2, BatchSize: 1}, func(r *rig) {
		answers := r.hold()
		r.add(put("a", 1), put("b", 1), put("b", 2)) // the last needs no room
		ctx, cancel := context.WithCancel(bg)
		impatient := r.start(func() error { return r.Add(ctx, put("x", 1), 0) })
		c := r.start(func() error { return r.Add(bg, put("c", 1), 0) })
		d := r.start(func() error { return r.Add(bg, put("d", 1), 0) })
		cancel()
		r.is(<-impatient, context.Canceled)
		answers <- nil
		r.is(<-c, nil)
		closed := r.start(func() error { return r.Close(bg) })
		r.is(<-d, writing.ErrClosed)
		close(answers)
		r.is(<-closed, nil)
		r.wantCalls("a1", "b2", "c1")
	})
}

func TestBackoffHoldsUpOnlyTheFailedKey(t *testing.T) {
	bubble(t, options{RetryAfter: time.Minute, MaxRetryAfter: 3 * time.Minute, NoCoalescing: true, MaxAttempts: -1}, func(r *rig) {
		r.refuse("a")
		r.add(put("a", 1), put("b", 1), put("a", 2))
		r.advance(time.Second)
		r.wantCalls("a1 b1")
		for i := range 80 {
			r.add(put("b", 2))
			r.advance(time.Duration(min(i+1, 3))*time.Minute - 1)
			r.wantCalls("b2")
			r.advance(1)
			r.wantCalls("a1")
		}
		if n := strings.Count(r.log.String(), "keeps failing"); n != 1 {
			r.Errorf("%d warnings", n)
		}
		r.refuse()
		r.advance(3 * time.Minute)
		r.wantCalls("a1", "a2")
	})
}

func TestNewerOpSupersedesAFailedOne(t *testing.T) {
	bubble(t, options{BatchSize: 1, MaxAttempts: 1}, func(r *rig) {
		answers := r.hold()
		r.add(put("a", 1), put("a", 2))
		answers <- errDown
		r.wantCalls("a1")
		r.wantPending("a", "a2")
		r.add(put("a", 3))
		close(answers)
		r.advance(writing.DefaultRetryAfter)
		if r.wantCalls("a3"); r.log.Len() != 0 {
			r.Errorf("logged %s", &r.log)
		}
	})
}

func TestGivingUp(t *testing.T) {
	var told []op
	for name, c := range map[string]struct {
		onFailure func(op, error)
		logged    int
	}{
		"no handler": {nil, 2},
		"handler":    {func(o op, _ error) { told = append(told, o) }, 0},
		"panics":     {func(op, error) { panic("handler") }, 2},
		"exits":      {func(op, error) { runtime.Goexit() }, 2},
	} {
		bubble(t, options{MaxAttempts: 2, OnFailure: c.onFailure}, func(r *rig) {
			r.refuse("a", "b")
			r.add(put("a", 1), put("b", 1), put("c", 1))
			r.advance(time.Second)
			r.advance(time.Second)
			r.wantCalls("a1 b1 c1", "a1 b1")
			if n := strings.Count(r.log.String(), "error=down"); n != c.logged {
				r.Errorf("%s: logged %s", name, &r.log)
			}
			r.is(r.Close(bg), nil)
		})
	}
	if show(told) != "a1 b1" {
		t.Errorf("OnFailure was told of %q", show(told))
	}
}

func TestBadOpDoesNotSinkItsBatch(t *testing.T) {
	bubble(t, options{}, func(r *rig) {
		bad := put("37", 0)
		r.answer(func(_ context.Context, ops []op) error {
			if slices.Contains(ops, bad) {
				return errDown
			}
			return nil
		})
		for i := range writing.DefaultBatchSize - 1 {
			r.add(put(fmt.Sprint(i), 0))
		}
		r.wantUnwritten(r.Flush(bg), "370", errDown)
	})
}

func TestWriterPanicsOrExits(t *testing.T) {
	for want, fail := range map[error]func(){errDown: func() { panic(errDown) }, panics.ErrGoexit: runtime.Goexit} {
		bubble(t, options{MaxAttempts: 2}, func(r *rig) {
			r.answer(func(_ context.Context, ops []op) error {
				if !ops[0].Delete {
					fail()
				}
				return nil
			})
			r.add(put("a", 1), del("b"))
			r.wantUnwritten(r.Flush(bg), "a1", want)
			r.wantCalls("a1", "-b", "a1")
		})
	}
}

func TestCallbacksMayAddToAFullQueue(t *testing.T) {
	var add func(...op)
	onFailure := func(op, error) { add(put("c", 1), put("d", 1)) }
	bubble(t, options{Size: 1, MaxAttempts: 1, OnFailure: onFailure}, func(r *rig) {
		add = r.add
		r.answer(func(ctx context.Context, ops []op) error {
			if ops[0].Key != "a" {
				return nil
			}
			if r.Flush(ctx) == nil || r.Close(ctx) == nil {
				r.Error("the writer waited for itself")
			}
			r.is(r.Add(ctx, put("b", 1), 0), nil)
			return errDown
		})
		r.add(put("a", 1))
		r.wantCalls("a1", "b1", "c1", "d1")
	})
}

func TestBadOptions(t *testing.T) {
	for want, opts := range map[string]options{
		"Delay is negative":         {Delay: -1},
		"BatchSize is negative":     {BatchSize: -1},
		"Concurrency is negative":   {Concurrency: -1},
		": Size is negative":        {Size: -1},
		": RetryAfter is negative":  {RetryAfter: -1},
		"MaxRetryAfter is negative": {MaxRetryAfter: -1},
		"longer than MaxRetryAfter": {RetryAfter: 2, MaxRetryAfter: 1},
	} {
		if _, err := writing.NewQueue(&source{}, &opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want %q", err, want)
		}
	}
	for _, opts := range []*options{nil, {RetryAfter: time.Hour}, {MaxRetryAfter: 1}} {
		if _, err := writing.NewQueue(&source{}, opts); err != nil {
			t.Error(err)
		}
	}
	if _, err := writing.NewQueue[int, int](nil, nil); err == nil {
		t.Error("accepted a nil writer")
	}
}

func TestRetriesAndFirstAttemptsTakeTurns(t *testing.T) {
	bubble(t, options{BatchSize: 1}, func(r *rig) {
		r.refuse("a", "b")
		r.add(put("a", 1), put("b", 1))
		r.wantCalls("a1", "b1")
		answers := r.hold()
		r.add(put("c", 1), put("d", 1), put("e", 1))
		r.advance(time.Second)
		close(answers)
		r.wantCalls("c1", "a1", "d1", "b1", "e1")
	})
}

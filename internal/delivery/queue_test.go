package delivery

import (
	"context"
	"runtime"
	"testing"
	"testing/synctest"

	"github.com/larder-cache/larder/internal/panics"

	"github.com/larder-cache/larder/internal/waits"
)

// fill returns an asynchronous subscriber that is busy with "a!" and whose
// queue is full with "b".
func (r *rig) fill(drop bool) *Subscription {
	s := r.listen(r.record, Options[string]{Async: true, QueueSize: 1, DropWhenFull: drop})
	r.is(<-r.start(bg, "a!"), nil)
	r.is(r.send(bg, "b"), nil)
	return s
}

func TestBackPressure(t *testing.T) {
	bubble(t, func(r *rig) {
		r.fill(false)
		c, d := r.start(bg, "c!"), r.start(bg, "d")
		sweep := start(func() error { r.Dispatch(bg, r.post("e")); return nil })
		if r.waiting(c); r.Queued() != 1 {
			r.Errorf("Queued = %d", r.Queued())
		}
		r.gate <- struct{}{}
		r.is(<-c, nil)
		r.is(<-d, nil)
		r.waiting(sweep)
		close(r.gate)
		r.is(r.Close(bg), nil)
		r.wantHeard("a!", "b", "c!", "d", "e")
	})
}

func TestProducerThatCannotWaitLosesNothing(t *testing.T) {
	bubble(t, func(r *rig) {
		r.fill(false)
		ctx, cancel := context.WithCancel(bg)
		c := r.start(ctx, "c")
		cancel()
		r.is(<-c, context.Canceled)
		r.is(r.Deliver(holding(bg, true), r.post("d")), nil)
		r.is(waits.AsListener(func() error { return r.send(bg, "e") }), nil)
		if r.Queued() != 4 {
			r.Errorf("Queued = %d", r.Queued())
		}
		close(r.gate)
		r.is(r.Close(bg), nil)
		r.wantHeard("a!", "b", "c", "d", "e")
	})
}

func TestDropWhenFull(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.fill(true)
		r.is(r.send(bg, "c"), nil)
		close(r.gate)
		r.is(r.Close(bg), nil)
		if r.wantHeard("a!", "b"); s.Dropped() != 1 || r.Dropped() != 1 {
			r.Errorf("dropped %d, and %d in all", s.Dropped(), r.Dropped())
		}
	})
}

func TestUnsubscribeFreesProducers(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.fill(false)
		c := r.start(bg, "c")
		r.is(s.Close(), nil)
		r.is(s.Close(), nil)
		r.is(<-c, nil)
		closed := start(func() error { return r.Close(bg) })
		r.waiting(closed) // for the call that is under way
		close(r.gate)
		r.is(<-closed, nil)
		r.wantHeard("a!")
	})
}

func TestAsyncListenerFailures(t *testing.T) {
	bubble(t, func(r *rig) {
		r.listen(func(ctx context.Context, e string) error {
			if _ = r.record(ctx, e); ctx.Value(valueKey{}) != 7 || ctx.Err() != nil {
				r.Error("want the context's values without its cancellation")
			}
			switch e {
			case "a2":
				panic(errBoom)
			case "a3":
				runtime.Goexit()
			}
			return errBoom
		}, Options[string]{Async: true})
		ctx, cancel := context.WithCancel(context.WithValue(bg, valueKey{}, 7))
		r.is(r.Deliver(ctx, r.post("a1!"), r.post("a2"), r.post("a3"), r.post("a4")), nil)
		cancel()
		close(r.gate)
		r.is(r.Close(bg), nil)
		r.wantHeard("a1!", "a2", "a3", "a4")
		r.wantLogged(errBoom, errBoom, panics.ErrGoexit, errBoom)
	})
}

func TestAsyncListenerFillsItsOwnQueueDuringClose(t *testing.T) {
	bubble(t, func(r *rig) {
		r.listen(func(ctx context.Context, e string) error {
			if _ = r.record(ctx, e); e == "a!" {
				return r.Deliver(bg, r.post("a1"), r.post("a2"), r.post("a3"))
			}
			return nil
		}, Options[string]{Async: true, QueueSize: 1})
		r.is(r.send(bg, "a!"), nil)
		closed := start(func() error { return r.Close(bg) })
		close(r.gate)
		r.is(<-closed, nil)
		r.wantHeard("a!", "a1", "a2", "a3")
	})
}

func TestListenerMayCloseAndSettle(t *testing.T) {
	for _, async := range []bool{false, true} {
		bubble(t, func(r *rig) {
			var s *Subscription
			s = r.listen(func(ctx context.Context, e string) error {
				r.is(r.Settle(bg), nil)
				r.is(r.Close(bg), nil)
				r.is(s.Close(), nil)
				return r.record(ctx, e)
			}, Options[string]{Async: async})
			r.is(r.Deliver(bg, r.post("a1"), r.post("a2")), nil)
			synctest.Wait()
			if r.wantHeard("a1"); r.Active() {
				r.Error("active with no subscriber")
			}
		})
	}
}

func TestSettleAndCloseWait(t *testing.T) {
	bubble(t, func(r *rig) {
		r.listen(r.record, Options[string]{})
		r.start(bg, "a1!")
		r.Dispatch(bg, r.post("a2"))
		ended, cancel := context.WithCancel(bg)
		cancel()
		r.is(r.Settle(ended), context.Canceled)
		r.is(r.Close(ended), context.Canceled)
		_, err := r.Subscribe(r.record, Options[string]{})
		r.is(err, ErrClosed)

		settled, closed := start(func() error { return r.Settle(bg) }), start(func() error { return r.Close(bg) })
		r.waiting(settled)
		late := r.post("a3")
		close(r.gate)
		r.is(<-settled, nil)
		r.wantHeard("a1!", "a2")
		r.waiting(closed)
		r.Dispatch(bg, late)
		r.is(<-closed, nil)
		r.is(r.Close(ended), nil)
		r.is(r.send(bg, "a4"), nil)
		r.wantHeard("a1!", "a2", "a3")
	})
}

func TestSubscribe(t *testing.T) {
	bubble(t, func(r *rig) {
		for _, opts := range []Options[string]{{Async: true, QueueSize: -1}, {QueueSize: 1}, {DropWhenFull: true}} {
			if _, err := r.Subscribe(r.record, opts); err == nil {
				r.Errorf("accepted %+v", opts)
			}
		}
		if _, err := r.Subscribe(nil, Options[string]{}); err == nil || r.Active() {
			r.Error("accepted a nil listener")
		}
		earlier := r.post("a1")
		r.listen(r.record, Options[string]{})
		r.is(r.Deliver(bg, earlier, r.post("a2")), nil)
		r.wantHeard("a2")
	})
}

package loading_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/loading"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/writers"
)

func TestManyMissesShareOneLoad(t *testing.T) {
	for name, c := range map[string]struct {
		reply func() (any, error)
		want  any
		err   error
		holds values
	}{
		"a value":     {func() (any, error) { return "v", nil }, "v", nil, values{"k": "v"}},
		"no such key": {func() (any, error) { return nil, fmt.Errorf("row: %w", fault.ErrNotFound) }, nil, nil, nil},
		"a failure":   {func() (any, error) { return "v", errBoom }, nil, fault.ErrLoader, nil},
		"a panic":     {func() (any, error) { panic(errBoom) }, nil, errBoom, nil},
		"an exit":     {func() (any, error) { runtime.Goexit(); return "v", nil }, nil, panics.ErrGoexit, nil},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, loading.Settings{}, func(t *testing.T, r *rig) {
				gets := []*future.Future{r.get(t.Context(), "k"), r.get(t.Context(), "k"), r.get(t.Context(), "k")}
				r.asked("k")[0].reply <- c.reply
				for _, get := range gets {
					r.gives(get, c.want, c.err)
				}
				r.holds(c.holds)
			})
		})
	}
}

func TestAMissLooksAgainBeforeItAsks(t *testing.T) {
	run(t, loading.Settings{}, func(t *testing.T, r *rig) {
		r.put("k", "came after the miss")
		a, err := r.Miss(t.Context(), key("k"), r.source)
		r.gives(future.Of(a.Value, err), "came after the miss", nil)
	})
}

func TestACallerLeavesAndItsLoadGoesOn(t *testing.T) {
	type user struct{}
	run(t, loading.Settings{}, func(t *testing.T, r *rig) {
		ctx, cancel := context.WithCancel(context.WithValue(t.Context(), user{}, "ann"))
		get, c := r.get(ctx, "k"), r.asked("k")[0]
		cancel()
		r.gives(get, nil, context.Canceled)
		if c.ctx.Err() != nil || c.ctx.Value(user{}) != "ann" {
			t.Errorf("the source's context has the error %v, and the user %v", c.ctx.Err(), c.ctx.Value(user{}))
		}
		if c.answer("v", nil); c.ctx.Err() == nil {
			t.Error("the source's context outlives its call")
		}
		r.holds(values{"k": "v"})
	})
}

func TestTheTimeLimitHoldsForASourceThatIgnoresIt(t *testing.T) {
	const limit = 100 * time.Millisecond
	run(t, loading.Settings{Timeout: limit}, func(t *testing.T, r *rig) {
		// This leaves a worker whose timer is too early for the next call.
		r.get(t.Context(), "j")
		r.asked("j")[0].answer("v", nil)
		time.Sleep(limit / 2)

		began, get, late := time.Now(), r.get(t.Context(), "k"), r.asked("k")[0]
		r.gives(get, nil, context.DeadlineExceeded)
		if deadline, _ := late.ctx.Deadline(); time.Since(began) != limit || deadline.Sub(began) != limit {
			t.Errorf("the load had %v and was told of %v, in the bubble's time", time.Since(began), deadline.Sub(began))
		}

		// The next miss does not join the call that has overrun, whose answer is dropped.
		get, next := r.get(t.Context(), "k"), r.asked("k")[0]
		late.answer("late", nil)
		next.answer("next", nil)
		r.gives(get, "next", nil)
		r.holds(values{"j": "v", "k": "next"})
	})
}

func TestAWriteBeatsALoad(t *testing.T) {
	for name, write := range map[string]func(*rig){
		"a removal": func(r *rig) { r.put("k", nil) },
		"a Clear":   func(r *rig) { r.check(r.x.Clear(r.t.Context())) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, loading.Settings{}, func(t *testing.T, r *rig) {
				before, outdated := r.get(t.Context(), "k"), r.asked("k")[0]
				write(r)
				after, fresh := r.get(t.Context(), "k"), r.asked("k")[0] // it must not join the first

				outdated.answer("outdated", nil)
				r.gives(before, "outdated", nil)
				r.holds(nil)
				fresh.answer("fresh", nil)
				r.gives(after, "fresh", nil)
				r.holds(values{"k": "fresh"})
			})
		})
	}
}

func TestASourceThatNeedsItsOwnKeyIsADeadlock(t *testing.T) {
	run(t, loading.Settings{}, func(t *testing.T, r *rig) {
		r.get(t.Context(), "k")
		c := r.asked("k")[0]
		r.gives(r.get(c.ctx, "k"), nil, fault.ErrDeadlock)
		c.answer("v", nil)
	})
}

// The load cannot store until the owner has gone, so the owner waits only for its answer.
func TestAnOwnerJoinsTheLoadOfItsKey(t *testing.T) {
	run(t, loading.Settings{}, func(t *testing.T, r *rig) {
		get := r.get(t.Context(), "k")
		owner := future.Go(func() (value any, err error) {
			_, err = r.x.Run(t.Context(), key("k"), store.Exclusive, exec.Changes, func(o *exec.Op) error {
				value, _, err = r.ForOwner(o)
				return err
			})
			return value, err
		})
		r.asked("k")[0].answer("v", nil)
		r.gives(owner, "v", nil)
		r.gives(get, "v", nil)
		r.holds(values{"k": "v"})
	})
}

func TestABatchGoesWhenItIsFullOrHasWaited(t *testing.T) {
	run(t, loading.Settings{BatchSize: 2, BatchWait: time.Second}, func(t *testing.T, r *rig) {
		a, b, c := r.get(t.Context(), "a"), r.get(t.Context(), "b"), r.get(t.Context(), "c")
		r.asked("a b")[0].answer(values{"a": "1"}, nil)
		r.gives(a, "1", nil)
		r.gives(b, nil, nil)

		// After the removal the batch has two loads of one key, which it asks for once.
		r.put("c", nil)
		again := r.get(t.Context(), "c")
		r.asked("c")[0].answer(values{"c": "3"}, nil)
		r.gives(c, "3", nil)
		r.gives(again, "3", nil)

		d := r.get(t.Context(), "d")
		r.asked()
		time.Sleep(time.Second)
		r.asked("d")[0].answer(nil, errBoom)
		r.gives(d, nil, errBoom)
	})
}

func TestGetAllAsksOnlyForWhatNobodyHas(t *testing.T) {
	run(t, loading.Settings{}, func(t *testing.T, r *rig) {
		r.put("hit", "1")
		r.get(t.Context(), "joined")
		bulk, err := r.GetAll(t.Context(), keys("hit", "joined", "good", "bad", "absent"), r.source)
		r.check(err)
		calls := r.asked("good bad absent", "joined")
		calls[0].answer(values{"good": "3"}, fault.Partial[string](&writers.BulkError[string]{Failed: map[string]error{"bad": errBoom}}))
		calls[1].answer("2", nil)

		got, want := values{}, values{"hit": "1", "joined": "2", "good": "3"}
		out := bulk.Wait(t.Context(), func(k, v any) { got[k] = v })
		if !maps.Equal(got, want) || len(out.Failed) != 1 || !errors.Is(out.Failed["bad"], errBoom) {
			t.Errorf("got %v, and the errors %v", got, out.Failed)
		}
		r.holds(want)
	})
}

func TestALoadWhoseKeyIsOwnedHoldsUpNoOther(t *testing.T) {
	run(t, loading.Settings{BatchSize: 2, BatchWait: time.Second}, func(t *testing.T, r *rig) {
		owned, free := r.get(t.Context(), "owned"), r.get(t.Context(), "free")
		_, err := r.x.Run(t.Context(), key("owned"), store.Exclusive, exec.Changes, func(*exec.Op) error {
			r.asked("owned free")[0].answer(values{"owned": "1", "free": "2"}, nil)
			r.gives(free, "2", nil)
			return nil
		})
		r.check(err)
		r.gives(owned, "1", nil)
		r.holds(values{"owned": "1", "free": "2"})
	})
}

func TestExtrasAreKeptOnlyWhereNothingHasHappened(t *testing.T) {
	run(t, loading.Settings{}, func(t *testing.T, r *rig) {
		r.put("present", "old")
		r.get(t.Context(), "loading")
		_, err := r.GetAll(t.Context(), keys("asked"), r.source)
		r.check(err)
		calls := r.asked("asked", "loading")
		r.put("removed", nil)
		calls[0].answer(values{"asked": "v", "new": "extra", "present": "extra", "removed": "extra", "loading": "extra"}, nil)
		calls[1].answer("its own", nil)
		r.holds(values{"asked": "v", "new": "extra", "present": "old", "loading": "its own"})
		if !r.x.Unwatched() {
			t.Error("the write log is still watched")
		}
	})
}

func TestAnAgedValueIsServedWhileItIsRefreshed(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile any // a value that is put
		err       error
		want      values
	}{
		"a new value": {nil, nil, values{"k": "new"}},
		"a failure":   {nil, errBoom, values{"k": "old"}},
		"no such key": {nil, fault.ErrNotFound, nil},
		"a put first": {"put", nil, values{"k": "put"}},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, loading.Settings{}, func(t *testing.T, r *rig) {
				r.put("k", "old")
				for _, d := range []time.Duration{refreshAfter - 1, 1} {
					r.asked() // nothing, until the value is of age
					r.clock.Advance(d)
					r.gives(r.get(t.Context(), "k"), "old", nil)
				}
				r.gives(r.get(t.Context(), "k"), "old", nil) // this starts no second refresh
				if c.meanwhile != nil {
					r.put("k", c.meanwhile)
				}
				r.asked("k")[0].answer("new", c.err)
				r.holds(c.want)
			})
		})
	}
}

func TestBackgroundWorkTakesTurnsUnlessAMissNeedsIt(t *testing.T) {
	run(t, loading.Settings{}, func(t *testing.T, r *rig) {
		r.Refresh(t.Context(), key("a"))
		r.Refresh(t.Context(), key("b"))
		refresh := r.Refresh(t.Context(), key("c"))
		first := r.asked("a")[0]

		get := r.get(t.Context(), "c")
		r.asked("c")[0].answer("3", nil)
		r.gives(get, "3", nil)
		r.gives(refresh, "3", nil)

		first.answer("1", nil)
		r.asked("b")[0].answer("2", nil)
	})
}

func TestAMissWaitsForAPromisedValue(t *testing.T) {
	run(t, loading.Settings{}, func(t *testing.T, r *rig) {
		r.put("k", "old")
		promise := future.New()
		r.check(r.Promise(t.Context(), key("k"), promise))
		get := r.get(t.Context(), "k")
		promise.Complete("promised", nil)
		r.gives(get, "promised", nil)
		r.holds(values{"k": "promised"})
	})
}

func TestStopFailsLoadsAndDrainWaitsForTheirSource(t *testing.T) {
	run(t, loading.Settings{BatchSize: 2, BatchWait: time.Hour}, func(t *testing.T, r *rig) {
		gets := []*future.Future{r.get(t.Context(), "a"), r.get(t.Context(), "b"), r.get(t.Context(), "gathering")}
		c := r.asked("a b")[0]
		r.stop()
		drain := future.Go(func() (any, error) { return nil, r.Drain(t.Context()) })
		synctest.Wait()
		for _, get := range gets {
			if _, err := get.Result(); !fault.Is(err, fault.ErrClosed) {
				t.Errorf("a miss has the error %v", err)
			}
		}
		if future.Closed(drain.Done()) || c.ctx.Err() == nil {
			t.Error("Drain has not waited for the source, or that has not been told to stop")
		}
		c.answer(nil, nil)
		r.gives(drain, nil, nil)
	})
}

// goroutines counts those of the bubble, once they are all blocked.
func goroutines() int {
	synctest.Wait()
	stacks := make([]byte, 1<<20)
	return strings.Count(string(stacks[:runtime.Stack(stacks, true)]), "synctest bubble")
}

func TestWorkersEnd(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"when idle": func(*rig) { time.Sleep(time.Second) },
		"on Stop":   (*rig).stop,
	} {
		t.Run(name, func(t *testing.T) {
			run(t, loading.Settings{Timeout: time.Hour}, func(t *testing.T, r *rig) {
				before := goroutines()
				r.get(t.Context(), "k")
				r.asked("k")[0].answer("v", nil)
				kept := goroutines() - before
				end(r)
				if left := goroutines() - before; kept != 1 || left != 0 {
					t.Errorf("%d workers were kept and %d are left, want 1 and 0", kept, left)
				}
			})
		})
	}
}

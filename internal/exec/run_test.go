package exec_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/writers"
)

func fails(context.Context) error     { return errBoom }
func panicky(context.Context) error   { panic(errBoom) }
func exits(context.Context) (_ error) { runtime.Goexit(); return }

func TestStepsComeInOrder(t *testing.T) {
	run(t, func(_ *testing.T, r *rig) {
		r.check(r.put("k", "old"))
		var steps []string
		for _, name := range []string{"decide", "policy", "weigher", "writer", "listener"} {
			r.on[name] = func(context.Context) error {
				owned, puts := !r.Quiet(key("k").Hash), r.Stats.Tally()[stats.Puts]
				steps = append(steps, fmt.Sprintf("%s: %v, owned %t, puts %d", name, r.value("k"), owned, puts))
				return nil
			}
		}
		r.check(r.put("k", "new"))
		r.expect(steps,
			"decide: old, owned true, puts 1",
			"policy: old, owned true, puts 1",
			"weigher: old, owned true, puts 1",
			"writer: old, owned true, puts 1",
			"listener: new, owned false, puts 2")
	})
}

func TestUserCodeThatFailsLeavesTheKeyUsable(t *testing.T) {
	for name, c := range map[string]struct {
		in     string
		does   func(context.Context) error
		want   error
		writes int // calls of the writer
		value  string
	}{
		"decide fails":    {"decide", fails, errBoom, 0, "old"},
		"decide panics":   {"decide", panicky, errBoom, 0, "old"},
		"decide exits":    {"decide", exits, panics.ErrGoexit, 0, "old"},
		"policy panics":   {"policy", panicky, fault.ErrExpiry, 0, "old"},
		"weigher panics":  {"weigher", panicky, fault.ErrWeigher, 0, "old"},
		"weigher exits":   {"weigher", exits, panics.ErrGoexit, 0, "old"},
		"writer fails":    {"writer", fails, fault.ErrWriter, 1, "old"},
		"writer panics":   {"writer", panicky, fault.ErrWriter, 1, "old"},
		"writer exits":    {"writer", exits, panics.ErrGoexit, 1, "old"},
		"listener panics": {"listener", panicky, fault.ErrListener, 1, "new"},
		"listener exits":  {"listener", exits, panics.ErrGoexit, 1, "new"},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				r.check(r.put("k", "old"))
				r.on[c.in], r.written, r.events = c.does, nil, nil
				err := panics.Isolate(func() error { return r.put("k", "new") })
				if !errors.Is(err, c.want) || len(r.written) != c.writes {
					t.Errorf("got %v after the writes %q, want %v after %d", err, r.written, c.want, c.writes)
				}
				r.holds("k", c.value)

				synctest.Wait()
				clear(r.on)
				r.check(r.do(t.Context(), "k", (*exec.Op).Remove))
				r.expect(r.events, "Removed k="+c.value)
			})
		})
	}
}

func TestAWriterThatWritesItsOwnKeyIsADeadlock(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.on["writer"] = func(ctx context.Context) error { return r.do(ctx, "k", put("inner")) }
		if err := r.put("k", "outer"); !errors.Is(err, fault.ErrDeadlock) {
			t.Errorf("got %v, want a deadlock", err)
		}
	})
}

func TestEventsKeepTheOrderOfTheirKey(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		// While the first event is being heard, later changes take effect and theirs queue.
		gate := make(chan error)
		r.on["listener"] = func(context.Context) error { return <-gate }
		for _, decide := range []func(*exec.Op){put("1"), put("2"), (*exec.Op).Remove, put("3")} {
			go func() { r.check(r.do(t.Context(), "k", decide)) }()
			synctest.Wait()
		}
		r.holds("k", "3")
		close(gate)
		synctest.Wait()

		// A dead entry leaves before its successor comes.
		r.clock.Advance(time.Hour)
		r.check(r.put("k", "4"))
		r.expect(r.events, "Created k=1", "Updated k=2", "Removed k=2", "Created k=3", "Expired k=3", "Created k=4")
	})
}

func TestEventsReplayToTheContentsInSpiteOfEvictions(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		// The writer of each key makes room for another, so owned keys are evicted too.
		random := rand.New(rand.NewPCG(1, 2))
		for range 300 {
			order := random.Perm(6)
			r.on["writer"] = func(ctx context.Context) error {
				clear(r.on)
				return r.do(ctx, fmt.Sprint(order[0]), put("heavy"))
			}
			r.check(r.put(fmt.Sprint(order[1]), "big"))
		}
		synctest.Wait()

		replay := map[string]any{}
		for i, e := range r.events {
			kind, entry, _ := strings.Cut(e, " ")
			k, value, _ := strings.Cut(entry, "=")
			if absent := replay[k] == nil; absent != (kind == "Created") {
				t.Fatalf("the last of %q does not follow from the others", r.events[max(i-8, 0):i+1])
			}
			if replay[k] = value; kind == "Evicted" {
				replay[k] = nil
			}
		}
		for k, value := range replay {
			r.holds(k, value)
		}
	})
}

func TestStopEndsWaitsAndLetsAWrittenChangeCommit(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		gate := make(chan error)
		r.on["writer"] = func(context.Context) error { return <-gate }
		go func() { r.check(r.put("k", "written")) }()
		synctest.Wait()
		time.AfterFunc(time.Second, r.Stop)
		if err := r.put("k", "waiting"); !fault.Is(err, fault.ErrClosed) {
			t.Errorf("the wait for the key gave %v", err)
		}
		time.AfterFunc(time.Second, func() { close(gate) })
		r.check(r.Drain(t.Context(), false))
		r.expect(r.events, "Created k=written")
	})
}

func (r *rig) putAll(value string, ks ...string) fault.Outcomes {
	var keys []store.Key
	for _, k := range ks {
		keys = append(keys, key(k))
	}
	return r.RunAll(r.t.Context(), keys, exec.Changes, func(o *exec.Op) error {
		o.Put(value)
		return nil
	})
}

func TestRunAllCallsABulkWriterOnce(t *testing.T) {
	for name, c := range map[string]struct {
		err    error
		stored map[string]any
	}{
		"success":     {nil, map[string]any{"j": "v", "k": "v"}},
		"failure":     {errBoom, map[string]any{"j": nil, "k": nil}},
		"one key bad": {&writers.BulkError[any]{Failed: map[any]error{"k": errBoom}}, map[string]any{"j": "v", "k": nil}},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				r.on["writer"] = func(context.Context) error { return c.err }
				out := r.putAll("v", "j", "k")
				r.expect(r.written, "map[j:v k:v]")
				for k, want := range c.stored {
					if r.holds(k, want); fault.Is(out.Failed[k], fault.ErrWriter) != (want == nil) {
						t.Errorf("%s has the error %v", k, out.Failed[k])
					}
				}
			})
		})
	}
}

// If RunAll sat on one key while it waited for the other, one of these would never end.
func TestRunAllYieldsToAnOwnerThatNeedsItsKeys(t *testing.T) {
	for _, order := range [][2]string{{"j", "k"}, {"k", "j"}} {
		run(t, func(t *testing.T, r *rig) {
			failed := make(chan map[any]error)
			r.check(r.do(t.Context(), order[0], func(o *exec.Op) {
				go func() { failed <- r.putAll("all", "j", "k").Failed }()
				synctest.Wait()
				r.check(r.do(o.Context(), order[1], put("one")))
			}))
			if errs := <-failed; errs != nil {
				t.Error(errs)
			}
			r.expect(r.written, "one", "map[j:all k:all]")
		})
	}
}

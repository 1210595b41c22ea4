package delivery

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/waits"
)

var (
	bg      = context.Background()
	errBoom = errors.New("boom")
)

type valueKey struct{}

// rig is a hub whose events are strings. The first byte is the key.
type rig struct {
	*Hub[string]
	*testing.T
	gate chan struct{} // events that end in "!" wait for it

	mu     sync.Mutex
	heard  []string
	logged []error
}

// bubble runs test where a hang or a leaked goroutine is a failure.
func bubble(t *testing.T, test func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, gate: make(chan struct{})}
		r.Hub = NewHub[string](func(err error) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.logged = append(r.logged, err)
		})
		test(r)
		synctest.Wait()
		if ends, _ := r.lineEnds(); len(ends) != 0 {
			t.Errorf("%d keys are still in flight", len(ends))
		}
	})
}

func (r *rig) post(e string) *Ticket[string] {
	return post(r.Hub, uint64(e[0]), func() (string, bool) { return e, true })
}

func (r *rig) send(ctx context.Context, e string) error { return r.Deliver(ctx, r.post(e)) }

// holding returns ctx as a caller has it that holds a key, if nested.
func holding(ctx context.Context, nested bool) context.Context {
	if !nested {
		return ctx
	}
	return waits.With(ctx, new(waits.Task))
}

// start calls f on a new goroutine, and lets it get as far as it can.
func start(f func() error) chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	synctest.Wait()
	return done
}

func (r *rig) start(ctx context.Context, e string) chan error {
	return start(func() error { return r.send(ctx, e) })
}

func (r *rig) record(_ context.Context, e string) error {
	r.mu.Lock()
	r.heard = append(r.heard, e)
	r.mu.Unlock()
	if strings.HasSuffix(e, "!") {
		<-r.gate
	}
	return nil
}

func (r *rig) listen(fn func(context.Context, string) error, opts Options[string]) *Subscription {
	r.Helper()
	s, err := r.Subscribe(fn, opts)
	r.is(err, nil)
	return s
}

// on adds a synchronous listener for one event.
func (r *rig) on(event string, fn func(context.Context) error) {
	r.listen(func(ctx context.Context, _ string) error { return fn(ctx) },
		Options[string]{Accept: func(e string) bool { return e == event }})
}

func (r *rig) is(err, want error) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Errorf("error %v, want %v", err, want)
	}
}

func (r *rig) wantHeard(want ...string) {
	r.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.heard, want) {
		r.Errorf("heard %q, want %q", r.heard, want)
	}
}

func (r *rig) wantLogged(want ...error) {
	r.Helper()
	synctest.Wait()
	if !slices.EqualFunc(r.logged, want, errors.Is) {
		r.Errorf("logged %v, want %v", r.logged, want)
	}
}

func (r *rig) waiting(done chan error) {
	r.Helper()
	if synctest.Wait(); len(done) != 0 {
		r.Fatalf("the call did not wait, and returned %v", <-done)
	}
}

func TestListenerRunsWithTheCallersContext(t *testing.T) {
	bubble(t, func(r *rig) {
		r.listen(r.record, Options[string]{})
		ctx, cancel := context.WithCancel(context.WithValue(bg, valueKey{}, 7))
		r.on("a2", func(ctx context.Context) error {
			if cancel(); ctx.Value(valueKey{}) != 7 || ctx.Err() == nil {
				r.Error("not the caller's context")
			}
			return errBoom
		})
		first, second := r.start(bg, "a1!"), r.start(ctx, "a2")
		r.waiting(second)
		close(r.gate)
		r.is(<-first, nil)
		r.is(<-second, errBoom)
		r.wantLogged()
	})
}

func TestKeysDoNotWaitForEachOther(t *testing.T) {
	bubble(t, func(r *rig) {
		r.listen(r.record, Options[string]{})
		r.start(bg, "a1!")
		both := start(func() error { return r.Deliver(bg, r.post("a2"), nil, r.post("b1")) })
		r.is(r.send(bg, "b2"), nil)
		for key := range uint64(1000) { // some share a shard with "a"
			r.is(r.Deliver(bg, post(r.Hub, 1000+key, func() (string, bool) { return "", false })), nil)
		}
		r.waiting(both)
		close(r.gate)
		r.is(<-both, nil)
		r.wantHeard("a1!", "b1", "b2", "a2")
	})
}

func TestCrossedCallsDoNotDeadlock(t *testing.T) {
	bubble(t, func(r *rig) {
		r.listen(r.record, Options[string]{})
		a1, b1, a2, b2 := r.post("a1"), r.post("b1"), r.post("a2"), r.post("b2")
		other := start(func() error { return r.Deliver(bg, b2, a1) })
		r.is(r.Deliver(bg, a2, b1), nil)
		r.is(<-other, nil)
		if len(r.heard) != 4 {
			r.Errorf("heard %q", r.heard)
		}
	})
}

func TestHandOff(t *testing.T) {
	for name, call := range map[string]func(*rig, context.Context, func()){
		"nested":   func(r *rig, ctx context.Context, _ func()) { r.is(r.Deliver(holding(ctx, true), r.post("a2")), nil) },
		"dispatch": func(r *rig, ctx context.Context, _ func()) { r.Dispatch(ctx, r.post("a2")) },
		"context ends": func(r *rig, ctx context.Context, cancel func()) {
			done := r.start(ctx, "a2")
			r.waiting(done)
			cancel()
			r.is(<-done, context.Canceled)
		},
		"in another hub's listener": func(r *rig, ctx context.Context, _ func()) {
			other := &rig{T: r.T, Hub: NewHub[string](nil)}
			other.on("x", func(context.Context) error { return r.send(ctx, "a2") })
			r.is(other.send(bg, "x"), nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(r *rig) {
				r.listen(r.record, Options[string]{})
				r.on("a2", func(ctx context.Context) error {
					if ctx.Value(valueKey{}) != 7 || ctx.Err() != nil {
						r.Error("want the context's values without its cancellation")
					}
					return errBoom
				})
				first := r.start(bg, "a1!")
				ctx, cancel := context.WithCancel(context.WithValue(bg, valueKey{}, 7))
				call(r, ctx, cancel)
				cancel()
				r.wantHeard("a1!")
				close(r.gate)
				r.is(<-first, nil)
				r.wantHeard("a1!", "a2")
				r.wantLogged(errBoom)
			})
		})
	}
}

func TestEndedContextStillDeliversAtItsTurn(t *testing.T) {
	bubble(t, func(r *rig) {
		r.listen(r.record, Options[string]{})
		ctx, cancel := context.WithCancel(bg)
		cancel()
		r.is(r.Deliver(ctx, r.post("a1"), r.post("a2")), nil)
		r.wantHeard("a1", "a2")
	})
}

func deep(frames int, f func() error) error {
	if frames == 0 {
		return f()
	}
	return deep(frames-1, f)
}

func TestListenerChangesItsOwnKey(t *testing.T) {
	for name, call := range map[string]func(*rig, context.Context) error{
		"its context":     func(r *rig, ctx context.Context) error { return r.send(ctx, "a2") },
		"another context": func(r *rig, _ context.Context) error { return r.send(bg, "a2") },
		"deep stack": func(r *rig, _ context.Context) error {
			return deep(2000, func() error { return r.send(bg, "a2") })
		},
		"another goroutine": func(r *rig, ctx context.Context) error { return <-r.start(ctx, "a2") },
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(r *rig) {
				r.on("a1", func(ctx context.Context) error { return call(r, ctx) })
				r.listen(r.record, Options[string]{})
				r.is(r.send(bg, "a1"), nil)
				r.wantHeard("a1", "a2")
				if waits.InListener(bg) {
					r.Error("InListener outside a listener")
				}
			})
		})
	}
}

func TestLongChainOfEventsEndsBeforeTheCallReturns(t *testing.T) {
	bubble(t, func(r *rig) {
		n := 0
		r.on("a", func(ctx context.Context) error {
			if n++; n == 50_000 {
				return nil
			}
			return r.Deliver(ctx, r.post("a"))
		})
		if r.is(r.Deliver(holding(r.Context(), true), r.post("a")), nil); n != 50_000 {
			r.Errorf("heard %d events", n)
		}
	})
}

func TestCallerIsNotHeldByStrangers(t *testing.T) {
	for nested, strangers := range map[bool]int{true: 0, false: maxStrangers} {
		bubble(t, func(r *rig) {
			r.listen(r.record, Options[string]{})
			own := r.post("a")
			for range strangers {
				r.Dispatch(bg, r.post("a"))
			}
			r.Dispatch(bg, r.post("a!"))
			r.is(r.Deliver(holding(bg, nested), own), nil)
			close(r.gate)
			if r.is(r.Settle(bg), nil); len(r.heard) != strangers+2 {
				r.Errorf("heard %d events", len(r.heard))
			}
		})
	}
}

func TestPanicsBecomeErrors(t *testing.T) {
	bubble(t, func(r *rig) {
		errFilter := errors.New("filter")
		r.on("a1", func(context.Context) error { panic(errBoom) })
		r.listen(r.record, Options[string]{Accept: func(string) bool { panic(errFilter) }})
		r.listen(r.record, Options[string]{})
		err := r.send(bg, "a1")
		r.is(err, errBoom)
		r.is(err, errFilter)
		if _, ok := errors.AsType[*panics.Error](err); !ok {
			r.Errorf("%v carries no stack", err)
		}
		r.is(r.Deliver(bg, post(r.Hub, 'a', func() (string, bool) { panic(errBoom) })), errBoom)
		r.wantHeard("a1")
	})
}

func TestGoexitLosesNothing(t *testing.T) {
	for _, where := range []string{"listener", "filter", "event"} {
		bubble(t, func(r *rig) {
			exit := func(here, e string) bool {
				if here == where && e == "a2" {
					runtime.Goexit()
				}
				return true
			}
			r.listen(func(_ context.Context, e string) error { exit("listener", e); return nil },
				Options[string]{Accept: func(e string) bool { return exit("filter", e) }})
			r.listen(r.record, Options[string]{})
			r.start(bg, "a1!")
			tickets := []*Ticket[string]{post(r.Hub, 'a', func() (string, bool) { return "a2", exit("event", "a2") }), r.post("a3")}
			exited := start(func() error { return r.Deliver(bg, tickets...) })
			last := r.start(bg, "a4")
			close(r.gate)
			r.is(<-last, nil)
			r.waiting(exited)
			if where == "event" {
				r.wantHeard("a1!", "a3", "a4")
			} else {
				r.wantHeard("a1!", "a2", "a3", "a4")
			}
			r.wantLogged(panics.ErrGoexit)
		})
	}
}

func TestBrokenLogger(t *testing.T) {
	for _, fail := range []func(){runtime.Goexit, func() { panic("log") }} {
		bubble(t, func(r *rig) {
			r.Hub = NewHub[string](func(error) { r.is(r.send(bg, "a2"), nil); fail() })
			r.on("a1", func(context.Context) error { return errBoom })
			r.listen(r.record, Options[string]{})
			r.Dispatch(bg, r.post("a1"))
			r.wantHeard("a1", "a2")
		})
	}
}

func TestUncontendedDeliveryAllocatesOnlyTheTicket(t *testing.T) {
	h := NewHub[int](nil)
	if _, err := h.Subscribe(func(context.Context, int) error { return nil }, Options[int]{}); err != nil {
		t.Fatal(err)
	}
	event := func() (int, bool) { return 1, true }
	if n := testing.AllocsPerRun(100, func() { _ = h.Deliver(bg, post(h, 1, event)) }); n != 1 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkDeliver(b *testing.B) {
	h := NewHub[int](nil)
	if _, err := h.Subscribe(func(context.Context, int) error { return nil }, Options[int]{}); err != nil {
		b.Fatal(err)
	}
	b.ReportAllocs()
	for key := uint64(0); b.Loop(); key++ {
		_ = h.Deliver(bg, post(h, key, func() (int, bool) { return 1, true }))
	}
}

// made is a ticket whose event a function makes.
type made[E any] struct {
	ticket Ticket[E]
	event  func() (E, bool)
}

func (m *made[E]) Event() (E, bool) { return m.event() }

func post[E any](h *Hub[E], key uint64, event func() (E, bool)) *Ticket[E] {
	m := &made[E]{event: event}
	h.Post(&m.ticket, key, m)
	return &m.ticket
}

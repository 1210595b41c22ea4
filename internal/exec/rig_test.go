package exec_test

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/lifetime"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

var (
	errBoom = errors.New("boom")
	seed    = maphash.MakeSeed()
)

func key(k string) store.Key { return store.Key{Key: k, Hash: maphash.String(seed, k)} }

// A rig is an executor of strings on a manual clock, and all of its user code: a policy,
// a weigher, a bulk writer and a listener.
type rig struct {
	exec.Executor
	t     *testing.T
	clock *expiry.ManualClock

	// on has what user code does, by its name. It does nothing by default.
	on map[string]func(context.Context) error

	written, events []string
}

// run runs test in a bubble, and checks that it leaves nothing in progress on the key "k".
func run(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, clock: expiry.NewManualClock(), on: map[string]func(context.Context) error{}}
		r.open()
		test(t, r)
		if synctest.Wait(); !r.Quiet(key("k").Hash) {
			t.Error("the key still has an owner, a claim or an eviction")
		}
		r.Stop()
		r.check(errors.Join(r.Drain(t.Context(), false), r.Stack.Close(t.Context())))
	})
}

func (r *rig) open() {
	ctx, log := r.t.Context(), slog.New(slog.DiscardHandler)
	r.Init("test", log, 0)
	r.Stats.Switch(true)
	r.Writer = r
	s := &exec.Settings{Clock: clock.New(r.clock), Life: lifetime.Rules{
		AfterCreate: expiry.Forever, AfterWrite: time.Hour, AfterAccess: expiry.Forever,
		Policy: expiry.Policy[any, any]{Update: func(any, any, time.Duration) time.Duration {
			_ = r.call(ctx, "policy") // it can only panic
			return expiry.Forever
		}},
	}}
	spec := store.Spec{Limit: 10, Weigher: func(_, value any) int64 {
		_ = r.call(ctx, "weigher") // it can only panic
		return int64(len(value.(string)))
	}}
	spec.Backend, spec.Unit = store.NewBackend("native", native.Provider{}, false), spi.UnitWeight
	env := store.Env{Logger: log, Form: store.FormOf[string, string](), Hash: func(k any) uint64 { return key(k.(string)).Hash }}
	r.check(r.Open(ctx, s, env, store.Layout{Authority: spec, Clock: s.Clock}))

	_, err := r.Hub.Subscribe(func(ctx context.Context, e exec.Event) error {
		err := r.call(ctx, "listener")
		r.events = append(r.events, fmt.Sprint(e.Type, " ", e.Key, "=", e.Value))
		return err
	}, delivery.Options[exec.Event]{})
	r.check(err)
}

func (r *rig) call(ctx context.Context, name string) error {
	if f := r.on[name]; f != nil {
		return f(ctx)
	}
	return nil
}

func (r *rig) write(ctx context.Context, change any) error {
	r.written = append(r.written, fmt.Sprint(change))
	return r.call(ctx, "writer")
}

func (r *rig) Write(ctx context.Context, _, value any) error       { return r.write(ctx, value) }
func (r *rig) Delete(ctx context.Context, key any) error           { return r.write(ctx, key) }
func (r *rig) WriteAll(ctx context.Context, all map[any]any) error { return r.write(ctx, all) }
func (r *rig) DeleteAll(ctx context.Context, keys []any) error     { return r.write(ctx, keys) }

// do runs an operation on k that decides as decide does.
func (r *rig) do(ctx context.Context, k string, decide func(*exec.Op)) error {
	_, err := r.Run(ctx, key(k), store.Exclusive, exec.Changes, func(o *exec.Op) error {
		decide(o)
		return r.call(o.Context(), "decide")
	})
	return err
}

func put(value string) func(*exec.Op) { return func(o *exec.Op) { o.Put(value) } }

func (r *rig) put(k, value string) error { return r.do(r.t.Context(), k, put(value)) }

// value returns the value of k, or nil.
func (r *rig) value(k string) any {
	a, err := r.Read(r.t.Context(), key(k), 0)
	r.check(err)
	return a.Value
}

// stake stakes a claim on "k", in place of any other.
func (r *rig) stake(p exec.Purpose) *exec.Claim {
	return r.Stake(&exec.Claim{Key: key("k"), Purpose: p}, func(*exec.Claim) bool { return false })
}

// store ends a load as package loading does.
func (r *rig) store(c *exec.Claim, loaded exec.Loaded) {
	receipt := r.Store(r.t.Context(), c, loaded, true)
	r.Withdraw(c)
	r.check(errors.Join(receipt.Err, r.Deliver(r.t.Context(), receipt.Tickets)))
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Error(err)
	}
}

func (r *rig) holds(k string, want any) {
	r.t.Helper()
	if got := r.value(k); got != want {
		r.t.Errorf("%s has the value %v, want %v", k, got, want)
	}
}

func (r *rig) expect(got []string, want ...string) {
	r.t.Helper()
	if !slices.Equal(got, want) {
		r.t.Errorf("got %q, want %q", got, want)
	}
}

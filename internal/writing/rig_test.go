package writing_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/writers"
)

type (
	op        = writers.Op[string, int]
	options   = writing.QueueOptions[string, int]
	unwritten = writers.UnwrittenError[string, int]
)

var (
	bg      = context.Background()
	errDown = errors.New("down")
)

func put(key string, value int) op { return op{Key: key, Value: value} }
func del(key string) op            { return op{Key: key, Delete: true} }

// show writes ops as "a1 -b".
func show(ops []op) string {
	var words []string
	for _, o := range ops {
		if o.Delete {
			words = append(words, "-"+o.Key)
		} else {
			words = append(words, fmt.Sprint(o.Key, o.Value))
		}
	}
	return strings.Join(words, " ")
}

// source is a bulk writer that records its calls, and lets hook answer them.
type source struct {
	writers.Funcs[string, int]
	hook func(context.Context, []op) error

	mu    sync.Mutex
	calls []string
}

func (s *source) WriteAll(ctx context.Context, entries map[string]int) error {
	var ops []op
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		ops = append(ops, put(key, entries[key]))
	}
	clear(entries) // a writer may change its argument
	return s.call(ctx, ops)
}

func (s *source) DeleteAll(ctx context.Context, keys []string) error {
	var ops []op
	for _, key := range keys {
		ops = append(ops, del(key))
	}
	clear(keys)
	return s.call(ctx, ops)
}

func (s *source) call(ctx context.Context, ops []op) error {
	s.mu.Lock()
	s.calls = append(s.calls, show(ops))
	hook := s.hook
	s.mu.Unlock()
	if hook == nil {
		return nil
	}
	return hook(ctx, ops)
}

// countingClock knows how many of its timers are pending.
type countingClock struct {
	*expiry.ManualClock
	pending sync.Map
}

func (c *countingClock) AfterFunc(d time.Duration, f func()) func() bool {
	c.pending.Store(&f, true)
	stop := c.ManualClock.AfterFunc(d, func() { c.pending.Delete(&f); f() })
	return func() bool { c.pending.Delete(&f); return stop() }
}

type rig struct {
	*testing.T
	*writing.Queue[string, int]
	source source
	clock  countingClock
	log    bytes.Buffer
}

// bubble runs test, which leaves the queue empty, where a hang or a leaked
// goroutine or timer is a failure.
func bubble(t *testing.T, opts options, test func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t}
		r.clock.ManualClock = expiry.NewManualClock()
		opts.Clock, opts.Logger = &r.clock, slog.New(slog.NewTextHandler(&r.log, nil))
		var err error
		if r.Queue, err = writing.NewQueue(&r.source, &opts); err != nil {
			t.Fatal(err)
		}
		test(r)
		if synctest.Wait(); r.Len() != 0 {
			t.Errorf("%d ops are left", r.Len())
		}
		for range r.clock.pending.Range {
			t.Error("an empty queue has a timer")
		}
	})
}

func (r *rig) answer(hook func(context.Context, []op) error) {
	r.source.mu.Lock()
	defer r.source.mu.Unlock()
	r.source.hook = hook
}

// hold makes each call of the writer wait for its answer on the channel.
func (r *rig) hold() chan error {
	answers := make(chan error)
	r.answer(func(context.Context, []op) error { return <-answers })
	return answers
}

// refuse makes the writer fail those keys alone.
func (r *rig) refuse(keys ...string) {
	r.answer(func(_ context.Context, ops []op) error {
		failed := map[string]error{}
		for _, o := range ops {
			if slices.Contains(keys, o.Key) {
				failed[o.Key] = errDown
			}
		}
		if len(failed) == 0 {
			return nil
		}
		return &writers.BulkError[string]{Failed: failed}
	})
}

func (r *rig) add(ops ...op) {
	r.Helper()
	for _, o := range ops {
		r.is(r.Add(bg, o, 0), nil)
	}
}

func (r *rig) advance(d time.Duration) {
	synctest.Wait()
	r.clock.Advance(d)
	synctest.Wait()
}

func (r *rig) is(err, want error) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Errorf("error %v, want %v", err, want)
	}
}

// wantCalls checks the writer's calls since it was last called.
func (r *rig) wantCalls(want ...string) {
	r.Helper()
	synctest.Wait()
	r.source.mu.Lock()
	defer r.source.mu.Unlock()
	if !slices.Equal(r.source.calls, want) {
		r.Errorf("calls %q, want %q", r.source.calls, want)
	}
	r.source.calls = nil
}

func (r *rig) wantPending(key, want string) {
	r.Helper()
	got := ""
	if o, ok := r.Pending(key); ok {
		got = show([]op{o})
	}
	if got != want {
		r.Errorf("Pending(%q) = %q, want %q", key, got, want)
	}
}

func (r *rig) wantUnwritten(err error, want string, cause error) {
	r.Helper()
	if e, ok := errors.AsType[*unwritten](err); !ok || show(e.Ops) != want || !errors.Is(err, cause) {
		r.Errorf("error %v, want %q unwritten because of %v", err, want, cause)
	}
}

// start calls f on a new goroutine, and checks that it has to wait.
func (r *rig) start(f func() error) chan error {
	r.Helper()
	done := make(chan error, 1)
	go func() { done <- f() }()
	if synctest.Wait(); len(done) != 0 {
		r.Fatalf("the call did not wait, and returned %v", <-done)
	}
	return done
}

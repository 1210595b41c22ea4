package tck

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"reflect"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/spi"
)

// maxHangs is how many cases may hang before the rest fail without running.
const maxHangs = 5

// A trial is one run of one case. Unlike a testing.T, it can be failed from any
// goroutine, and abandoned while its goroutines still run. Its first failure
// ends it.
type trial struct {
	*suite
	ctx      context.Context // ends with the case, and so frees whatever waits at a gate
	cancel   context.CancelFunc
	label    string // is on every goroutine that the case starts, however indirectly
	patience time.Duration
	clock    *expiry.ManualClock

	failed chan struct{}
	keys   set // those that caches have been given, which stand in for the listing of an unlisted store

	mu       sync.Mutex
	failure  string
	timedOut bool
	cleanups []func()
	stage    string // what the case is at, if its messages need that

	// The errors that the provider has given to managers, which may have gone on without a word.
	firstError error
	errors     int
}

// try runs c, and returns its failure.
func (s *suite) try(c testCase) error {
	hangs := s.hangs.Load()
	if hangs >= maxHangs {
		return fmt.Errorf("not run, because %d earlier cases hung", hangs)
	}
	t := &trial{suite: s, label: s.uniqueName(), patience: s.timeout, clock: expiry.NewManualClock(), failed: make(chan struct{})}
	if hangs > 0 {
		t.patience /= 10 // the run has failed already, and should end soon
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	defer t.cancel()

	limit := 2 * t.patience
	if c.needs&realTime != 0 {
		limit += 2 * maxDelay
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		label(t.label)
		<-t.spawn(func() { c.run(t) })
		t.cancel()
		for f := t.nextCleanup(); f != nil; f = t.nextCleanup() {
			<-t.spawn(f)
		}
	}()

	select {
	case <-done:
	case <-t.failed:
	case <-time.After(limit):
		t.timeOut("the case to end")
	}
	select {
	case <-done:
	case <-time.After(min(t.patience, time.Second)): // the provider may be stuck for good
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	if t.timedOut {
		s.hangs.Add(1)
	}
	if t.failure == "" {
		return nil
	}
	return fmt.Errorf("\nrule: %s\n but: %s", c.rule, t.failure)
}

func (s *suite) uniqueName() string { return fmt.Sprintf("tck-%s-%d", s.id, s.names.Add(1)) }

// random returns the run's random sequence of that number.
func (s *suite) random(stream int) *rand.Rand { return rand.New(rand.NewPCG(s.seed, uint64(stream))) }

// cleanup runs f when the case ends, before those that were added earlier.
func (t *trial) cleanup(f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cleanups = append(t.cleanups, f)
}

func (t *trial) nextCleanup() (f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := len(t.cleanups); n > 0 {
		f, t.cleanups = t.cleanups[n-1], t.cleanups[:n-1]
	}
	return f
}

// errorf fails the case. Callbacks use it, since it returns.
func (t *trial) errorf(format string, args ...any) {
	t.fail(fmt.Sprintf(format, args...), callSites(), false)
}

// fatalf fails the case, and ends the calling goroutine.
func (t *trial) fatalf(format string, args ...any) {
	t.errorf(format, args...)
	runtime.Goexit()
}

func (t *trial) timeOut(what string) {
	_, stacks := goroutines(t.label)
	t.fail("timed out waiting for "+what, "\nthe case's goroutines are:\n"+stacks, true)
}

// fail puts what the trial knows between a failure and its place in the code.
func (t *trial) fail(failure, place string, timedOut bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.failure == "" {
		if t.stage != "" {
			failure += "\nwhen: " + t.stage
		}
		if t.errors > 0 {
			failure += fmt.Sprintf("\nalso: the provider had failed %d of the manager's calls, the first with: %v", t.errors, t.firstError)
		}
		t.failure, t.timedOut = failure+place, timedOut
		close(t.failed)
		t.cancel()
	}
}

// during runs f, and adds stage to the message if the case fails meanwhile.
func (t *trial) during(stage string, f func()) {
	enter := func(stage string) {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.stage = stage
	}
	enter(stage)
	f()
	enter("") // not deferred, since a panic is reported further up
}

// noted returns an error of the provider on its way to a manager, and keeps it for the message
// of a later failure, unless it is an ordinary answer.
func (t *trial) noted(err error) error {
	ordinary := []error{nil, spi.ErrLeased, spi.ErrLeaseLost, errors.ErrUnsupported, context.Canceled}
	if !slices.ContainsFunc(ordinary, func(target error) bool { return errors.Is(err, target) }) {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.errors++; t.errors == 1 {
			t.firstError = err
		}
	}
	return err
}

// callSites names the lines of the kit that led to a failure.
func callSites() string {
	pcs := make([]uintptr, 32)
	frames := runtime.CallersFrames(pcs[:runtime.Callers(2, pcs)])
	var sites []string
	for more := true; more; {
		var f runtime.Frame
		f, more = frames.Next()
		if file := path.Base(f.File); strings.Contains(f.Function, "/tck.") && file != "trial.go" && file != "wait.go" {
			sites = append(sites, fmt.Sprintf("%s:%d", file, f.Line))
		}
	}
	return "\n  at: " + strings.Join(sites, ", ")
}

// check fails the case unless ok.
func (t *trial) check(ok bool, format string, args ...any) {
	if !ok {
		t.fatalf(format, args...)
	}
}

// ok fails the case if there is an error.
func (t *trial) ok(err error) {
	if err != nil {
		t.fatalf("unexpected error: %v", err)
	}
}

// is fails the case unless err is every one of targets.
func (t *trial) is(what string, err error, targets ...error) {
	for _, target := range targets {
		t.check(errors.Is(err, target), "%s gave the error %q, want %q", what, fmt.Sprint(err), fmt.Sprint(target))
	}
}

// refused fails the case unless there is an error that mentions every word.
func (t *trial) refused(what string, err error, words ...string) {
	t.check(err != nil, "%s succeeded, want an error", what)
	for _, word := range words {
		t.check(strings.Contains(strings.ToLower(err.Error()), strings.ToLower(word)),
			"%s gave the error %q, which does not mention %q", what, err, word)
	}
}

// equal fails the case unless got and want are deeply equal.
func equal[T any](t *trial, what string, got, want T) {
	if !reflect.DeepEqual(got, want) {
		t.fatalf("%s: got %.400s, want %.400s", what, fmt.Sprintf("%#v", got), fmt.Sprintf("%#v", want))
	}
}

// same fails the case unless got lists want, in order.
func (t *trial) same(what string, got []string, want ...string) {
	t.check(slices.Equal(got, want), "%s: got %q, want %q", what, got, want)
}

// spawn runs f on a goroutine where a panic fails the case, and closes the
// channel when f ends.
func (t *trial) spawn(f func()) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer t.catch(nil)
		debug.SetPanicOnFault(true) // as when a store hands out memory that it has mapped
		f()
	}()
	return done
}

// catch is deferred. It turns a panic into a failure, and into an error too if
// err is not nil.
func (t *trial) catch(err *error) {
	r := recover()
	switch r := r.(type) {
	case nil:
		return
	case unexpected:
		t.errorf("%v", r)
	default:
		t.fail(fmt.Sprintf("panic: %v", r), "\n"+string(debug.Stack()), false)
	}
	if err != nil {
		*err = fmt.Errorf("panic: %v", r)
	}
}

// unexpected is the panic with which must fails a case.
type unexpected struct{ err error }

// String shows the error where the manager recovers the panic, in user code.
func (u unexpected) String() string { return "unexpected error: " + u.err.Error() }

// must returns a call's result, or fails the case with its error.
func must[T any](result T, err error) T {
	if err != nil {
		panic(unexpected{err})
	}
	return result
}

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
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"time"
)

// A trial is one run of one case. Unlike a testing.T, it can be failed from any
// goroutine, and abandoned while its goroutines still run. Its first failure
// ends it.
type trial struct {
	*suite
	ctx      context.Context // ends with the case, and so frees whatever waits at a gate
	cancel   context.CancelFunc
	label    string // is on every goroutine that the case starts, however indirectly
	patience time.Duration

	failed chan struct{}

	mu       sync.Mutex
	failure  string
	timedOut bool
	cleanups []func()
}

// try runs c, and returns its failure.
func (s *suite) try(c testCase) error {
	if s.hangs >= maxHangs {
		return fmt.Errorf("not run, because %d earlier cases hung", s.hangs)
	}
	t := &trial{suite: s, label: s.uniqueName(), patience: s.timeout, failed: make(chan struct{})}
	if s.hangs > 0 {
		t.patience /= 10 // the run has failed already, and should end soon
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	defer t.cancel()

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
	case <-time.After(2 * t.patience):
		t.timeOut("the case to end")
	}
	select {
	case <-done:
	case <-time.After(min(t.patience, time.Second)): // the provider may be stuck for good
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	if t.timedOut {
		s.hangs++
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
	t.fail(fmt.Sprintf(format, args...)+callSites(), false)
}

// fatalf fails the case, and ends the calling goroutine.
func (t *trial) fatalf(format string, args ...any) {
	t.errorf(format, args...)
	runtime.Goexit()
}

func (t *trial) timeOut(what string) {
	_, stacks := goroutines(t.label)
	t.fail(fmt.Sprintf("timed out waiting for %s; the case's goroutines are:\n%s", what, stacks), true)
}

func (t *trial) fail(failure string, timedOut bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.failure == "" {
		t.failure, t.timedOut = failure, timedOut
		close(t.failed)
		t.cancel()
	}
}

// callSites names the lines of the kit that led to a failure.
func callSites() string {
	pcs := make([]uintptr, 32)
	frames := runtime.CallersFrames(pcs[:runtime.Callers(2, pcs)])
	var sites []string
	for more := true; more; {
		var f runtime.Frame
		f, more = frames.Next()
		if file := path.Base(f.File); strings.Contains(f.Function, "/tck.") && file != "trial.go" {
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
		f()
	}()
	return done
}

// catch is deferred. It turns a panic into a failure, and into an error too if
// err is not nil.
func (t *trial) catch(err *error) {
	if r := recover(); r != nil {
		t.fail(fmt.Sprintf("panic: %v\n%s", r, debug.Stack()), false)
		if err != nil {
			*err = fmt.Errorf("panic: %v", r)
		}
	}
}

// start runs f on n goroutines, and returns a function that waits for them.
func (t *trial) start(n int, f func(i int)) (wait func()) {
	done := make([]<-chan struct{}, n)
	for i := range done {
		done[i] = t.spawn(func() { f(i) })
	}
	return func() {
		for _, d := range done {
			t.await("a goroutine to finish", d)
		}
	}
}

// parallel runs f on n goroutines, and waits for them.
func (t *trial) parallel(n int, f func(i int)) { t.start(n, f)() }

// meanwhile calls f over and over on a goroutine, until stop is called.
func (t *trial) meanwhile(f func(i int)) (stop func()) {
	ctx, cancel := context.WithCancel(t.ctx)
	wait := t.start(1, func(int) {
		for i := 0; ctx.Err() == nil; i++ {
			f(i)
			runtime.Gosched()
		}
	})
	return func() { cancel(); wait() }
}

// await waits for something that has to happen.
func (t *trial) await(what string, done <-chan struct{}) {
	select {
	case <-done:
	case <-t.failed:
	case <-time.After(t.patience):
		t.timeOut(what)
	}
	t.stopIfFailed()
}

func (t *trial) stopIfFailed() {
	if closed(t.failed) {
		runtime.Goexit()
	}
}

// eventually waits for a condition that has to come true.
func (t *trial) eventually(what string, cond func() bool) {
	if !t.within(t.patience, cond) {
		t.timeOut(what)
		runtime.Goexit()
	}
}

// within reports whether cond came true in time.
func (t *trial) within(d time.Duration, cond func() bool) bool {
	deadline := time.Now().Add(d)
	for pause := 50 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
		late := time.Now().After(deadline)
		if cond() {
			return true
		}
		t.stopIfFailed()
		if late {
			return false
		}
		time.Sleep(pause)
	}
}

// linger gives something that must not happen the chance to. On a slow machine
// it can let a fault through, but it never fails a correct provider.
func linger() { time.Sleep(5 * time.Millisecond) }

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// A gate holds user code at a known point.
type gate struct {
	t               *trial
	reached, opened chan struct{}
	reach, open     func()
}

func (t *trial) gate() *gate {
	g := &gate{t: t, reached: make(chan struct{}), opened: make(chan struct{})}
	g.reach = sync.OnceFunc(func() { close(g.reached) })
	g.open = sync.OnceFunc(func() { close(g.opened) })
	return g
}

// pass waits until the gate is open or the case is over.
func (g *gate) pass() {
	g.reach()
	select {
	case <-g.opened:
	case <-g.t.ctx.Done():
	}
}

// await waits until somebody has come to the gate.
func (g *gate) await() { g.t.await("a call to reach its gate", g.reached) }

// A journal is a list that any goroutine may add to.
type journal[T any] struct {
	mu    sync.Mutex
	items []T
}

func (j *journal[T]) add(item T) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.items = append(j.items, item)
}

func (j *journal[T]) len() int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return len(j.items)
}

// take returns what was added since the last call.
func (j *journal[T]) take() (items []T) {
	j.mu.Lock()
	defer j.mu.Unlock()
	items, j.items = j.items, nil
	return items
}

// label marks this goroutine, and all that it starts from now on.
func label(name string) {
	pprof.SetGoroutineLabels(pprof.WithLabels(context.Background(), pprof.Labels("tck", name)))
}

// goroutines counts and lists the goroutines that carry a label.
func goroutines(name string) (count int, stacks string) {
	var profile strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&profile, 1) // a Builder does not fail
	_, groups, _ := strings.Cut(profile.String(), "\n")
	for group := range strings.SplitSeq(groups, "\n\n") {
		var n int
		if _, err := fmt.Sscanf(group, "%d @", &n); err == nil && strings.Contains(group, `"`+name+`"`) {
			count += n
			stacks += group + "\n\n"
		}
	}
	return count, stacks
}

// leavesNoGoroutines fails the case if each call of use leaves a goroutine
// behind. Those that a provider starts once, such as a connection pool's, are
// allowed for by trying several rounds.
func (t *trial) leavesNoGoroutines(use func()) {
	const rounds, uses = 4, 5
	for round := 1; ; round++ {
		name := t.uniqueName()
		t.parallel(1, func(int) {
			label(name)
			for range uses {
				use()
			}
		})
		wait := 50 * time.Millisecond
		if round == rounds {
			wait = t.patience
		}
		var left int
		var stacks string
		if t.within(wait, func() bool { left, stacks = goroutines(name); return left < uses }) {
			return
		}
		t.check(round < rounds, "%d goroutines outlive %d calls of Close:\n%s", left, uses, stacks)
	}
}

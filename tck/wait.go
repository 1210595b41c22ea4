package tck

import (
	"context"
	"maps"
	"runtime"
	"slices"
	"sync"
	"time"
)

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

// slack is what a case adds to a time that the provider has to keep, for the sake of a slow machine.
func (t *trial) slack() time.Duration { return t.patience / 6 }

// sleep lets real time pass.
func (t *trial) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-t.failed:
		runtime.Goexit()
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

// A set is a set of strings that any goroutine may add to.
type set struct {
	mu    sync.Mutex
	items map[string]bool
}

func (s *set) add(item string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.items == nil {
		s.items = map[string]bool{}
	}
	s.items[item] = true
}

func (s *set) has(item string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.items[item]
}

// all returns the items in order.
func (s *set) all() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.items))
}

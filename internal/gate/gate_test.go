package gate_test

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/larder-cache/larder/internal/gate"
)

var bg = context.Background()

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("error %v, want %v", err, want)
	}
}

// blocked calls f on a new goroutine, and checks that it has to wait.
func blocked(t *testing.T, f func() error) chan error {
	t.Helper()
	done := make(chan error, 1)
	go func() { done <- f() }()
	if synctest.Wait(); len(done) != 0 {
		t.Fatalf("the call did not wait, and returned %v", <-done)
	}
	return done
}

func visit(ctx context.Context, g *gate.Gate) error {
	pass, err := g.Enter(ctx)
	if err == nil {
		pass.Leave()
	}
	return err
}

func TestPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := gate.New()
		pass, err := g.Enter(bg)
		is(t, err, nil)

		ctx, cancel := context.WithCancel(bg)
		abandoned := blocked(t, func() error { _, err := g.Pause(ctx); return err })
		visitor := blocked(t, func() error { return visit(bg, g) })
		cancel()
		is(t, <-abandoned, context.Canceled)
		is(t, <-visitor, nil)

		var resume func()
		paused := blocked(t, func() (err error) { resume, err = g.Pause(bg); return err })
		pass.Leave()
		is(t, <-paused, nil)
		if _, ok := g.TryEnter(); ok {
			t.Fatal("entered a paused gate")
		}
		is(t, visit(ctx, g), context.Canceled)
		_, err = g.Pause(ctx)
		is(t, err, context.Canceled)
		visitor = blocked(t, func() error { return visit(bg, g) })
		resume()
		is(t, <-visitor, nil)
	})
}

func TestClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := gate.New()
		resume, err := g.Pause(bg)
		is(t, err, nil)
		visitor := blocked(t, func() error { return visit(bg, g) })

		ended, cancel := context.WithCancel(bg)
		cancel()
		is(t, g.Close(ended), context.Canceled)
		is(t, <-visitor, gate.ErrClosed)
		closed := blocked(t, func() error { return g.Close(bg) })
		resume()
		is(t, <-closed, nil)

		is(t, g.Close(ended), nil)
		is(t, visit(bg, g), gate.ErrClosed)
		_, err = g.Pause(bg)
		is(t, err, gate.ErrClosed)
	})
}

func TestPauseAndCloseExcludeEveryone(t *testing.T) {
	for range 20 {
		synctest.Test(t, func(t *testing.T) {
			g := gate.New()
			var inside, pauses atomic.Int64
			var wg sync.WaitGroup
			enough := make(chan struct{})
			for range 4 {
				wg.Go(func() {
					for pass, err := g.Enter(bg); err == nil; pass, err = g.Enter(bg) {
						inside.Add(1)
						runtime.Gosched()
						inside.Add(-1)
						pass.Leave()
					}
				})
				wg.Go(func() {
					for resume, err := g.Pause(bg); err == nil; resume, err = g.Pause(bg) {
						inside.Add(1)
						if runtime.Gosched(); inside.Add(-1) != 0 {
							t.Error("not alone during a pause")
						}
						resume()
						if runtime.Gosched(); pauses.Add(1) == 200 {
							close(enough)
						}
					}
				})
			}
			<-enough
			if is(t, g.Close(bg), nil); inside.Load() != 0 {
				t.Error("Close returned with a caller inside")
			}
			wg.Wait()
		})
	}
}

func TestPassingDoesNotAllocate(t *testing.T) {
	g := gate.New()
	if n := testing.AllocsPerRun(100, func() { _ = visit(bg, g) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// Package gate counts the calls in progress on a resource, so that it can be
// paused or closed once they have left. Passing an open gate touches no memory
// that another processor writes.
package gate

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/percpu"
)

// ErrClosed is returned by a gate that has been closed.
var ErrClosed = errors.New("gate is closed")

// A Gate is like a read-write mutex whose waits honour a context. It is not
// reentrant: a caller that is inside must not call Enter or Pause.
type Gate struct {
	inside percpu.Cells[atomic.Int64]
	paused atomic.Pointer[pause]

	closeOnce sync.Once
	closed    chan struct{}
	shut      atomic.Pointer[chan struct{}] // nil until it is closed; then signalled when a caller leaves
}

type pause struct {
	over chan struct{}
	left chan struct{}
}

// A Pass is a caller's presence inside a gate.
type Pass struct {
	gate *Gate
	cell *atomic.Int64
}

// New returns an open gate.
func New() *Gate {
	return &Gate{inside: percpu.New[atomic.Int64](), closed: make(chan struct{})}
}

// TryEnter enters the gate unless it is paused or closed.
func (g *Gate) TryEnter() (Pass, bool) {
	pass := Pass{g, g.inside.Local()}
	pass.cell.Add(1)
	if g.paused.Load() != nil || g.shut.Load() != nil {
		pass.Leave()
		return Pass{}, false
	}
	return pass, true
}

// Enter enters the gate, waiting out a pause.
func (g *Gate) Enter(ctx context.Context) (Pass, error) {
	for {
		if pass, ok := g.TryEnter(); ok {
			return pass, nil
		}
		if err := g.awaitOpen(ctx); err != nil {
			return Pass{}, err
		}
	}
}

// Leave gives the pass back. Call it exactly once.
func (p Pass) Leave() {
	p.cell.Add(-1)
	if pause := p.gate.paused.Load(); pause != nil {
		signal(pause.left)
	}
	if left := p.gate.shut.Load(); left != nil {
		signal(*left)
	}
}

// Pause keeps new callers out and waits for those inside. The caller is then
// alone inside the gate until it calls resume.
func (g *Gate) Pause(ctx context.Context) (resume func(), err error) {
	p := &pause{over: make(chan struct{}), left: make(chan struct{}, 1)}
	for !g.paused.CompareAndSwap(nil, p) {
		if err := g.awaitOpen(ctx); err != nil {
			return nil, err
		}
	}
	pass := Pass{g, g.inside.Local()}
	pass.cell.Add(1)
	resume = func() {
		g.paused.Store(nil)
		close(p.over)
		pass.Leave()
	}
	if g.shut.Load() != nil {
		resume()
		return nil, ErrClosed
	}
	if err := g.drain(ctx, p.left, 1); err != nil {
		resume()
		return nil, err
	}
	return resume, nil
}

// Close keeps new callers out for good, and waits for those inside. It can be
// called again to wait some more, by one goroutine at a time.
func (g *Gate) Close(ctx context.Context) error {
	g.closeOnce.Do(func() {
		g.shut.Store(new(make(chan struct{}, 1)))
		close(g.closed)
	})
	return g.drain(ctx, *g.shut.Load(), 0)
}

// awaitOpen waits for the end of the pause in progress, if there is one.
func (g *Gate) awaitOpen(ctx context.Context) error {
	if g.shut.Load() != nil {
		return ErrClosed
	}
	p := g.paused.Load()
	if p == nil {
		return nil
	}
	select {
	case <-p.over:
		return nil
	case <-g.closed:
		return ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

// drain waits until no more than allowed callers are inside.
func (g *Gate) drain(ctx context.Context, left <-chan struct{}, allowed int64) error {
	for {
		var inside int64
		for cell := range g.inside.All() {
			inside += cell.Load()
		}
		if inside <= allowed {
			return nil
		}
		select {
		case <-left:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

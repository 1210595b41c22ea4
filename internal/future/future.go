// Package future has results that may not be there yet.
package future

import (
	"context"
	"fmt"
	"sync"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/waits"
)

// A Future is a manager.Future of a boxed value.
type Future struct {
	// Holder names the task that the result depends on, if that is known. It is
	// set before the future is shared.
	Holder *waits.Holder

	// Awaited, unless it is nil, is told of each call of Wait. It is set as Holder is.
	Awaited func(context.Context)

	done  chan struct{}
	once  sync.Once
	value any
	err   error
}

// New returns a future that has no result yet.
func New() *Future { return &Future{done: make(chan struct{})} }

// Of returns a future that has its result.
func Of(value any, err error) *Future {
	f := New()
	f.Complete(value, err)
	return f
}

// Go returns the future of calling fn on a goroutine of its own.
func Go(fn func() (any, error)) *Future {
	f := New()
	go func() {
		defer f.Complete(nil, panics.ErrGoexit)
		f.Complete(fn())
	}()
	return f
}

// Complete gives f its result. Only the first call counts.
func (f *Future) Complete(value any, err error) {
	f.once.Do(func() {
		f.value, f.err = value, err
		close(f.done)
	})
}

// Done returns a channel that is closed once the result is there.
func (f *Future) Done() <-chan struct{} { return f.done }

// Result returns the result of a future that is done.
func (f *Future) Result() (any, error) { return f.value, f.err }

// Wait returns the result, or the error of ctx if that ends first. f can be nil.
func (f *Future) Wait(ctx context.Context) (any, error) {
	if ctx == nil || f == nil {
		return nil, fmt.Errorf("%w: Wait needs a context, and a future from a cache or from NewFuture", fault.ErrInvalid)
	}
	if f.Awaited != nil {
		f.Awaited(ctx)
	}
	if f.Holder != nil {
		done, err := waits.From(ctx).Await(f.Holder)
		if err != nil {
			return nil, fmt.Errorf("%w: the future's load is waiting for the caller", fault.ErrDeadlock)
		}
		defer done()
	}
	if err := Await(ctx, f.done); err != nil {
		return nil, err
	}
	return f.Result()
}

// Await waits until done is closed. It returns the error of ctx if that has ended
// and done is still open.
func Await(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
	}
	if Closed(done) {
		return nil
	}
	return ctx.Err()
}

// Closed reports whether done is closed.
func Closed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

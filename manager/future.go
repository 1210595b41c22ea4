package manager

import (
	"context"
	"fmt"
	"sync"

	"github.com/larder-cache/larder/internal/waits"
)

// A Future is a result that may not be there yet. It is safe for concurrent use.
type Future[T any] struct {
	done  chan struct{}
	value T
	err   error

	holder *waits.Holder // what the result depends on, if that is known
}

// NewFuture returns a future, and the function that gives it its result. Only
// the first call of that counts.
func NewFuture[T any]() (f *Future[T], complete func(T, error)) {
	f = &Future[T]{done: make(chan struct{})}
	var once sync.Once
	return f, func(value T, err error) {
		once.Do(func() {
			f.value, f.err = value, err
			close(f.done)
		})
	}
}

func completed[T any](value T, err error) *Future[T] {
	f, complete := NewFuture[T]()
	complete(value, err)
	return f
}

// later returns the future of calling fn on a goroutine of its own.
func later[T any](fn func() (T, error)) *Future[T] {
	f, complete := NewFuture[T]()
	go func() {
		defer complete(*new(T), errInterrupted)
		complete(fn())
	}()
	return f
}

// Done returns a channel that is closed once the result is there.
func (f *Future[T]) Done() <-chan struct{} { return f.done }

// Wait returns the result, or the error of ctx if that ends first. The work
// goes on, and Wait can be called again.
func (f *Future[T]) Wait(ctx context.Context) (value T, err error) {
	if ctx == nil || f == nil || f.done == nil {
		return value, fmt.Errorf("%w: Wait needs a context, and a future from a cache or from NewFuture", ErrInvalid)
	}
	if f.holder != nil {
		done, err := waits.From(ctx).Await(f.holder)
		if err != nil {
			return value, fmt.Errorf("%w: the future's load is waiting for the caller", ErrDeadlock)
		}
		defer done()
	}
	if !closedBefore(ctx, f.done) {
		return value, ctx.Err()
	}
	return f.value, f.err
}

// closedBefore waits for done or the end of ctx, and prefers done.
func closedBefore(ctx context.Context, done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	case <-ctx.Done():
	}
	select {
	case <-done:
		return true
	default:
		return false
	}
}

package manager

import (
	"context"
	"fmt"
	"sync"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
)

// A Future is a result that may not be there yet. It is safe for concurrent use.
type Future[T any] struct {
	p *promise
}

// NewFuture returns a future, and the function that gives it its result. Only
// the first call of that counts.
func NewFuture[T any]() (f *Future[T], complete func(T, error)) {
	p, keep := newPromise()
	return &Future[T]{p}, func(value T, err error) { keep(value, panics.Sound(err)) }
}

// Done returns a channel that is closed once the result is there.
func (f *Future[T]) Done() <-chan struct{} {
	if p := f.promise(); p != nil {
		return p.done
	}
	return completed(nil, nil).done // Wait says what is wrong
}

// Wait returns the result, or the error of ctx if that ends first. The work
// goes on, and Wait can be called again.
func (f *Future[T]) Wait(ctx context.Context) (T, error) {
	value, err := f.promise().wait(ctx)
	return store.Unbox[T](value), err
}

func (f *Future[T]) promise() *promise {
	if f == nil {
		return nil
	}
	return f.p
}

// A promise is a [Future] of a boxed value.
type promise struct {
	done  chan struct{}
	value any
	err   error

	holder *waits.Holder // what the result depends on, if that is known
}

func newPromise() (p *promise, complete func(any, error)) {
	p = &promise{done: make(chan struct{})}
	var once sync.Once
	return p, func(value any, err error) {
		once.Do(func() {
			p.value, p.err = value, err
			close(p.done)
		})
	}
}

func completed(value any, err error) *promise {
	p, complete := newPromise()
	complete(value, err)
	return p
}

// later returns the promise of calling fn on a goroutine of its own.
func later(fn func() (any, error)) *promise {
	p, complete := newPromise()
	go func() {
		defer complete(nil, panics.ErrGoexit)
		complete(fn())
	}()
	return p
}

func (p *promise) wait(ctx context.Context) (any, error) {
	if ctx == nil || p == nil {
		return nil, fmt.Errorf("%w: Wait needs a context, and a future from a cache or from NewFuture", ErrInvalid)
	}
	if p.holder != nil {
		done, err := waits.From(ctx).Await(p.holder)
		if err != nil {
			return nil, fmt.Errorf("%w: the future's load is waiting for the caller", ErrDeadlock)
		}
		defer done()
	}
	if !closedBefore(ctx, p.done) {
		return nil, ctx.Err()
	}
	return p.value, p.err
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

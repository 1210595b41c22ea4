package manager

import (
	"context"

	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
)

// A Future is a result that may not be there yet. It is safe for concurrent use.
type Future[T any] struct {
	f *future.Future
}

// NewFuture returns a future, and the function that gives it its result. Only
// the first call of that counts.
func NewFuture[T any]() (f *Future[T], complete func(T, error)) {
	boxed := future.New()
	return &Future[T]{boxed}, func(value T, err error) { boxed.Complete(value, panics.Sound(err)) }
}

// Done returns a channel that is closed once the result is there.
func (f *Future[T]) Done() <-chan struct{} {
	if boxed := f.boxed(); boxed != nil {
		return boxed.Done()
	}
	return future.Of(nil, nil).Done() // Wait says what is wrong
}

// Wait returns the result, or the error of ctx if that ends first. The work
// goes on, and Wait can be called again.
func (f *Future[T]) Wait(ctx context.Context) (T, error) {
	value, err := f.boxed().Wait(ctx)
	return store.Unbox[T](value), err
}

func (f *Future[T]) boxed() *future.Future {
	if f == nil {
		return nil
	}
	return f.f
}

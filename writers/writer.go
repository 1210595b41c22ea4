package writers

import "context"

// A Writer changes the source of a cache's data. It may be called concurrently
// for different keys. A panic counts as an error.
//
// It may use the cache, with the context that it is given. It must not close the
// cache, which waits for it.
type Writer[K comparable, V any] interface {
	// Write creates or replaces the value of key.
	Write(ctx context.Context, key K, value V) error

	// Delete removes key. An absent key is no error.
	Delete(ctx context.Context, key K) error
}

// A BulkWriter is a Writer that changes many keys in one call.
//
// To fail only some of the keys, return a [*BulkError] that names them, as it is
// or wrapped by [fmt.Errorf]. Any other error fails them all.
type BulkWriter[K comparable, V any] interface {
	Writer[K, V]
	WriteAll(ctx context.Context, entries map[K]V) error
	DeleteAll(ctx context.Context, keys []K) error
}

// Funcs is a [Writer] made of functions. A nil function does nothing.
type Funcs[K comparable, V any] struct {
	WriteFunc  func(ctx context.Context, key K, value V) error
	DeleteFunc func(ctx context.Context, key K) error
}

// Write calls WriteFunc.
func (f Funcs[K, V]) Write(ctx context.Context, key K, value V) error {
	if f.WriteFunc == nil {
		return nil
	}
	return f.WriteFunc(ctx, key, value)
}

// Delete calls DeleteFunc.
func (f Funcs[K, V]) Delete(ctx context.Context, key K) error {
	if f.DeleteFunc == nil {
		return nil
	}
	return f.DeleteFunc(ctx, key)
}

// An Op is a write of Value to Key or, if Delete is set, a delete of Key.
type Op[K comparable, V any] struct {
	Key    K
	Value  V
	Delete bool
}

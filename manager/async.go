package manager

import (
	"context"
	"iter"

	"github.com/larder-cache/larder/internal/store"
)

// Async is the view of a cache whose loads are futures. It shares everything
// with the cache: a load that is in flight is one load for both.
//
// Its methods may read the store, and then return without waiting for a load.
// The work keeps the values of their context, and not its cancellation. The
// future of a key that has no value fails with [ErrNotFound].
type Async[K comparable, V any] struct {
	e asyncEngine
}

// Async returns the view with futures.
func (c *Cache[K, V]) Async() Async[K, V] { return Async[K, V]{asyncEngine{&c.e}} }

// Get is [Cache.Get].
func (v Async[K, V]) Get(ctx context.Context, key K) *Future[V] {
	return &Future[V]{v.e.Get(ctx, key)}
}

// GetFunc is [Cache.GetFunc].
func (v Async[K, V]) GetFunc(ctx context.Context, key K, fn func(context.Context, K) (V, error)) *Future[V] {
	return &Future[V]{v.e.GetFunc(ctx, key, boxLoad(fn))}
}

// GetAll is [Cache.GetAll].
func (v Async[K, V]) GetAll(ctx context.Context, keys []K) *Future[map[K]V] {
	return &Future[map[K]V]{v.e.GetAll(ctx, boxAll(keys))}
}

// GetAllFunc is [Cache.GetAllFunc].
func (v Async[K, V]) GetAllFunc(ctx context.Context, keys []K, fn func(context.Context, []K) (map[K]V, error)) *Future[map[K]V] {
	return &Future[map[K]V]{v.e.GetAllFunc(ctx, boxAll(keys), boxLoadAll(fn))}
}

// Peek is [Cache.Peek], but also finds a key whose value is pending.
func (v Async[K, V]) Peek(ctx context.Context, key K) (*Future[V], bool, error) {
	p, ok, err := v.e.Peek(ctx, key)
	if !ok {
		return nil, false, err
	}
	return &Future[V]{p}, true, err
}

// All yields each entry as a completed future, and each key whose value is
// pending. A failure of the store ends it, with the zero key and a failed future.
func (v Async[K, V]) All(ctx context.Context) iter.Seq2[K, *Future[V]] {
	return func(yield func(K, *Future[V]) bool) {
		v.e.All(ctx, func(key any, p *promise) bool { return yield(store.Unbox[K](key), &Future[V]{p}) })
	}
}

// Put makes the result of f the value of key. The present value goes at once,
// without the writer, and Get waits for f. Its value is then put, through the
// writer, unless a later write, Invalidate, Clear or Close has come first in this
// process. If f fails, or outlasts the cache's loadTimeout, key is left with no value.
// If f has its value already, this is [Cache.Put].
func (v Async[K, V]) Put(ctx context.Context, key K, f *Future[V]) error {
	return v.e.Put(ctx, key, f.promise())
}

// Refresh loads key in the background, and stores the result unless a write
// comes first. The old value is served meanwhile, and stays if the load fails,
// which is logged. If the source has no such key, the entry is removed. A
// refresh joins a load of the key that is in flight.
func (v Async[K, V]) Refresh(ctx context.Context, key K) *Future[V] {
	return &Future[V]{v.e.Refresh(ctx, key)}
}

// RefreshAll is Refresh for many keys, with one call of a [BulkLoader] that is
// not a [Reloader]. If some keys fail, the future has the others beside a
// [*BulkError].
func (v Async[K, V]) RefreshAll(ctx context.Context, keys []K) *Future[map[K]V] {
	return &Future[map[K]V]{v.e.RefreshAll(ctx, boxAll(keys))}
}

// LoadAll loads the keys that have no value, in the background, whether or not
// the cache reads through. It keeps to loadConcurrency, and gives a [BulkLoader]
// at most loadBatch.size keys at once, or else 1,000. If any key fails, the
// future fails with a [*BulkError].
func (v Async[K, V]) LoadAll(ctx context.Context, keys []K) *Future[struct{}] {
	return &Future[struct{}]{v.e.LoadAll(ctx, boxAll(keys))}
}

// ReloadAll is LoadAll for every key, with a value or without. It does not rely
// on a load that began before the call.
func (v Async[K, V]) ReloadAll(ctx context.Context, keys []K) *Future[struct{}] {
	return &Future[struct{}]{v.e.ReloadAll(ctx, boxAll(keys))}
}

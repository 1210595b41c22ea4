package manager

import (
	"context"
	"iter"

	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/loading"
	"github.com/larder-cache/larder/internal/store"
)

// Async is the view of a cache whose loads are futures. It shares everything
// with the cache: a load that is in flight is one load for both.
//
// Its methods may read the store, and then return without waiting for a load.
// The work keeps the values of their context, and not its cancellation. The
// future of a key that has no value fails with [ErrNotFound].
type Async[K comparable, V any] struct {
	c *Cache[K, V]
}

// Async returns the view with futures.
func (c *Cache[K, V]) Async() Async[K, V] { return Async[K, V]{c} }

// Get is [Cache.Get].
func (v Async[K, V]) Get(ctx context.Context, key K) *Future[V] {
	return &Future[V]{v.c.e.getLater(ctx, v.c.key(key), v.c.e.setup.Load().loads.MissSource())}
}

// GetFunc is [Cache.GetFunc].
func (v Async[K, V]) GetFunc(ctx context.Context, key K, fn func(context.Context, K) (V, error)) *Future[V] {
	if fn == nil {
		return &Future[V]{future.Of(nil, v.c.e.errNilFunc())}
	}
	return &Future[V]{v.c.e.getLater(ctx, v.c.key(key), adHoc(fn))}
}

// GetAll is [Cache.GetAll].
func (v Async[K, V]) GetAll(ctx context.Context, keys []K) *Future[map[K]V] {
	return v.getAll(ctx, keys, v.c.e.setup.Load().loads.MissSource())
}

// GetAllFunc is [Cache.GetAllFunc].
func (v Async[K, V]) GetAllFunc(ctx context.Context, keys []K, fn func(context.Context, []K) (map[K]V, error)) *Future[map[K]V] {
	if fn == nil {
		return &Future[map[K]V]{future.Of(nil, v.c.e.errNilFunc())}
	}
	return v.getAll(ctx, keys, adHocBulk(fn))
}

func (v Async[K, V]) getAll(ctx context.Context, keys []K, src loading.Source) *Future[map[K]V] {
	values := make(map[K]V, len(keys))
	return &Future[map[K]V]{v.c.e.getAllLater(ctx, v.c.keys(keys), src, values, gather(values))}
}

// Peek is [Cache.Peek], but also finds a key whose value is pending.
func (v Async[K, V]) Peek(ctx context.Context, key K) (*Future[V], bool, error) {
	f, err := v.c.e.peekLater(ctx, v.c.key(key))
	if f == nil {
		return nil, false, err
	}
	return &Future[V]{f}, true, err
}

// All yields each entry as a completed future, and each key whose value is
// pending. A failure of the store ends it, with the zero key and a failed future.
func (v Async[K, V]) All(ctx context.Context) iter.Seq2[K, *Future[V]] {
	return func(yield func(K, *Future[V]) bool) {
		v.c.e.allLater(ctx, func(key any, f *future.Future) bool { return yield(store.Unbox[K](key), &Future[V]{f}) })
	}
}

// Put makes the result of f the value of key. The present value goes at once,
// without the writer, and Get waits for f. Its value is then put, through the
// writer, unless a later write, Invalidate, Clear or Close has come first in this
// process. If f fails, or outlasts the cache's loadTimeout, key is left with no value.
// If f has its value already, this is [Cache.Put].
func (v Async[K, V]) Put(ctx context.Context, key K, f *Future[V]) error {
	return v.c.e.putLater(ctx, v.c.key(key), f.boxed())
}

// Refresh loads key in the background, and stores the result unless a write
// comes first. The old value is served meanwhile, and stays if the load fails,
// which is logged. If the source has no such key, the entry is removed. A
// refresh joins a load of the key that is in flight.
func (v Async[K, V]) Refresh(ctx context.Context, key K) *Future[V] {
	return &Future[V]{v.c.e.refresh(ctx, v.c.key(key))}
}

// RefreshAll is Refresh for many keys, with one call of a [BulkLoader] that is
// not a [Reloader]. If some keys fail, the future has the others beside a
// [*BulkError].
func (v Async[K, V]) RefreshAll(ctx context.Context, keys []K) *Future[map[K]V] {
	values := make(map[K]V, len(keys))
	return &Future[map[K]V]{v.c.e.refreshAll(ctx, v.c.keys(keys), values, gather(values))}
}

// LoadAll loads the keys that have no value, in the background, whether or not
// the cache reads through. It keeps to loadConcurrency, and gives a [BulkLoader]
// at most loadBatch.size keys at once, or else 1,000. If any key fails, the
// future fails with a [*BulkError].
func (v Async[K, V]) LoadAll(ctx context.Context, keys []K) *Future[struct{}] {
	return &Future[struct{}]{v.c.e.loadAll(ctx, v.c.keys(keys), false)}
}

// ReloadAll is LoadAll for every key, with a value or without. It does not rely
// on a load that began before the call.
func (v Async[K, V]) ReloadAll(ctx context.Context, keys []K) *Future[struct{}] {
	return &Future[struct{}]{v.c.e.loadAll(ctx, v.c.keys(keys), true)}
}

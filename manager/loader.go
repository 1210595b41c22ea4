package manager

import "context"

// A Loader fetches values from the source. It is called on a goroutine of its
// own, concurrently for different keys.
//
// Its context has the values of the first caller's and not its cancellation: it
// ends at the cache's loadTimeout, or when the cache is closed.
type Loader[K comparable, V any] interface {
	// Load returns the value of key, or an error that is [ErrNotFound] if the
	// source has no such key.
	Load(ctx context.Context, key K) (V, error)
}

// LoaderFunc is a function as a [Loader].
type LoaderFunc[K comparable, V any] func(context.Context, K) (V, error)

// Load calls f.
func (f LoaderFunc[K, V]) Load(ctx context.Context, key K) (V, error) { return f(ctx, key) }

// A BulkLoader is a [Loader] that can fetch many keys in one call.
type BulkLoader[K comparable, V any] interface {
	Loader[K, V]

	// LoadAll returns the values of keys, and leaves out those that the source
	// does not have. Other keys in the map are cached if they are absent and
	// this process has not written or removed them meanwhile.
	//
	// An error fails the keys that are not in the map. To fail only some of
	// those, return a [*BulkError] that names them.
	LoadAll(ctx context.Context, keys []K) (map[K]V, error)
}

// A Reloader is a [Loader] that can use the old value of a key, to refresh it
// more cheaply.
type Reloader[K comparable, V any] interface {
	Loader[K, V]

	// Reload is called in place of Load by a refresh of a key that has a value.
	Reload(ctx context.Context, key K, old V) (V, error)
}

package manager

import (
	"context"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/writers"
)

// Options is what a file cannot say about a cache. Every field is optional.
//
// A Loader, Writer or Codec that is an [io.Closer] is closed with the last of
// the manager's caches that uses it.
type Options[K comparable, V any] struct {
	// Loader fetches what is missing. It can also be a [BulkLoader] and a
	// [Reloader].
	Loader Loader[K, V]

	// Writer takes every put and removal to the source. It can also be a
	// [writers.BulkWriter].
	Writer writers.Writer[K, V]

	// OnWriteFailure is told of each write that write-behind gives up. Without
	// it, that is logged. Calls come one at a time. It may use the cache, but must
	// not flush or close it, since those wait for it.
	OnWriteFailure func(writers.Op[K, V], error)

	// Expiry gives entries lifetimes of their own, beside those in the file.
	Expiry *expiry.Policy[K, V]

	// Weigher gives the weight of an entry for maxWeight, or its size for
	// maxBytes. It is asked when the entry is written, and must not use the
	// cache. An entry of weight zero is never evicted for size, unless the provider
	// declares that it cannot spare one.
	Weigher func(K, V) int64

	// Tags gives the tags of an entry, for [Cache.InvalidateTags]. It is asked when the entry is
	// written or loaded, and must not use the cache. A tag is any text of up to 4,096 bytes, and
	// an entry can have 1,024. Every process that shares the cache's store must give Tags, or none.
	Tags func(K, V) []string

	// Equal compares values for the conditional operations. The default is
	// [reflect.DeepEqual], and identity for weak values. Where values are
	// encoded, the value given is also compared as it would be decoded.
	Equal func(a, b V) bool

	// Codec encodes values wherever they are copied, in place of CBOR.
	Codec codec.Codec[V]

	// Listeners hear the cache's events from the start.
	Listeners []Listener[K, V]
}

// A Listener is a function and its options, as [Cache.Listen] takes them.
type Listener[K comparable, V any] struct {
	Func    func(context.Context, listeners.Event[K, V]) error
	Options *listeners.Options[K, V]
}

// GetCache returns the cache that is declared under name, in any case. opts may
// be nil. The first call binds the cache's types and options, and opens its
// store. A later call with other types, or with options again, is an error.
func GetCache[K comparable, V any](m *Manager, name string, opts *Options[K, V]) (*Cache[K, V], error) {
	return shellOf[K, V](m.get(name, typesOf[K, V](), opts != nil, func() *engine { return newEngine(opts) }))
}

// CreateCache declares a cache in code, and returns it. The name must be free.
// The defaults and templates of the manager's file do not apply.
func CreateCache[K comparable, V any](m *Manager, name string, def config.Cache, opts *Options[K, V]) (*Cache[K, V], error) {
	return shellOf[K, V](m.create(name, def, func() *engine { return newEngine(opts) }))
}

// NewCache returns a cache named "cache" on a manager of its own, which closing
// the cache closes too.
func NewCache[K comparable, V any](def config.Cache, opts *Options[K, V], managerOpts ...Option) (*Cache[K, V], error) {
	return shellOf[K, V](createAlone(def, func() *engine { return newEngine(opts) }, managerOpts))
}

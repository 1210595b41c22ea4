package manager

import (
	"context"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/writers"
)

// WithNamedLoader names a loader, which a cache chooses with "loader: name". To give
// one cache its loader in code, use [Options].
func WithNamedLoader[K comparable, V any](name string, l Loader[K, V]) Option {
	return named(roleLoader, component{name, typesOf[K, V](), boxLoader(l), l})
}

// WithNamedWriter names a writer, which a cache chooses with "writer: {name: name}".
func WithNamedWriter[K comparable, V any](name string, w writers.Writer[K, V]) Option {
	return named(roleWriter, component{name, typesOf[K, V](), boxWriter(w), w})
}

// WithNamedWeigher names a weigher, which a cache chooses with "weigher: name".
func WithNamedWeigher[K comparable, V any](name string, weigh func(K, V) int64) Option {
	return named(roleWeigher, component{name, typesOf[K, V](), boxWeigher(weigh), weigh})
}

// WithNamedExpiry names an expiry policy, which a cache chooses with
// "expiry: {policy: name}".
func WithNamedExpiry[K comparable, V any](name string, policy *expiry.Policy[K, V]) Option {
	return named(rolePolicy, component{name, typesOf[K, V](), boxPolicy(policy), policy})
}

// WithNamedListener names a listener, which a cache chooses with "listeners: [name]".
// One whose K and V are both any fits every cache.
func WithNamedListener[K comparable, V any](name string, fn func(context.Context, listeners.Event[K, V]) error, opts *listeners.Options[K, V]) Option {
	l := boxListener(fn, opts)
	c := component{name, typesOf[K, V](), l, l}
	return func(s *settings) {
		if err := checkListener(l); s.require(err == nil, "listener %q: %w", name, err) {
			s.name(roleListener, c)
		}
	}
}

func named(r role, c component) Option {
	return func(s *settings) { s.name(r, c) }
}

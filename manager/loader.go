package manager

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/panics"
)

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
	// does not have. Other keys in the map are cached if they are absent.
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

// A source is the functions that a load may call. Any of them can be nil.
type source[K comparable, V any] struct {
	one    func(context.Context, K) (V, error)
	many   func(context.Context, []K) (map[K]V, error)
	reload func(context.Context, K, V) (V, error)

	// adHoc marks a function given at the call, to which the cached failures
	// of the loader do not apply.
	adHoc bool
}

func sourceOf[K comparable, V any](l Loader[K, V]) (src source[K, V]) {
	if l != nil {
		src.one = l.Load
	}
	if bulk, ok := l.(BulkLoader[K, V]); ok {
		src.many = bulk.LoadAll
	}
	if re, ok := l.(Reloader[K, V]); ok {
		src.reload = re.Reload
	}
	return src
}

func (src source[K, V]) exists() bool { return src.one != nil || src.many != nil }

// single returns src for loading key by key.
func (src source[K, V]) single() source[K, V] {
	src.many = nil
	return src
}

// fetch gives each flight the source's answer. It returns any values that the
// source gave unasked.
func (c *Cache[K, V]) fetch(ctx context.Context, src source[K, V], flights []*flight[K, V]) (extra map[K]V) {
	if src.many != nil {
		return c.fetchMany(ctx, src, flights)
	}
	for _, f := range flights {
		value, err := callLoader(ctx, c, f.kind, 1, func(ctx context.Context) (V, error) {
			if f.hasOld && src.reload != nil {
				return src.reload(ctx, f.key.Key, f.old)
			}
			return src.one(ctx, f.key.Key)
		})
		c.fetched(f, value, err)
	}
	return nil
}

func (c *Cache[K, V]) fetchMany(ctx context.Context, src source[K, V], flights []*flight[K, V]) (extra map[K]V) {
	keys, asked := make([]K, len(flights)), make(map[K]struct{}, len(flights))
	for i, f := range flights {
		keys[i], asked[f.key.Key] = f.key.Key, struct{}{}
	}
	values, err := callLoader(ctx, c, flights[0].kind, len(keys), func(ctx context.Context) (map[K]V, error) {
		return src.many(ctx, keys)
	})

	partial, _ := errors.AsType[*BulkError[K]](err)
	for _, f := range flights {
		value, ok := values[f.key.Key]
		failure := err
		if partial != nil {
			failure = partial.Failed[f.key.Key]
		} else if ok {
			failure = nil
		}
		if failure == nil && !ok {
			failure = ErrNotFound
		}
		c.fetched(f, value, failure)
	}

	for key, value := range values {
		if _, ok := asked[key]; !ok {
			if extra == nil {
				extra = map[K]V{}
			}
			extra[key] = value
		}
	}
	return extra
}

// fetched counts the source's answer for a key, and gives it to the flight.
func (c *Cache[K, V]) fetched(f *flight[K, V], value V, err error) {
	f.fetched = true
	if f.kind.refreshes() {
		c.stats.add(countRefreshes, 1)
	}
	switch {
	case err == nil:
		c.stats.add(countLoads, 1)
		f.resolve(value, nil)
	case errors.Is(err, ErrNotFound):
		c.stats.add(countLoads, 1)
		f.resolve(*new(V), ErrNotFound)
	case c.life.Err() != nil:
		f.resolve(*new(V), c.errClosed())
	default:
		c.stats.add(countLoadFailures, 1)
		f.resolve(*new(V), c.fail(ErrLoader, err))
	}
}

// callLoader runs load on a goroutine of its own, and waits no longer than the
// cache's time limit, whether or not load heeds its context.
func callLoader[K comparable, V, R any](ctx context.Context, c *Cache[K, V], kind flightKind, keys int, load func(context.Context) (R, error)) (result R, err error) {
	pass, open := c.loading.TryEnter()
	if !open {
		return result, ErrClosed
	}
	ctx, cancel := c.withLoadTimeout(ctx)
	defer cancel()

	name := "load"
	if kind.refreshes() {
		name = "refresh"
	}
	watch := c.m.startWatch()
	outcome, complete := NewFuture[R]()
	go func() {
		var result R
		err := panics.ErrGoexit
		defer func() {
			pass.Leave()
			complete(result, err)
		}()
		err = c.traced(ctx, name, keys, func(ctx context.Context) (err error) {
			result, err = load(ctx)
			return err
		})
	}()

	if closedBefore(ctx, outcome.done) {
		result, err = outcome.value, outcome.err
	} else {
		err = context.Cause(ctx)
	}
	c.stats.loaderCall(c.m.elapsed(watch))
	return result, err
}

func (c *Cache[K, V]) withLoadTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	limit := c.setup.Load().def.LoadTimeout
	if limit == config.Unbounded {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, limit, loadTimeoutError(limit))
}

// loadTimeoutError is the time limit that a load has exceeded.
type loadTimeoutError int64

func (e loadTimeoutError) Error() string {
	return fmt.Sprintf("no answer within the loadTimeout of %v", time.Duration(e))
}

func (loadTimeoutError) Unwrap() error { return context.DeadlineExceeded }

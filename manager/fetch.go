package manager

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
)

// A source is the functions that a load may call. Any of them can be nil.
type source struct {
	one    func(context.Context, any) (any, error)
	many   func(context.Context, []any) (map[any]any, error)
	reload func(context.Context, any, any) (any, error)

	// adHoc marks a function given at the call, to which the cached failures
	// of the loader do not apply.
	adHoc bool

	// forFuture marks a load whose result anybody may come to wait for.
	forFuture bool
}

func (src source) exists() bool { return src.one != nil || src.many != nil }

// single returns src for loading key by key.
func (src source) single() source {
	if src.one != nil {
		src.many = nil
	}
	return src
}

// fetch gives each flight the source's answer. It returns any values that the
// source gave unasked.
func (c *engine) fetch(ctx context.Context, src source, flights []*flight) (extra map[any]any) {
	if src.many != nil {
		return c.fetchMany(ctx, src, flights)
	}
	for _, f := range flights {
		value, err := callLoader(ctx, c, f.kind, 1, func(ctx context.Context) (any, error) {
			if f.hasOld && src.reload != nil {
				return src.reload(ctx, f.key.Key, f.old)
			}
			return src.one(ctx, f.key.Key)
		})
		c.fetched(f, value, err)
	}
	return nil
}

func (c *engine) fetchMany(ctx context.Context, src source, flights []*flight) (extra map[any]any) {
	keys, asked := make([]any, 0, len(flights)), make(map[any]struct{}, len(flights))
	for _, f := range flights {
		if _, repeat := asked[f.key.Key]; !repeat { // a batch can hold a grounded flight, and the next
			keys, asked[f.key.Key] = append(keys, f.key.Key), struct{}{}
		}
	}
	values, err := callLoader(ctx, c, flights[0].kind, len(keys), func(ctx context.Context) (map[any]any, error) {
		return src.many(ctx, keys)
	})

	partial := partialOf(err)
	if partial != nil && !slices.ContainsFunc(flights, func(f *flight) bool { return partial.Failed[f.key.Key] != nil }) {
		partial = nil // to take it for success would hide the failure
	}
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
				extra = map[any]any{}
			}
			extra[key] = value
		}
	}
	return extra
}

// fetched counts the source's answer for a key, and gives it to the flight.
func (c *engine) fetched(f *flight, value any, err error) {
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
		f.resolve(nil, ErrNotFound)
	case c.life.Err() != nil:
		f.resolve(nil, c.errClosed())
	default:
		c.stats.add(countLoadFailures, 1)
		f.resolve(nil, c.fail(ErrLoader, err))
	}
}

// callLoader runs load on a goroutine of its own, and waits no longer than the
// cache's time limit, whether or not load heeds its context.
func callLoader[R any](ctx context.Context, c *engine, kind flightKind, keys int, load func(context.Context) (R, error)) (result R, err error) {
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
	outcome, complete := newPromise()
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
		result, err = store.Unbox[R](outcome.value), outcome.err
	} else {
		err = context.Cause(ctx)
	}
	c.stats.loaderCall(c.m.elapsed(watch))
	return result, err
}

func (c *engine) withLoadTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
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

package manager

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/writers"
)

// A Tracer is told of each call of a loader or a writer. Package observe/otel
// has one that makes spans.
type Tracer interface {
	// Start returns the context for the call, and the function that is told how
	// it ended. A load that finds no such key ends with nil.
	Start(ctx context.Context, call Call) (context.Context, func(error))
}

// A Call is one call of a loader or a writer.
type Call struct {
	Cache, Provider string

	// Name is "load", "refresh", "write" or "delete".
	Name string

	// Keys is how many keys the call is for.
	Keys int
}

// traced returns the error or the panic of fn.
func (c *Cache[K, V]) traced(ctx context.Context, name string, keys int, fn func(context.Context) error) (err error) {
	defer panics.Catch(&err)
	if c.m.tracer == nil {
		return fn(ctx)
	}
	ctx, end := c.m.tracer.Start(ctx, Call{Cache: c.name, Provider: c.setup.Load().provider, Name: name, Keys: keys})
	err = panics.ErrGoexit
	defer func() {
		if errors.Is(err, ErrNotFound) {
			end(nil)
		} else {
			end(err)
		}
	}()
	err = panics.Call(func() error { return fn(ctx) })
	return err
}

// traceWriter returns w, with its calls traced if the manager has a tracer.
func (c *Cache[K, V]) traceWriter(w writers.Writer[K, V]) writers.Writer[K, V] {
	if c.m.tracer == nil {
		return w
	}
	traced := writers.Funcs[K, V]{
		WriteFunc: func(ctx context.Context, key K, value V) error {
			return c.traced(ctx, "write", 1, func(ctx context.Context) error { return w.Write(ctx, key, value) })
		},
		DeleteFunc: func(ctx context.Context, key K) error {
			return c.traced(ctx, "delete", 1, func(ctx context.Context) error { return w.Delete(ctx, key) })
		},
	}
	if bulk, ok := w.(writers.BulkWriter[K, V]); ok {
		return tracedBulkWriter[K, V]{traced, c, bulk}
	}
	return traced
}

type tracedBulkWriter[K comparable, V any] struct {
	writers.Funcs[K, V]
	c    *Cache[K, V]
	bulk writers.BulkWriter[K, V]
}

func (w tracedBulkWriter[K, V]) WriteAll(ctx context.Context, entries map[K]V) error {
	return w.c.traced(ctx, "write", len(entries), func(ctx context.Context) error { return w.bulk.WriteAll(ctx, entries) })
}

func (w tracedBulkWriter[K, V]) DeleteAll(ctx context.Context, keys []K) error {
	return w.c.traced(ctx, "delete", len(keys), func(ctx context.Context) error { return w.bulk.DeleteAll(ctx, keys) })
}

package manager

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/fault"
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

func (c *engine) startTrace(ctx context.Context, name string, keys int) (context.Context, func(error)) {
	return c.m.tracer.Start(ctx, Call{Cache: c.name(), Provider: c.setup.Load().provider, Name: name, Keys: keys})
}

// traceLoad is [loading.Loader.Trace].
func (c *engine) traceLoad(ctx context.Context, name string, keys int) (context.Context, func(error)) {
	ctx, end := c.startTrace(ctx, name, keys)
	return ctx, func(err error) {
		if fault.FailedKeys(err) == nil && errors.Is(err, ErrNotFound) {
			err = nil
		}
		end(err)
	}
}

// traced returns the error or the panic of a call of the writer.
func (c *engine) traced(ctx context.Context, name string, keys int, fn func(context.Context) error) (err error) {
	defer panics.Catch(&err)
	ctx, end := c.startTrace(ctx, name, keys)
	err = panics.ErrGoexit // unless fn returns
	defer func() { end(err) }()
	return panics.Call(func() error { return fn(ctx) })
}

// traceWriter returns w, with its calls traced if the manager has a tracer.
func (c *engine) traceWriter(w writers.Writer[any, any]) writers.Writer[any, any] {
	if c.m.tracer == nil {
		return w
	}
	traced := writers.Funcs[any, any]{
		WriteFunc: func(ctx context.Context, key any, value any) error {
			return c.traced(ctx, "write", 1, func(ctx context.Context) error { return w.Write(ctx, key, value) })
		},
		DeleteFunc: func(ctx context.Context, key any) error {
			return c.traced(ctx, "delete", 1, func(ctx context.Context) error { return w.Delete(ctx, key) })
		},
	}
	bulk, ok := w.(writers.BulkWriter[any, any])
	if !ok {
		return traced
	}
	return bulkFuncs{
		traced,
		func(ctx context.Context, entries map[any]any) error {
			return c.traced(ctx, "write", len(entries), func(ctx context.Context) error { return bulk.WriteAll(ctx, entries) })
		},
		func(ctx context.Context, keys []any) error {
			return c.traced(ctx, "delete", len(keys), func(ctx context.Context) error { return bulk.DeleteAll(ctx, keys) })
		},
	}
}

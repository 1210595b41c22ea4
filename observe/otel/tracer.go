package otel

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/observe/internal/measure"
)

const (
	keyOperation = attribute.Key("operation")
	keyCount     = attribute.Key("key_count")
	keyErrorType = attribute.Key("error.type")
)

// bounds are those of [manager.Stats.LoadLatency], in seconds.
var bounds = []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10}

// NewTracer returns a tracer for [manager.WithTracer]. Each call of a loader or
// a writer gets a span, named larder.load, larder.refresh, larder.write or
// larder.delete, and is recorded in the histogram larder.cache.load.duration or
// larder.cache.write.duration. A hit makes no span, and costs nothing.
//
// A span is a child of the one in the context of the call that caused it. A
// refresh, which that call does not wait for, starts a trace of its own and
// links to that span. Write-behind has no caller, so its spans are roots too.
func NewTracer(opts *Options) (manager.Tracer, error) {
	t := &tracer{opts: opts.resolve()}
	t.spans = t.opts.TracerProvider.Tracer(scope)

	meter := t.opts.MeterProvider.Meter(scope)
	histogram := func(name, help string) (metric.Float64Histogram, error) {
		return meter.Float64Histogram(name, metric.WithUnit("s"), metric.WithDescription(help), metric.WithExplicitBucketBoundaries(bounds...))
	}
	var loadErr, writeErr error
	t.loads, loadErr = histogram(measure.LoadDuration.OTel, measure.LoadDuration.Help)
	t.writes, writeErr = histogram("larder.cache.write.duration", "How long calls of the writer take. A bulk write is one call.")
	if err := errors.Join(loadErr, writeErr); err != nil {
		return nil, fmt.Errorf("cache tracer: %w", err)
	}
	return t, nil
}

type tracer struct {
	opts          Options
	spans         trace.Tracer
	loads, writes metric.Float64Histogram
}

func (t *tracer) Start(ctx context.Context, call manager.Call) (context.Context, func(error)) {
	attrs := t.opts.attributes(call.Cache, call.Provider, keyOperation.String(call.Name))
	options := []trace.SpanStartOption{trace.WithAttributes(attrs...), trace.WithAttributes(keyCount.Int(call.Keys))}
	if call.Name == "refresh" && trace.SpanContextFromContext(ctx).IsValid() {
		options = append(options, trace.WithNewRoot(), trace.WithLinks(trace.LinkFromContext(ctx)))
	}
	durations := t.loads
	if call.Name == "write" || call.Name == "delete" {
		durations = t.writes
	}

	ctx, span := t.spans.Start(ctx, "larder."+call.Name, options...)
	start := time.Now()
	return ctx, func(err error) {
		defer span.End()
		took := time.Since(start)
		if err != nil {
			kind := keyErrorType.String(errorType(err))
			attrs = append(attrs, kind)
			span.SetAttributes(kind)
			span.SetStatus(codes.Error, t.describe(err))
		}
		durations.Record(ctx, took.Seconds(), metric.WithAttributes(attrs...))
	}
}

func (t *tracer) describe(err error) (text string) {
	if t.opts.DescribeError != nil {
		// A panic here must not replace the outcome of the call.
		_ = panics.Call(func() error {
			text = t.opts.DescribeError(err)
			return nil
		})
	}
	return text
}

// errorType classifies err without reading its text.
func errorType(err error) string {
	if _, ok := errors.AsType[*manager.PanicError](err); ok || errors.Is(err, panics.ErrGoexit) {
		return "panic"
	}
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	case errors.Is(err, context.Canceled):
		return "canceled"
	}
	// The wrappers of fmt.Errorf say nothing, and the type inside them does.
	for reflect.TypeOf(err) == wrapperType && errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return reflect.TypeOf(err).String()
}

var wrapperType = reflect.TypeOf(fmt.Errorf("%w", context.Canceled))

package otel

import (
	"slices"

	global "go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/larder-cache/larder/observe/internal/measure"
)

// scope is the name of the instrumentation scope.
const scope = "github.com/larder-cache/larder/observe/otel"

// Options sets up [RegisterMetrics] and [NewTracer]. Nil means the defaults.
type Options struct {
	// MeterProvider and TracerProvider default to the global ones.
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider

	// Attributes are added to every metric and span, such as to tell two
	// managers apart.
	Attributes []attribute.KeyValue

	// DescribeError gives the description of a failed span. By default it has
	// none, since the text of a loader's or a writer's error often holds the
	// key. To export that text, use error.Error.
	DescribeError func(error) string
}

// resolve returns a copy of o with the defaults filled in.
func (o *Options) resolve() Options {
	var r Options
	if o != nil {
		r = *o
	}
	if r.MeterProvider == nil {
		r.MeterProvider = global.GetMeterProvider()
	}
	if r.TracerProvider == nil {
		r.TracerProvider = global.GetTracerProvider()
	}
	r.Attributes = slices.Clone(r.Attributes)
	return r
}

// attributes returns a new slice of the attributes of a cache, and more.
func (o *Options) attributes(cache, provider string, more ...attribute.KeyValue) []attribute.KeyValue {
	own := []attribute.KeyValue{attribute.String(measure.LabelCache, cache), attribute.String(measure.LabelProvider, provider)}
	return slices.Concat(o.Attributes, own, more)
}

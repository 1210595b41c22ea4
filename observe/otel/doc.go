// Package otel reports a manager's caches to OpenTelemetry.
//
// [RegisterMetrics] exports their statistics, sizes and limits. [NewTracer] makes
// a span of each call of a loader or a writer, and records its duration in a
// histogram, which OpenTelemetry can only do as the call ends. Most services
// want both. Everything has the attributes cache and provider, and nothing holds
// a key or a value.
//
// The package uses the OpenTelemetry API, and does not link its SDK. The metrics
// and spans are listed in docs/operating.md.
package otel

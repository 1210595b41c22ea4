package otel_test

import (
	"context"
	"fmt"
	"log"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	larderotel "github.com/larder-cache/larder/observe/otel"
)

// This sends spans and metrics to the global providers.
func Example() {
	tracer, err := larderotel.NewTracer(nil)
	if err != nil {
		log.Fatal(err)
	}
	m, err := manager.Open("caches.yaml", manager.WithTracer(tracer))
	if err != nil {
		log.Fatal(err)
	}
	metrics, err := larderotel.RegisterMetrics(m, nil)
	if err != nil {
		log.Fatal(err)
	}

	// ... and when the service stops:
	_ = metrics.Unregister()
	_ = m.Close()
}

func ExampleNewTracer() {
	spans := tracetest.NewSpanRecorder()
	tracer, err := larderotel.NewTracer(&larderotel.Options{
		TracerProvider: sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans)),
	})
	if err != nil {
		log.Fatal(err)
	}
	squares, err := manager.NewCache(config.Cache{}, &manager.Options[int, int]{
		Loader: manager.LoaderFunc[int, int](func(_ context.Context, n int) (int, error) { return n * n, nil }),
	}, manager.WithTracer(tracer))
	if err != nil {
		log.Fatal(err)
	}

	for range 3 { // one miss, and two hits
		_, _, _ = squares.Get(context.Background(), 7)
	}
	for _, span := range spans.Ended() {
		fmt.Println(span.Name())
	}
	_ = squares.Close()
	// Output: larder.load
}

package otel

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/bigcache"
	"github.com/larder-cache/larder/writers"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func parse(t *testing.T, yaml string) config.Config {
	t.Helper()
	cfg, err := config.Read(strings.NewReader(yaml), "caches.yaml")
	check(t, err)
	return cfg
}

// A rig is a manager that reports to the SDK, in memory.
type rig struct {
	t          *testing.T
	m          *manager.Manager
	reader     *sdkmetric.ManualReader
	spans      *tracetest.SpanRecorder
	tracer     trace.Tracer
	unregister func() error
}

func newRig(t *testing.T, yaml string, opts Options, readerOpts ...sdkmetric.ManualReaderOption) *rig {
	r := &rig{t: t, reader: sdkmetric.NewManualReader(readerOpts...), spans: tracetest.NewSpanRecorder()}
	opts.MeterProvider = sdkmetric.NewMeterProvider(sdkmetric.WithReader(r.reader))
	opts.TracerProvider = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(r.spans))
	r.tracer = opts.TracerProvider.Tracer("test")

	tracer, err := NewTracer(&opts)
	check(t, err)
	r.m, err = manager.New(parse(t, yaml), manager.WithTracer(tracer), manager.WithLogger(slog.New(slog.DiscardHandler)))
	check(t, err)
	t.Cleanup(func() { check(t, r.m.Close()) })
	registration, err := RegisterMetrics(r.m, &opts)
	check(t, err)
	r.unregister = registration.Unregister
	return r
}

func (r *rig) bind(name string, load manager.LoaderFunc[string, string], w writers.Writer[string, string]) *manager.Cache[string, string] {
	r.t.Helper()
	opts := &manager.Options[string, string]{Writer: w}
	if load != nil {
		opts.Loader = load
	}
	c, err := manager.GetCache(r.m, name, opts)
	check(r.t, err)
	return c
}

func (r *rig) get(c *manager.Cache[string, string], keys ...string) {
	r.t.Helper()
	for _, key := range keys {
		_, _, err := c.Get(r.t.Context(), key)
		check(r.t, err)
	}
}

func encode(set attribute.Set) string { return set.Encoded(attribute.DefaultEncoder()) }

// collect returns a line for each data point.
func (r *rig) collect() (lines []string) {
	var data metricdata.ResourceMetrics
	check(r.t, r.reader.Collect(r.t.Context(), &data))
	for _, scope := range data.ScopeMetrics {
		for _, m := range scope.Metrics {
			add := func(kind string, set attribute.Set, value string) {
				lines = append(lines, fmt.Sprintf("%s %s{%s} %s", kind, strings.TrimPrefix(m.Name, "larder.cache."), encode(set), value))
			}
			switch d := m.Data.(type) {
			case metricdata.Sum[float64]:
				for _, p := range d.DataPoints {
					add("sum", p.Attributes, fmt.Sprint(p.Value))
				}
			case metricdata.Gauge[float64]:
				for _, p := range d.DataPoints {
					add("gauge", p.Attributes, fmt.Sprint(p.Value))
				}
			case metricdata.Histogram[float64]:
				for _, p := range d.DataPoints {
					add("histogram", p.Attributes, fmt.Sprint(p.Count, " in ", p.Sum))
				}
			}
		}
	}
	return lines
}

// expect looks for each line in a collection. "!text" means that text is nowhere in it.
func (r *rig) expect(want ...string) {
	r.t.Helper()
	lines := r.collect()
	text := strings.Join(lines, "\n")
	for _, line := range want {
		if absent, ok := strings.CutPrefix(line, "!"); ok && strings.Contains(text, absent) || !ok && !slices.Contains(lines, line) {
			r.t.Fatalf("want %s in:\n%s", line, text)
		}
	}
}

func slowLoad(context.Context, string) (string, error) {
	time.Sleep(250 * time.Millisecond)
	return "private-value", nil
}

func TestMetrics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, `
caches:
  users: {maxEntries: 8, writer: {mode: behind, delay: 1h}}
  tiered: {tiers: [{maxEntries: 10}, {provider: bigcache}]}
  "<商品 🍯>":`, Options{})
		users := r.bind("users", slowLoad, writers.Funcs[string, string]{})
		r.get(users, "private-a", "private-b", "private-a")
		check(t, users.Put(t.Context(), "private-a", "private-value"))
		tiered := r.bind("tiered", nil, nil)
		check(t, tiered.Put(t.Context(), "a", "b"))
		r.get(tiered, "a", "a", "a")

		const u = "{cache=users,provider=native} "
		r.expect("sum hits"+u+"1", "sum misses"+u+"2", "sum load.calls"+u+"2", "sum load.time"+u+"0.5", "sum store_failures"+u+"0",
			"gauge queued_writes"+u+"1", "gauge entries"+u+"2", "gauge max_entries"+u+"8", "gauge fill"+u+"0.25",
			"histogram load.duration{cache=users,operation=load,provider=native} 2 in 0.5",
			"sum tier_hits{cache=tiered,provider=native+bigcache,tier=0,tier_provider=native} 2",
			"sum tier_hits{cache=tiered,provider=native+bigcache,tier=1,tier_provider=bigcache} 1",
			"gauge in_use{cache=<商品 🍯>,provider=native} 0", "!private")

		check(t, users.Admin().Flush(t.Context()))
		r.expect("gauge queued_writes"+u+"0", "histogram write.duration{cache=users,operation=write,provider=native} 1 in 0")
		check(t, r.unregister())
		r.expect("!gauge", "!sum")

		for i, bound := range users.Stats().LoadLatency.Bounds {
			if bounds[i] != bound.Seconds() {
				t.Errorf("bound %d is %v, and the manager's is %v", i, bounds[i], bound)
			}
		}
	})
}

// With delta temporality a count that fell, or moved to other attributes, would
// be exported as negative, or twice.
func TestDeltasAcrossReloadAndReset(t *testing.T) {
	r := newRig(t, "caches: {users: , old: }", Options{Attributes: []attribute.KeyValue{attribute.String("app", "shop")}},
		sdkmetric.WithTemporalitySelector(sdkmetric.DeltaTemporalitySelector))
	users := r.bind("users", nil, nil)
	r.get(users, "a", "b", "c")
	r.expect("sum misses{app=shop,cache=users,provider=native} 3", "gauge in_use{app=shop,cache=old,provider=native} 0")

	check(t, r.m.Apply(t.Context(), parse(t, "caches: {users: {provider: bigcache}, new: }")))
	r.get(users, "d", "e")
	r.expect("sum misses{app=shop,cache=users,provider=bigcache} 2", "gauge in_use{app=shop,cache=new,provider=native} 0",
		"!cache=old", "!cache=users,provider=native")

	users.Admin().ResetStats()
	r.get(users, "f")
	r.expect("sum misses{app=shop,cache=users,provider=bigcache} 1")
}

func TestNilArguments(t *testing.T) {
	if _, err := RegisterMetrics(nil, nil); !errors.Is(err, manager.ErrInvalid) {
		t.Errorf("a nil manager: %v", err)
	}
	tracer, err := NewTracer(nil)
	check(t, err)
	c, err := manager.NewCache(config.Cache{}, &manager.Options[int, int]{Writer: writers.Funcs[int, int]{}}, manager.WithTracer(tracer))
	check(t, err)
	registration, err := RegisterMetrics(c.Manager(), nil)
	check(t, err)
	check(t, errors.Join(c.Put(t.Context(), 1, 1), registration.Unregister(), c.Close()))
}

func TestSpans(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "caches: {users: {refreshAfter: 1m}, behind: {writer: {mode: behind}}}", Options{})
		ctx, request := r.tracer.Start(t.Context(), "request")
		users := r.bind("users", func(ctx context.Context, key string) (string, error) {
			trace.SpanFromContext(ctx).AddEvent("query")
			if key == "absent" {
				return "", manager.ErrNotFound
			}
			return "value", nil
		}, writers.Funcs[string, string]{})
		behind := r.bind("behind", nil, writers.Funcs[string, string]{})

		for _, key := range []string{"a", "a", "absent", "a"} {
			_, _, err := users.Get(ctx, key)
			check(t, err)
			time.Sleep(25 * time.Second) // so that the last one starts a refresh
		}
		check(t, users.Put(ctx, "b", "value"))
		check(t, users.RemoveAll(ctx, []string{"b"}))
		check(t, behind.Put(ctx, "c", "value"))
		check(t, behind.Admin().Flush(ctx))

		var got []string
		for _, s := range r.spans.Ended() {
			relation := "root"
			if s.Parent().Equal(request.SpanContext()) {
				relation = "child"
			} else if len(s.Links()) == 1 && s.Links()[0].SpanContext.Equal(request.SpanContext()) && !s.Parent().IsValid() {
				relation = "linked"
			}
			got = append(got, fmt.Sprintln(s.Name(), relation, s.Status().Code, len(s.Events()), encode(attribute.NewSet(s.Attributes()...))))
		}
		if diff := cmp.Diff([]string{
			"larder.load child Unset 1 cache=users,key_count=1,operation=load,provider=native\n",
			"larder.load child Unset 1 cache=users,key_count=1,operation=load,provider=native\n",
			"larder.refresh linked Unset 1 cache=users,key_count=1,operation=refresh,provider=native\n",
			"larder.write child Unset 0 cache=users,key_count=1,operation=write,provider=native\n",
			"larder.delete child Unset 0 cache=users,key_count=1,operation=delete,provider=native\n",
			"larder.write root Unset 0 cache=behind,key_count=1,operation=write,provider=native\n",
		}, got); diff != "" {
			t.Error(diff)
		}
	})
}

func TestFailuresHoldNoKey(t *testing.T) {
	for _, test := range []struct {
		want string
		fail func(ctx context.Context, key string) error
	}{
		{"*errors.errorString", func(_ context.Context, key string) error { return errors.New(key) }},
		{"*fs.PathError", func(_ context.Context, key string) error {
			return fmt.Errorf("reading %s: %w", key, &fs.PathError{Path: key, Err: fs.ErrPermission})
		}},
		{"timeout", func(ctx context.Context, key string) error {
			<-ctx.Done()
			return fmt.Errorf("%s: %w", key, ctx.Err())
		}},
		{"canceled", func(_ context.Context, key string) error { return fmt.Errorf("%s: %w", key, context.Canceled) }},
		{"panic", func(_ context.Context, key string) error { panic(key) }},
		{"panic", func(context.Context, string) error { runtime.Goexit(); return nil }},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, "caches: {users: }", Options{})
			users := r.bind("users", func(ctx context.Context, key string) (string, error) { return "", test.fail(ctx, key) }, nil)
			if _, _, err := users.Get(t.Context(), "private-key"); !errors.Is(err, manager.ErrLoader) {
				t.Fatalf("%s: got %v", test.want, err)
			}
			synctest.Wait()

			span := r.spans.Ended()[0]
			if span.Status().Code != codes.Error || !slices.Contains(span.Attributes(), keyErrorType.String(test.want)) {
				t.Errorf("%s: the span has %v and %v", test.want, span.Status(), span.Attributes())
			}
			metrics := strings.Join(r.collect(), "\n")
			all := fmt.Sprint(span.Name(), span.Status(), span.Events(), encode(attribute.NewSet(span.Attributes()...)), metrics)
			if strings.Contains(all, "private") || !strings.Contains(metrics, "error.type="+test.want) {
				t.Errorf("%s: exported %s", test.want, all)
			}
		})
	}
}

func TestDescribeError(t *testing.T) {
	refused := errors.New("refused")
	for want, describe := range map[string]func(error) string{"refused": error.Error, "": func(error) string { panic("a bug") }} {
		r := newRig(t, "caches: {users: }", Options{DescribeError: describe})
		users := r.bind("users", nil, writers.Funcs[string, string]{WriteFunc: func(context.Context, string, string) error { return refused }})
		if err := users.Put(t.Context(), "a", "b"); !errors.Is(err, refused) {
			t.Errorf("the caller got %v", err)
		}
		if got := r.spans.Ended()[0].Status(); got.Code != codes.Error || got.Description != want {
			t.Errorf("the status is %v, want %q", got, want)
		}
	}
}

package manager_test

import (
	"context"
	"errors"
	"os/exec"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/writers"
)

func TestGetCacheBindsOnce(t *testing.T) {
	f := open(t, "caches: {com.acme.Users: }")
	users := getCache[int, string](t, f.Manager, "COM.ACME.USERS", nil)
	if users.Name() != "com.acme.Users" || getCache[int, string](t, f.Manager, "com.acme.users", nil) != users {
		t.Errorf("got another cache, or the name %q", users.Name())
	}

	_, err := manager.GetCache[int, int](f.Manager, "com.acme.Users", nil)
	wantError(t, err, manager.ErrInvalid, "com.acme.Users", "[int, string]", "[int, int]")
	_, err = manager.GetCache(f.Manager, "com.acme.Users", &manager.Options[int, string]{})
	wantError(t, err, manager.ErrInvalid, "first call")
	_, err = manager.GetCache[int, string](f.Manager, "user", nil)
	wantError(t, err, manager.ErrNoCache, `"user"`, "com.acme.Users")

	check(t, users.Close())
	if again := getCache[string, int](t, f.Manager, "com.acme.Users", nil); again.Closed() {
		t.Error("a declared cache is not built anew after Close")
	}
}

func TestARefusedBindingCanBeTriedAgain(t *testing.T) {
	f := open(t, "caches: {a: {refreshAfter: 1m}}")
	for want, opts := range map[string]*manager.Options[int, int]{
		"refreshAfter needs a loader": nil,
		"Options.Loader is a nil":     {Loader: manager.LoaderFunc[int, int](nil)},
		"Options.Listeners[0]":        {Listeners: []manager.Listener[int, int]{{}}},
	} {
		_, err := manager.GetCache(f.Manager, "a", opts)
		wantError(t, err, manager.ErrInvalid, `cache "a"`, want)
	}
	double := manager.LoaderFunc[int, int](func(_ context.Context, n int) (int, error) { return 2 * n, nil })
	wantValue(t, getCache(t, f.Manager, "a", &manager.Options[int, int]{Loader: double}), 2, 4)
}

func TestBadOptionsAreErrors(t *testing.T) {
	weigh := func(int, int) int64 { return 1 }
	for want, opts := range map[string][]manager.Option{
		"clock is nil":     {manager.WithClock((*expiry.ManualClock)(nil))},
		"logger is nil":    {manager.WithLogger(nil)},
		"tracer is nil":    {manager.WithTracer(nil)},
		`"p" is nil`:       {manager.WithProvider("p", nil)},
		`"l" is nil`:       {manager.WithNamedLoader[int, int]("l", nil)},
		"listener is nil":  {manager.WithNamedListener[int, int]("l", nil, nil)},
		"has no name":      {manager.WithNamedWeigher("", weigh)},
		"is given twice":   {manager.WithNamedWeigher("w", weigh), manager.WithNamedWeigher("W", weigh)},
		"WithWatch is -1s": {manager.WithWatch(-time.Second)},
	} {
		_, err := manager.New(config.Config{}, opts...)
		wantError(t, err, manager.ErrInvalid, want)
	}
}

func TestANilContextIsAnError(t *testing.T) {
	var none context.Context
	c := newCache[int, int](t, config.Cache{Provider: "bigcache"}, nil)
	_, _, getErr := c.Get(none, 1)
	_, allErr := c.GetAll(none, nil)
	_, waitErr := c.Async().Get(none, 1).Wait(t.Context())
	for _, err := range []error{getErr, allErr, waitErr, c.Put(none, 1, 1), c.Clear(none), c.CleanUp(none), c.Manager().Shutdown(none)} {
		wantError(t, err, manager.ErrInvalid, "context")
	}
}

func TestKeysOfDifferentDynamicTypesAreDifferent(t *testing.T) {
	c := newCache[any, int](t, config.Cache{}, nil)
	keys := []any{1, int64(1), uint64(1), "1", nil, struct{}{}, [0]int{}}
	for i, key := range keys {
		check(t, c.Put(t.Context(), key, i))
	}
	for i, key := range keys {
		wantValue(t, c, key, i)
	}
	_, _, err := c.Get(t.Context(), []int{1})
	wantError(t, err, manager.ErrInvalid, "cannot be compared")
}

func TestAValueEqualsItsDecodedForm(t *testing.T) {
	now := time.Now() // with a monotonic reading, which no codec keeps
	for _, provider := range inProcess {
		c := newCache[int, time.Time](t, config.Cache{Provider: provider}, nil)
		check(t, c.Put(t.Context(), 1, now))
		if removed, err := c.RemoveIfEquals(t.Context(), 1, now); !removed || err != nil {
			t.Errorf("%s: RemoveIfEquals = %t, %v", provider, removed, err)
		}
	}
}

// server is a configurable provider that counts how many of it are open.
type server struct {
	native.Provider
	open *atomic.Int64
}

type serverOptions struct {
	Address string `yaml:"address"`
}

func (server) Options() any { return new(serverOptions) }

func (s server) Configure(any) (spi.Provider, error) {
	s.open.Add(1)
	return s, nil
}

func (s server) Close() error {
	s.open.Add(-1)
	return nil
}

func TestAnInstanceIsClosedAfterItsLastUse(t *testing.T) {
	var instances atomic.Int64
	want := func(n int64) {
		t.Helper()
		if got := instances.Load(); got != n {
			t.Errorf("%d instances are open, want %d", got, n)
		}
	}
	declare := func(address, caches string) string {
		return "providers: {s: {type: server, address: " + address + "}}\ndefaults: {provider: s}\ncaches: {" + caches + "}"
	}
	f := open(t, declare("one", "a: , b: "), manager.WithProvider("server", server{open: &instances}))
	want(0)
	a, b := getCache[int, int](t, f.Manager, "a", nil), getCache[int, int](t, f.Manager, "b", nil)
	check(t, a.Put(t.Context(), 1, 1))
	check(t, f.Reload(t.Context()))
	want(1)

	wantError(t, f.reload(declare("two", "a: , b: {refreshAfter: 1m}")), manager.ErrInvalid)
	want(1)
	check(t, f.reload(declare("two", "a: ")))
	want(2) // b still uses the first
	wantValue(t, a, 1, 1)
	check(t, b.Close())
	want(1)
	check(t, f.Close())
	want(0)
}

type tracer struct {
	mu    sync.Mutex
	calls []string
}

type spanKey struct{}

func (tr *tracer) Start(ctx context.Context, call manager.Call) (context.Context, func(error)) {
	return context.WithValue(ctx, spanKey{}, call.Name), func(err error) {
		tr.mu.Lock()
		defer tr.mu.Unlock()
		outcome := "ok"
		if err != nil {
			outcome = "failed"
		}
		tr.calls = append(tr.calls, strings.Join([]string{call.Cache, call.Provider, call.Name, outcome}, " "))
	}
}

func TestTheTracerSeesEachCall(t *testing.T) {
	ctx, tr := t.Context(), new(tracer)
	c := newCache(t, config.Cache{}, &manager.Options[int, string]{
		Loader: manager.LoaderFunc[int, string](func(ctx context.Context, key int) (string, error) {
			if key == 0 {
				return "", manager.ErrNotFound
			}
			return ctx.Value(spanKey{}).(string), nil
		}),
		Writer: writers.Funcs[int, string]{DeleteFunc: func(context.Context, int) error { panic("boom") }},
	}, manager.WithTracer(tr))

	wantValue(t, c, 1, "load")
	_, _, err := c.Get(ctx, 0)
	check(t, err)
	_, err = c.Async().Refresh(ctx, 1).Wait(ctx)
	check(t, err)
	check(t, c.Put(ctx, 1, "v"))
	_, err = c.Remove(ctx, 1)
	wantError(t, err, manager.ErrWriter, "boom")

	want := []string{"cache native load ok", "cache native load ok", "cache native refresh ok", "cache native write ok", "cache native delete failed"}
	if !slices.Equal(tr.calls, want) {
		t.Errorf("got %q, want %q", tr.calls, want)
	}
}

func TestStatusTellsHowFullACacheIs(t *testing.T) {
	f := open(t, "caches: {counted: , idle: , native: {maxWeight: 100}, bigcache: {maxWeight: 100, provider: bigcache}}")
	check(t, getCache[int, int](t, f.Manager, "counted", nil).Put(t.Context(), 1, 1))
	for _, name := range []string{"native", "bigcache"} {
		c := getCache(t, f.Manager, name, &manager.Options[int, int]{Weigher: func(_, v int) int64 { return int64(v) }})
		check(t, c.PutAll(t.Context(), map[int]int{1: 10, 2: 20, 3: 30}))
		check(t, c.Put(t.Context(), 1, 5))
		check(t, c.RemoveAll(t.Context(), []int{2}))
	}
	type row struct {
		name   string
		bound  bool
		len    int
		weight int64
	}
	var got []row
	for _, s := range f.Status(t.Context()) {
		got = append(got, row{s.Name, s.Bound, s.Len, s.Weight})
	}
	want := []row{{"bigcache", true, 2, 35}, {"counted", true, 1, 1}, {"idle", false, 0, 0}, {"native", true, 2, 35}}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestEveryProviderWorksInASynctestBubble(t *testing.T) {
	for _, provider := range inProcess {
		synctest.Test(t, func(t *testing.T) {
			var written atomic.Int64
			c := newCache(t, config.Cache{
				Provider: provider, Expiry: config.Expiry{AfterWrite: time.Minute}, LoadTimeout: 5 * time.Second,
				Writer: config.Writer{Mode: config.WriteBehind, Delay: 10 * time.Second},
			}, &manager.Options[int, int]{
				Loader: manager.LoaderFunc[int, int](func(ctx context.Context, _ int) (int, error) {
					<-ctx.Done()
					return 0, ctx.Err()
				}),
				Writer: writers.Funcs[int, int]{WriteFunc: func(_ context.Context, _, v int) error {
					written.Store(int64(v))
					return nil
				}},
			})
			events := record(t, c)
			check(t, c.Put(t.Context(), 1, 7))
			_, _, err := c.Get(t.Context(), 2)
			wantError(t, err, context.DeadlineExceeded)

			pass(time.Minute)
			events.want(t, "Created 1 7", "Expired 1 7")
			if written.Load() != 7 {
				t.Errorf("%s: nothing was written behind", provider)
			}
		})
	}
}

func TestAnErrorHasOneKindWhateverItWraps(t *testing.T) {
	ctx := t.Context()
	inner := newCache[int, int](t, config.Cache{}, nil)
	check(t, inner.Close())
	outer := newCache(t, config.Cache{}, &manager.Options[int, int]{
		Loader: manager.LoaderFunc[int, int](func(ctx context.Context, key int) (int, error) { return 0, inner.Put(ctx, key, 0) }),
	})
	_, _, err := outer.Get(ctx, 1)
	if e, ok := errors.AsType[*manager.Error](err); !ok || !errors.Is(e.Kind, manager.ErrLoader) || !errors.Is(e.Err, manager.ErrClosed) {
		t.Errorf("got %#v", err)
	}
}

func TestTheManagerLinksNoBackendLibraryOrExporter(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	check(t, err)
	if !strings.Contains(string(out), "providers/native") {
		t.Fatalf("the list of dependencies lacks native:\n%s", out)
	}
	for _, library := range []string{"ristretto", "bigcache", "rueidis", "prometheus", "opentelemetry", "porcupine", "cobra"} {
		if strings.Contains(string(out), library) {
			t.Errorf("package manager depends on %s", library)
		}
	}
}

func TestSoftValuesGoColdestFirst(t *testing.T) {
	for _, provider := range []string{"native", "ristretto"} {
		t.Run(provider, func(t *testing.T) {
			c := newCache[int, int](t, config.Cache{Provider: provider, SoftValues: true}, nil, new(logBuffer).option())
			for i := range 100 {
				check(t, c.Put(t.Context(), i, i))
			}
			for i := range 100 {
				wantValue(t, c, 99-i, 99-i)
			}
			var mu sync.Mutex
			var evicted []int
			_, err := c.Listen(func(_ context.Context, e listeners.Event[int, int]) error {
				mu.Lock()
				defer mu.Unlock()
				evicted = append(evicted, e.Key)
				return nil
			}, nil)
			check(t, err)

			limit := debug.SetMemoryLimit(liveHeap() / 2)
			runtime.GC()
			err = c.CleanUp(t.Context())
			debug.SetMemoryLimit(limit)
			check(t, errors.Join(err, c.Close()))

			if len(evicted) < 25 {
				t.Fatalf("only %v went", evicted)
			}
			for i, key := range evicted {
				if key != 99-i {
					t.Fatalf("the entries went in the order %v", evicted)
				}
			}
		})
	}
}

// A channel that is made in a bubble cannot be closed outside it.
func TestACacheFromOutsideABubbleLoadsInsideIt(t *testing.T) {
	load := func(ctx context.Context, key string) (string, error) { return key, ctx.Err() }
	c := newCache(t, config.Cache{}, &manager.Options[string, string]{Loader: manager.LoaderFunc[string, string](load)})
	for _, key := range []string{"first", "later"} {
		synctest.Test(t, func(t *testing.T) { wantValue(t, c, key, key) })
		wantValue(t, c, key+" outside", key+" outside")
	}
}

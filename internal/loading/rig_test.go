package loading_test

import (
	"context"
	"errors"
	"hash/maphash"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/lifetime"
	"github.com/larder-cache/larder/internal/loading"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/providers/native"
)

const refreshAfter = time.Minute

var (
	errBoom = errors.New("boom")
	seed    = maphash.MakeSeed()
)

func key(k any) store.Key { return store.Key{Key: k, Hash: maphash.String(seed, k.(string))} }

func keys(ks ...string) (all []store.Key) {
	for _, k := range ks {
		all = append(all, key(k))
	}
	return all
}

// A rig is a loader of strings, and its source. A call of that ignores its context, and
// waits for the test to answer.
type rig struct {
	loading.Loader
	x      exec.Executor
	t      *testing.T
	clock  *expiry.ManualClock
	source loading.Source

	mu    sync.Mutex
	calls []*call // that the test has yet to take
}

// A call is one call of the source, which returns what reply's function does.
type call struct {
	ctx   context.Context
	keys  string // separated by spaces
	reply chan func() (any, error)
}

// values is the answer to a bulk call.
type values map[any]any

func (v values) Len() int { return len(v) }

func (v values) Get(key any) (any, bool) {
	value, ok := v[key]
	return value, ok
}

func (v values) Each(f func(key, value any)) {
	for key, value := range v {
		f(key, value)
	}
}

// run runs test in a bubble, and checks that it leaves no call unexpected, and no claim.
func run(t *testing.T, s loading.Settings, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r, log := &rig{t: t, clock: expiry.NewManualClock()}, slog.New(slog.DiscardHandler)
		r.x.Init("test", log, 0)
		ops := &exec.Settings{Clock: clock.New(r.clock), RefreshAfter: refreshAfter, Life: lifetime.Rules{
			AfterCreate: expiry.Forever, AfterWrite: expiry.Forever, AfterAccess: expiry.Forever,
		}}
		env := store.Env{Logger: log, Form: store.FormOf[string, string](), Hash: func(k any) uint64 { return key(k).Hash }}
		spec := store.Spec{Shape: store.Shape{Backend: store.NewBackend("native", native.Provider{}, false)}}
		r.check(r.x.Open(t.Context(), ops, env, store.Layout{Authority: spec, Clock: ops.Clock}))

		r.source = loading.Source{One: r, Many: r.loadAll}
		r.Admit = func(k any) (store.Key, error) { return key(k), nil }
		s.Source, s.Concurrency = r.source, 1
		r.Init(&r.x)
		r.Configure(&s)
		defer r.stop()

		test(t, r)
		if r.asked(); len(r.x.Claims()) != 0 {
			t.Error("a claim still stands")
		}
	})
}

func (r *rig) stop() {
	r.x.Stop()
	r.Stop()
}

func (r *rig) Load(ctx context.Context, key any) (any, error) {
	c := &call{ctx, key.(string), make(chan func() (any, error))}
	r.mu.Lock()
	r.calls = append(r.calls, c)
	r.mu.Unlock()
	select {
	case reply := <-c.reply:
		return reply()
	case <-r.t.Context().Done(): // the test has failed
		return nil, errBoom
	}
}

func (r *rig) loadAll(ctx context.Context, keys []store.Key) (loading.Values, error) {
	var names []string
	for _, key := range keys {
		names = append(names, key.Key.(string))
	}
	answer, err := r.Load(ctx, strings.Join(names, " "))
	all, _ := answer.(values)
	return all, err
}

// asked takes the calls that have come since it was last used, which have to be for want.
func (r *rig) asked(want ...string) (calls []*call) {
	r.t.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	calls, r.calls = r.calls, nil
	slices.SortFunc(calls, func(a, b *call) int { return strings.Compare(a.keys, b.keys) })
	var got []string
	for _, c := range calls {
		got = append(got, c.keys)
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("the source was asked for %q, want %q", got, want)
	}
	return calls
}

func (c *call) answer(value any, err error) {
	c.reply <- func() (any, error) { return value, err }
	synctest.Wait()
}

// get starts a Get, and returns once that has ended or is waiting.
func (r *rig) get(ctx context.Context, k string) *future.Future {
	defer synctest.Wait()
	return future.Go(func() (any, error) {
		a, err := r.Get(ctx, key(k), exec.Peek, r.source)
		return a.Value, err
	})
}

// put puts value, or removes k if that is nil.
func (r *rig) put(k string, value any) {
	_, err := r.x.Run(r.t.Context(), key(k), store.Blind, exec.Changes, func(o *exec.Op) error {
		if o.Put(value); value == nil {
			o.Remove()
		}
		return nil
	})
	r.check(err)
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Error(err)
	}
}

func (r *rig) gives(f *future.Future, want any, wantErr error) {
	r.t.Helper()
	if got, err := f.Wait(r.t.Context()); got != want || !errors.Is(err, wantErr) {
		r.t.Errorf("got %v and %v, want %v and %v", got, err, want, wantErr)
	}
}

func (r *rig) holds(want values) {
	r.t.Helper()
	got := values{}
	r.check(r.x.Walk(r.t.Context(), false, func(k store.Key, a exec.Answer) bool {
		got[k.Key] = a.Value
		return true
	}))
	if !maps.Equal(got, want) {
		r.t.Errorf("the cache holds %v, want %v", got, want)
	}
}

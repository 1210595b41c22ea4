package manager_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/bigcache"
	_ "github.com/larder-cache/larder/providers/ristretto"
	"github.com/larder-cache/larder/spi"
)

// What holds on every provider is tested by package tck. These tests are for
// what lies between providers, and for the manager itself.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var inProcess = []string{"native", "ristretto", "bigcache"}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantError requires err to be of the kind, and to mention each of words.
func wantError(t testing.TB, err, kind error, words ...string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) {
		t.Fatalf("got the error %v, want %v", err, kind)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("the error %q does not mention %q", err, word)
		}
	}
}

func newCache[K comparable, V any](t testing.TB, def config.Cache, opts *manager.Options[K, V], with ...manager.Option) *manager.Cache[K, V] {
	t.Helper()
	c, err := manager.NewCache(def, opts, with...)
	check(t, err)
	t.Cleanup(func() { check(t, c.Close()) })
	return c
}

func getCache[K comparable, V any](t testing.TB, m *manager.Manager, name string, opts *manager.Options[K, V]) *manager.Cache[K, V] {
	t.Helper()
	c, err := manager.GetCache(m, name, opts)
	check(t, err)
	return c
}

// A file is a configuration file with a manager on it.
type file struct {
	*manager.Manager
	t    testing.TB
	path string
	log  *logBuffer
}

func open(t testing.TB, content string, opts ...manager.Option) file {
	t.Helper()
	f := file{t: t, path: filepath.Join(t.TempDir(), "caches.yaml"), log: new(logBuffer)}
	f.write(content)
	var err error
	f.Manager, err = manager.Open(f.path, append(opts, f.log.option())...)
	check(t, err)
	t.Cleanup(func() { check(t, f.Close()) })
	return f
}

func (f file) write(content string) {
	f.t.Helper()
	check(f.t, os.WriteFile(f.path, []byte(content), 0o600))
}

func (f file) reload(content string) error {
	f.t.Helper()
	f.write(content)
	return f.Reload(f.t.Context())
}

type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBuffer) option() manager.Option {
	return manager.WithLogger(slog.New(slog.NewTextHandler(l, nil)))
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBuffer) count(text string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.buf.String(), text)
}

// A recorder keeps events as "Type key value".
type recorder[K comparable, V any] struct {
	mu     sync.Mutex
	events []string
}

func record[K comparable, V any](t testing.TB, c *manager.Cache[K, V]) *recorder[K, V] {
	t.Helper()
	r := new(recorder[K, V])
	_, err := c.Listen(r.hear, nil)
	check(t, err)
	return r
}

func (r *recorder[K, V]) hear(_ context.Context, e listeners.Event[K, V]) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.events = append(r.events, fmt.Sprint(e.Type, " ", e.Key, " ", e.Value))
	return nil
}

// want requires these events since the last call.
func (r *recorder[K, V]) want(t testing.TB, events ...string) {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.events, events) {
		t.Errorf("got the events %q, want %q", r.events, events)
	}
	r.events = nil
}

func wantValue[K, V comparable](t testing.TB, c *manager.Cache[K, V], key K, want V) {
	t.Helper()
	if got, ok, err := c.Get(t.Context(), key); got != want || !ok || err != nil {
		t.Errorf("Get(%v) = %v, %t, %v; want %v", key, got, ok, err, want)
	}
}

func wantAbsent[K comparable, V any](t testing.TB, c *manager.Cache[K, V], key K) {
	t.Helper()
	if got, ok, err := c.Peek(t.Context(), key); ok || err != nil {
		t.Errorf("Peek(%v) = %v, %t, %v; want a miss", key, got, ok, err)
	}
}

func length[K comparable, V any](t testing.TB, c *manager.Cache[K, V]) int {
	t.Helper()
	n, err := c.Len(t.Context())
	check(t, err)
	return n
}

func increment[K comparable](ctx context.Context, c *manager.Cache[K, int], key K) error {
	return c.Mutate(ctx, key, func(_ context.Context, e *manager.MutableEntry[K, int]) error {
		n, _, err := e.Value()
		e.Set(n + 1)
		return err
	})
}

// pass lets time go by in a synctest bubble.
func pass(d time.Duration) { <-time.After(d) }

func liveHeap() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func errOf[T any](_ T, err error) error { return err }

// wrap returns a provider whose stores are those of p, inside what around makes of them.
func wrap[S spi.Store](p spi.Provider, around func(S) spi.Store) spi.Provider {
	return wrapping[S]{p, around}
}

type wrapping[S spi.Store] struct {
	spi.Provider
	around func(S) spi.Store
}

func (w wrapping[S]) Open(ctx context.Context, cfg spi.Config) (spi.Store, error) {
	s, err := w.Provider.Open(ctx, cfg)
	if err != nil {
		return nil, err
	}
	return w.around(s.(S)), nil
}

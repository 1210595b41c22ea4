package redis_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"log/slog"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/providers/redis"
	"github.com/larder-cache/larder/spi"
)

// generous is a timeout that a busy machine does not reach.
const generous = 20 * time.Second

type store interface {
	spi.SharedStore
	spi.BatchGetter
	spi.Watcher
	spi.Unwrapper
}

// at returns options for a test that is not about time limits.
func at(addrs ...string) redis.Options {
	return redis.Options{Addresses: addrs, Timeout: generous, LeaseTime: time.Minute}
}

func newInstance(tb testing.TB, options redis.Options) *redis.Instance {
	tb.Helper()
	if len(options.Addresses) == 0 {
		tb.Fatal("a test must not use the default address")
	}
	instance, err := redis.New(options)
	check(tb, err)
	tb.Cleanup(func() { check(tb, instance.Close()) })
	return instance
}

func openIn(tb testing.TB, p spi.Provider, name string, log *slog.Logger) store {
	tb.Helper()
	s, err := p.Open(tb.Context(), spi.Config{Name: name, Logger: log})
	check(tb, err)
	tb.Cleanup(func() { check(tb, s.Close()) })
	return s.(store)
}

var quiet = slog.New(slog.DiscardHandler)

// open opens the store "c" as a process of its own would.
func open(tb testing.TB, options redis.Options) store {
	tb.Helper()
	return openIn(tb, newInstance(tb, options), "c", quiet)
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func wantError(tb testing.TB, err, want error) {
	tb.Helper()
	if !errors.Is(err, want) {
		tb.Fatalf("got the error %v, want %v", err, want)
	}
}

func item(value string) spi.Item { return spi.Item{Value: []byte(value)} }

func set(tb testing.TB, s store, key, value string) {
	tb.Helper()
	check(tb, s.Set(tb.Context(), key, item(value)))
}

// setSoon is set for a store that is recovering.
func setSoon(tb testing.TB, s store, key, value string) {
	tb.Helper()
	redistest.Eventually(tb, "a write to succeed", func() bool { return s.Set(tb.Context(), key, item(value)) == nil })
}

func wantValue(tb testing.TB, s store, key, want string) {
	tb.Helper()
	got, err := s.Get(tb.Context(), key)
	if err != nil || string(got) != want {
		tb.Fatalf("Get(%q) = %q, %v; want %q", key, got, err, want)
	}
}

func lease(tb testing.TB, s store, key string, mode spi.LeaseMode) spi.Lease {
	tb.Helper()
	l, _, err := s.Lease(tb.Context(), key, mode)
	check(tb, err)
	return l
}

// awaitOpenCircuit returns once calls for key fail without being sent.
func awaitOpenCircuit(tb testing.TB, s store, key string) {
	tb.Helper()
	redistest.Eventually(tb, "the circuit to open", func() bool {
		_, err := s.Get(context.Background(), key)
		return errors.Is(err, redis.ErrUnavailable)
	})
}

// A logBuffer collects what a logger writes.
type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}

func (b *logBuffer) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(b, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

// A recorder is a feed that remembers what it has heard.
type recorder struct {
	mu      sync.Mutex
	live    bool
	lives   int
	changed map[string]bool // since the last Live
}

func watch(tb testing.TB, s store) *recorder {
	tb.Helper()
	r := &recorder{changed: map[string]bool{}}
	s.Watch(r)
	r.awaitLive(tb, 1)
	return r
}

func (r *recorder) Live() {
	r.with(func() { r.live, r.lives, r.changed = true, r.lives+1, map[string]bool{} })
}
func (r *recorder) Broken()            { r.with(func() { r.live = false }) }
func (r *recorder) Changed(key string) { r.with(func() { r.changed[key] = true }) }

func (r *recorder) with(fn func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fn()
}

func (r *recorder) await(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	redistest.Eventually(tb, what, func() (ok bool) {
		r.with(func() { ok = done() })
		return ok
	})
}

// awaitLive waits until the feed is live, for at least the nth time.
func (r *recorder) awaitLive(tb testing.TB, n int) {
	tb.Helper()
	r.await(tb, "the feed to go live", func() bool { return r.live && r.lives >= n })
}

func (r *recorder) awaitBroken(tb testing.TB) {
	tb.Helper()
	r.await(tb, "the feed to break", func() bool { return !r.live })
}

func (r *recorder) awaitChange(tb testing.TB, key string) {
	tb.Helper()
	r.await(tb, "a report of "+key, func() bool { return r.changed[key] })
}

// TestMain fails the run if any test, whatever its faults, leaks a goroutine.
func TestMain(m *testing.M) {
	// Most tests wait for servers, so more can run at once than there are
	// processors. The command line is parsed later, and wins.
	_ = flag.Set("test.parallel", "5")
	goleak.VerifyTestMain(settled{m})
}

// settled gives rueidis time to end its goroutines: a cluster client sleeps
// for up to six seconds before it closes a connection that it has replaced.
type settled struct{ *testing.M }

func (m settled) Run() int {
	code := m.M.Run()
	for deadline := time.Now().Add(10 * time.Second); goleak.Find() != nil && time.Now().Before(deadline); {
		continue // Find pauses.
	}
	return code
}

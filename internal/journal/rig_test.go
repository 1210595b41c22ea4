package journal_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/journal"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/record/recordtest"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

// These tests use a journal as its users do, through a cache.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var errDown = errors.New("the source is down")

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, kinds ...error) {
	t.Helper()
	for _, kind := range kinds {
		if !errors.Is(err, kind) {
			t.Fatalf("got the error %v, want %v", err, kind)
		}
	}
}

func errOf[T any](_ T, err error) error { return err }

// A source has the row "old" for every key, and records the changes that it takes as "a=1" and "-b".
type source struct {
	mu      sync.Mutex
	refuses func(change string) bool
	changes []string
}

func (s *source) take(change string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refuses != nil && s.refuses(change) {
		return errDown
	}
	s.changes = append(s.changes, change)
	return nil
}

func (s *source) refuse(which func(change string) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refuses = which
}

func everything(string) bool { return true }

func (s *source) Write(_ context.Context, key, value string) error { return s.take(key + "=" + value) }
func (s *source) Delete(_ context.Context, key string) error       { return s.take("-" + key) }
func (s *source) Load(context.Context, string) (string, error)     { return "old", nil }

// LoadAll gives the key "extra" unasked.
func (s *source) LoadAll(_ context.Context, keys []string) (map[string]string, error) {
	rows := map[string]string{"extra": "old"}
	for _, key := range keys {
		rows[key] = "old"
	}
	return rows, nil
}

type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.String()
}

func (l *logBuffer) option() manager.Option {
	return manager.WithLogger(slog.New(slog.NewTextHandler(l, nil)))
}

// A run is one life of a process with a cache on the journal in dir. Its queue is written only when it is flushed.
type run struct {
	*testing.T
	*manager.Cache[string, string]
	dir    string
	disk   *recordtest.Disk
	source source
	log    logBuffer
}

type (
	options = manager.Options[string, string]
	tweak   func(*config.Cache, *options, *[]manager.Option)
)

func writing(edit func(*config.Writer)) tweak {
	return func(def *config.Cache, _ *options, _ *[]manager.Option) { edit(&def.Writer) }
}

var everyChange = writing(func(w *config.Writer) { w.NoCoalescing = true })

func definition(dir string) config.Cache {
	return config.Cache{Writer: config.Writer{Mode: config.WriteBehind, Journal: dir, Delay: time.Hour, BatchSize: 10_000, MaxAttempts: 2}}
}

func start(t *testing.T, dir string, tweaks ...tweak) *run {
	t.Helper()
	r := &run{T: t, dir: dir, disk: recordtest.Watch(t, dir)}
	def, opts, with := definition(dir), &options{Loader: &r.source, Writer: &r.source}, []manager.Option{r.log.option()}
	for _, apply := range tweaks {
		apply(&def, opts, &with)
	}
	var err error
	r.Cache, err = manager.NewCache(def, opts, with...)
	check(t, err)
	t.Cleanup(func() { _ = r.Close() }) // a test that cares has closed it
	return r
}

// do makes changes such as "a=1" and "-b".
func (r *run) do(changes ...string) {
	r.Helper()
	for _, change := range changes {
		if key, value, isPut := strings.Cut(change, "="); isPut {
			check(r, r.Put(r.Context(), key, value))
		} else {
			check(r, errOf(r.Remove(r.Context(), key[1:])))
		}
	}
}

// wantDelivered flushes, and checks what the source has taken since the last call.
func (r *run) wantDelivered(want ...string) {
	r.Helper()
	if got := r.delivered(); !slices.Equal(got, want) {
		r.Errorf("the source has taken %.30q, want %.30q", got, want)
	}
}

func (r *run) delivered() []string {
	r.Helper()
	if !r.Closed() {
		check(r, r.Admin().Flush(r.Context()))
	}
	r.source.mu.Lock()
	defer r.source.mu.Unlock()
	got := r.source.changes
	r.source.changes = nil
	return got
}

// wantValue takes "" for a miss.
func (r *run) wantValue(key, want string) {
	r.Helper()
	if got, _, err := r.Get(r.Context(), key); got != want || err != nil {
		r.Errorf("Get(%q) = %q, %v; want %q", key, got, err, want)
	}
}

func (r *run) wantLog(text string) {
	r.Helper()
	if !strings.Contains(r.log.String(), text) {
		r.Errorf("the log lacks %q:\n%s", text, &r.log)
	}
}

func (r *run) status() manager.JournalStatus { return *r.Manager().Status(r.Context())[0].Journal }

func fileIn(dir string) string { return filepath.Join(dir, record.FileName("cache")+".journal") }

func (r *run) file() []byte {
	r.Helper()
	data, err := os.ReadFile(fileIn(r.dir))
	check(r, err)
	return data
}

// crash returns a directory that has the journal as a kill would leave it now.
func (r *run) crash() string { return holding(r.T, r.file()) }

func holding(t *testing.T, file []byte) string {
	t.Helper()
	dir := t.TempDir()
	check(t, os.WriteFile(fileIn(dir), file, 0o600))
	return dir
}

// listed returns the changes that wait in dir, or those that are set aside there.
func listed(t *testing.T, dir string, setAside bool) (changes []string) {
	t.Helper()
	files, err := journal.List(dir)
	check(t, err)
	for _, f := range files {
		if check(t, f.Err); f.SetAside != setAside {
			continue
		}
		for _, c := range f.Changes {
			if c.Delete {
				changes = append(changes, "-"+c.Key)
			} else {
				changes = append(changes, fmt.Sprintf("%s=%s", c.Key, c.Value))
			}
		}
	}
	return changes
}

func wantListed(t *testing.T, dir string, setAside bool, want ...string) {
	t.Helper()
	if got := listed(t, dir, setAside); !slices.Equal(got, want) {
		t.Errorf("the listing has %.30q, want %.30q", got, want)
	}
}

const waiting, setAside = false, true

// holdSyncs makes each fsync wait until release is called.
func (r *run) holdSyncs() (release func()) {
	gate := make(chan struct{})
	r.disk.Inject(func(op record.Op, _ string, _ int) (int, error) {
		if op == record.OpSync {
			<-gate
		}
		return 0, nil
	})
	return func() { close(gate) }
}

func later(f func() error) chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return done
}

// leave closes a cache of any types with its source down, so that its changes stay in dir.
func leave[K comparable, V any](t *testing.T, def config.Cache, entries map[K]V) {
	t.Helper()
	down := writers.Funcs[K, V]{WriteFunc: func(context.Context, K, V) error { return errDown }}
	c, err := manager.NewCache(def, &manager.Options[K, V]{Writer: down})
	check(t, err)
	check(t, c.PutAll(t.Context(), entries))
	wantError(t, c.Close(), errDown)
}

// resume returns what a cache of any types delivers from dir, and how much it sets aside.
func resume[K comparable, V any](t *testing.T, def config.Cache) (map[K]V, uint64) {
	t.Helper()
	rows := map[K]V{}
	up := writers.Funcs[K, V]{WriteFunc: func(_ context.Context, key K, value V) error { rows[key] = value; return nil }}
	c, err := manager.NewCache(def, &manager.Options[K, V]{Writer: up}, new(logBuffer).option())
	check(t, err)
	aside := c.Stats().JournalSetAside
	check(t, c.Close())
	return rows, aside
}

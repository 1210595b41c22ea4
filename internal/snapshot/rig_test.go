package snapshot_test

import (
	"bytes"
	"errors"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/record/recordtest"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/bigcache"
	_ "github.com/larder-cache/larder/providers/ristretto"
)

// These tests use a snapshot as its users do, through a manager.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type (
	cache   = manager.Cache[int, string]
	options = manager.Options[int, string]
	entries = map[int]string
)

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

// tagged makes each value its own tag.
func tagged() *options { return &options{Tags: func(_ int, v string) []string { return []string{v} }} }

// A machine runs one process after another. Each declares the cache "c", with a snapshot in dir.
type machine struct {
	*testing.T
	def   config.Cache
	dir   string
	disk  *recordtest.Disk
	clock *expiry.ManualClock
	bus   *memshared.Server
	with  []manager.Option

	mu  sync.Mutex
	log bytes.Buffer
}

func newMachine(t *testing.T, def config.Cache) *machine {
	m := &machine{T: t, def: def, dir: t.TempDir(), clock: expiry.NewManualClock(), bus: new(memshared.Server)}
	m.def.Snapshot.Directory, m.disk = m.dir, recordtest.Watch(t, m.dir)
	return m
}

func (m *machine) Write(p []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.log.Write(p)
}

// wantLog checks the log since the last call.
func (m *machine) wantLog(text string) {
	m.Helper()
	m.mu.Lock()
	defer m.mu.Unlock()
	if !strings.Contains(m.log.String(), text) {
		m.Errorf("the log lacks %q:\n%s", text, &m.log)
	}
	m.log.Reset()
}

func (m *machine) process() *manager.Manager {
	m.Helper()
	p, err := manager.New(config.Config{Caches: map[string]config.Cache{"c": m.def}}, append(m.with,
		manager.WithClock(m.clock), manager.WithLogger(slog.New(slog.NewTextHandler(m, nil))), manager.WithProvider("bus", m.bus))...)
	check(m, err)
	m.Cleanup(func() { check(m, p.Close()) })
	return p
}

func bind[K comparable, V any](t testing.TB, p *manager.Manager, opts *manager.Options[K, V]) *manager.Cache[K, V] {
	t.Helper()
	c, err := manager.GetCache(p, "c", opts)
	check(t, err)
	return c
}

func (m *machine) start(opts *options) *cache {
	m.Helper()
	return bind(m, m.process(), opts)
}

func (m *machine) stop(c *cache) {
	m.Helper()
	check(m, c.Manager().Close())
}

// save runs a process that puts some entries.
func (m *machine) save(opts *options, put entries) {
	m.Helper()
	c := m.start(opts)
	check(m, c.PutAll(m.Context(), put))
	m.stop(c)
}

// wantRestored runs a process that finds just these entries, and ends without a snapshot.
func (m *machine) wantRestored(opts *options, want entries) {
	m.Helper()
	c := m.start(opts)
	wantEntries(m, c, want)
	check(m, c.Manager().Destroy(m.Context(), "c"))
}

func entriesOf[K comparable, V any](t testing.TB, c *manager.Cache[K, V]) map[K]V {
	t.Helper()
	all := map[K]V{}
	for e, err := range c.Entries(t.Context()) {
		check(t, err)
		all[e.Key] = e.Value
	}
	return all
}

func wantEntries(t testing.TB, c *cache, want entries) {
	t.Helper()
	if got := entriesOf(t, c); !maps.Equal(got, want) {
		t.Errorf("the cache has %.10v, want %.10v", got, want)
	}
}

func (m *machine) path() string { return filepath.Join(m.dir, record.FileName("c")+".snapshot") }

func (m *machine) file() []byte {
	m.Helper()
	data, err := os.ReadFile(m.path())
	check(m, err)
	return data
}

func (m *machine) setFile(data []byte) {
	m.Helper()
	check(m, os.WriteFile(m.path(), data, 0o600))
}

func (m *machine) wantNoFile() {
	m.Helper()
	for _, path := range []string{m.path(), m.path() + ".tmp"} {
		if _, err := os.Stat(path); err == nil {
			m.Errorf("%s is there", path)
		}
	}
}

// A hooked codec calls its functions, which can be nil, with each value.
type hooked struct{ encoding, decoding func(string) error }

func (h hooked) Append(dst []byte, v string) ([]byte, error) {
	return append(dst, v...), call(h.encoding, v)
}
func (h hooked) Decode(data []byte) (string, error) {
	return string(data), call(h.decoding, string(data))
}

func call(hook func(string) error, v string) error {
	if hook == nil {
		return nil
	}
	return hook(v)
}

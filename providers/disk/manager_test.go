package disk_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/record/recordtest"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/bigcache"
	_ "github.com/larder-cache/larder/providers/redis"
)

var ctx = context.Background()

// A service has a file in which DIR stands for its directory.
type service struct {
	*manager.Manager
	t     *testing.T
	dir   string
	file  string
	clock *expiry.ManualClock
}

const ssd = "providers: {ssd: {type: disk, directory: DIR}}\n"

func newService(t *testing.T) *service {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	s := &service{t: t, dir: dir, file: filepath.Join(t.TempDir(), "caches.yaml"), clock: expiry.NewManualClock()}
	s.ok(err)
	return s
}

func (s *service) ok(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *service) write(file string) {
	s.ok(os.WriteFile(s.file, []byte(strings.ReplaceAll(file, "DIR", "'"+s.dir+"'")), 0o600))
}

// start closes the last manager, if there is one, and opens another.
func (s *service) start(file string, opts ...manager.Option) *service {
	s.t.Helper()
	if s.Manager != nil {
		s.ok(s.Close())
	}
	s.write(file)
	m, err := manager.Open(s.file, append(opts, manager.WithClock(s.clock), manager.WithLogger(slog.New(slog.DiscardHandler)))...)
	s.ok(err)
	s.Manager = m
	s.t.Cleanup(func() { s.ok(m.Close()) })
	return s
}

func (s *service) reload(file string) {
	s.t.Helper()
	s.write(file)
	s.ok(s.Reload(ctx))
}

type cache = *manager.Cache[string, string]

// cache binds one whose values are their own tags.
func (s *service) cache(name string) cache {
	s.t.Helper()
	c, err := manager.GetCache(s.Manager, name, &manager.Options[string, string]{
		Tags: func(_, value string) []string { return []string{value} },
	})
	s.ok(err)
	return c
}

func (s *service) put(c cache, entries map[string]string) {
	s.t.Helper()
	s.ok(c.PutAll(ctx, entries))
}

func (s *service) holds(c cache, want map[string]string) {
	s.t.Helper()
	got, err := c.GetAll(ctx, []string{"a", "b", "c"})
	s.ok(err)
	n, err := c.Len(ctx)
	if s.ok(err); !maps.Equal(got, want) || n != len(want) {
		s.t.Errorf("it holds %.20q and counts %d, want %.20q", got, n, want)
	}
}

func TestDeadlinesAndTagsOutliveTheProcess(t *testing.T) {
	const file = ssd + "caches: {pages: {tiers: [{provider: native, maxEntries: 1000}, {provider: ssd, maxBytes: 10GiB}], expiry: {afterWrite: 1h}}}"
	long := strings.Repeat("t", 250) // so that the tag reaches beyond the header that is listed
	s := newService(t).start(file)
	pages := s.cache("pages")
	s.put(pages, map[string]string{"a": "early"})
	s.clock.Advance(30 * time.Minute)
	s.put(pages, map[string]string{"b": "red", "c": long})

	pages = s.start(strings.Replace(file, "pages", "Pages", 1)).cache("pages")
	s.holds(pages, map[string]string{"a": "early", "b": "red", "c": long})
	s.ok(pages.InvalidateTags(ctx, long))
	s.clock.Advance(31 * time.Minute)
	s.holds(pages, map[string]string{"b": "red"})

	// A tag is invalidated in a cache that this process has not yet asked for.
	s.ok(s.start(file).InvalidateTags(ctx, "red"))
	s.holds(s.start(file).cache("pages"), nil)
}

func TestAChangedLimitAtStartUp(t *testing.T) {
	s := newService(t).start(ssd + "caches: {pages: {provider: ssd, maxEntries: 3}}")
	for _, key := range []string{"a", "b", "c"} {
		s.put(s.start(ssd+"caches: {pages: {provider: ssd, maxEntries: 3}}").cache("pages"), map[string]string{key: "v"})
	}
	s.holds(s.start(ssd+"caches: {pages: {provider: ssd, maxEntries: 2}}").cache("pages"), map[string]string{"b": "v", "c": "v"})
	s.holds(s.start(ssd+"caches: {pages: {provider: ssd, maxBytes: 1GiB}}").cache("pages"), nil)
}

func TestEntriesFollowReloadsToTheNextRun(t *testing.T) {
	s := newService(t).start(ssd + "caches: {pages: {provider: ssd, maxEntries: 10}}")
	pages, want := s.cache("pages"), map[string]string{"a": "v"}
	s.put(pages, want)
	for i, file := range []string{
		ssd + "caches: {pages: {provider: ssd, maxEntries: 5}}",
		ssd + "caches: {pages: {provider: ssd, maxBytes: 1MiB}}",
		"providers: {other: {type: disk, directory: DIR}}\ncaches: {pages: {provider: other, maxBytes: 1MiB}}",
		fmt.Sprintf("providers: {other: {type: disk, directory: '%s'}}\ncaches: {pages: {provider: other, maxBytes: 1MiB}}", t.TempDir()),
		ssd + "caches: {pages: {tiers: [{provider: ssd, maxEntries: 1}, {provider: ssd, maxBytes: 1MiB}]}}",
	} {
		s.reload(file)
		want["b"] = fmt.Sprint(i)
		s.ok(pages.Put(ctx, "b", want["b"]))
		s.holds(pages, want)
		pages = s.start(file).cache("pages")
		s.holds(pages, want)
	}
}

func TestANearTierOverRedisStartsEmpty(t *testing.T) {
	providers := fmt.Sprintf("providers: {ssd: {type: disk, directory: DIR}, redis: {addresses: ['%s']}}\n", redistest.Start(t).Addr)
	tiered := providers + "caches: {pages: {tiers: [{provider: ssd, maxBytes: 1GiB}, {provider: redis}]}}"
	s := newService(t).start(tiered)
	pages := s.cache("pages")
	s.put(pages, map[string]string{"a": "old"})
	for start := time.Now(); len(s.segments()) == 0; time.Sleep(time.Millisecond) { // Copies are made once the feed is live.
		if s.holds(pages, map[string]string{"a": "old"}); time.Since(start) > time.Minute {
			t.Fatal("no copy was made")
		}
	}

	s.put(s.start(providers+"caches: {pages: {provider: redis}}").cache("pages"), map[string]string{"a": "new"})
	pages = s.start(tiered).cache("pages")
	if left := s.segments(); len(left) > 0 {
		t.Errorf("it has kept %q", left)
	}
	s.holds(pages, map[string]string{"a": "new"})
}

func (s *service) segments() []string {
	paths, err := filepath.Glob(filepath.Join(s.dir, "*", "*.segment"))
	s.ok(err)
	return paths
}

// stall holds up the disk under the service. It returns once start has reached the disk, and the
// result lets it go on and waits for it.
func (s *service) stall(start func() error) (finish func()) {
	reached, release, done := make(chan struct{}), make(chan struct{}), make(chan error)
	reach := sync.OnceFunc(func() { close(reached) })
	recordtest.Watch(s.t, filepath.Join(s.dir, record.FileName("large")+".disk")).Inject(func(record.Op, string, int) (int, error) {
		reach()
		<-release
		return 0, nil
	})
	go func() { done <- start() }()
	<-reached
	return func() {
		close(release)
		s.ok(<-done)
	}
}

func TestOpeningHoldsUpNoOtherCache(t *testing.T) {
	const file = ssd + "caches: {large: {provider: ssd}, small: {provider: ssd}, memory: {}}"
	s := newService(t).start(file)
	s.put(s.cache("large"), map[string]string{"a": "v"})
	memory := s.start(file).cache("memory")

	finish := s.stall(func() error {
		_, err := manager.GetCache[string, string](s.Manager, "large", nil)
		return err
	})
	s.put(s.cache("small"), map[string]string{"a": "v"})
	s.put(memory, map[string]string{"a": "v"})
	s.reload(strings.Replace(file, "memory: {}", "memory: {maxEntries: 5}", 1))
	finish()
}

func TestOpeningInAReloadHoldsUpNoOtherCache(t *testing.T) {
	s := newService(t).start(ssd + "caches: {large: {}, bound: {provider: ssd, maxEntries: 1}}")
	s.put(s.cache("large"), map[string]string{"a": "v"})
	s.write(ssd + "caches: {large: {provider: ssd}, bound: {provider: ssd, maxEntries: 2}}")
	finish := s.stall(func() error { return s.Reload(ctx) })
	bound := s.cache("bound")
	s.put(bound, map[string]string{"a": "v"})
	store := bound.Admin().Unwrap()
	finish()

	// It was bound under the old file, and has taken the new one in place.
	s.put(bound, map[string]string{"b": "v"})
	if s.holds(bound, map[string]string{"a": "v", "b": "v"}); bound.Admin().Unwrap() != store {
		t.Error("the cache has moved to another store")
	}
}

func TestClosingDuringSuchAReloadFreesTheFiles(t *testing.T) {
	s := newService(t).start(ssd + "caches: {large: {}}")
	large := s.cache("large")
	s.write(ssd + "caches: {large: {provider: ssd}}")
	finish := s.stall(func() error {
		if err := s.Reload(ctx); !errors.Is(err, manager.ErrClosed) {
			return fmt.Errorf("the reload gave %w", err)
		}
		return nil
	})
	closed := make(chan error, 1)
	go func() {
		err := s.Close()
		if err == nil {
			var lock io.Closer
			if lock, err = record.Lock(filepath.Join(s.dir, record.FileName("large")+".disk", "lock")); err == nil {
				err = lock.Close()
			}
		}
		closed <- err
	}()
	for !errors.Is(large.Put(ctx, "a", "v"), manager.ErrClosed) {
		time.Sleep(time.Millisecond)
	}
	finish()
	s.ok(<-closed)
}

func TestAStoreThatACacheHasLeftKeepsNothing(t *testing.T) {
	const file = ssd + "caches: {pages: {provider: ssd}}"
	s := newService(t).start(file)
	pages := s.cache("pages")
	s.put(pages, map[string]string{"a": "old"})
	s.ok(pages.Admin().Update(ctx, func(def *config.Cache) { def.Provider = "native" }))
	s.put(pages, map[string]string{"a": "new"})
	s.holds(s.start(file).cache("pages"), nil)
}

func TestClosingDuringAMoveKeepsTheNewerValues(t *testing.T) {
	const after = ssd + "caches: {pages: {provider: ssd, maxBytes: 1MiB}}"
	s := newService(t).start(ssd + "caches: {pages: {provider: ssd, maxEntries: 10}}")
	pages := s.cache("pages")
	s.put(pages, map[string]string{"a": "old"})

	// A processor that owns a key keeps the move from ending.
	var wg sync.WaitGroup
	owning, release := make(chan struct{}), make(chan struct{})
	wg.Go(func() {
		_ = pages.Mutate(ctx, "b", func(context.Context, *manager.MutableEntry[string, string]) error {
			close(owning)
			<-release
			return nil
		})
	})
	<-owning
	old := pages.Admin().Unwrap()
	s.write(after)
	wg.Go(func() { _ = s.Reload(ctx) }) // Closing cuts it short.
	for pages.Admin().Unwrap() == old {
		time.Sleep(time.Millisecond)
	}
	s.put(pages, map[string]string{"a": "new"})
	wg.Go(func() { _ = s.Close() })
	for _, _, err := pages.Get(ctx, "a"); err == nil; _, _, err = pages.Get(ctx, "a") {
		time.Sleep(time.Millisecond)
	}
	close(release)
	wg.Wait()
	s.holds(s.start(after).cache("pages"), map[string]string{"a": "new"})
}

func TestAWriteThatWaitsForTheDiskHeedsItsContext(t *testing.T) {
	s := newService(t).start(ssd + "caches: {large: {provider: ssd}}")
	large := s.cache("large")
	finish := s.stall(func() error { return large.Put(ctx, "a", "v") })
	brief, cancel := context.WithTimeout(ctx, 10*time.Millisecond)
	defer cancel()
	if err := large.Put(brief, "b", "v"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("Put gave %v", err)
	}
	finish()
	s.holds(large, map[string]string{"a": "v"})
}

func TestAFullDiskIsAnErrorOfTheStore(t *testing.T) {
	s := newService(t).start(ssd + "caches: {pages: {provider: ssd}}")
	pages, disk := s.cache("pages"), recordtest.Watch(t, s.dir)
	s.put(pages, map[string]string{"a": "old"})
	disk.FullAfter(5)
	if err := pages.Put(ctx, "b", "new"); !errors.Is(err, manager.ErrStore) || !errors.Is(err, recordtest.ErrFull) {
		t.Errorf("Put gave %v", err)
	}
	disk.Heal()
	s.holds(pages, map[string]string{"a": "old"})
}

func TestAProgramKeepsItsOwnDisk(t *testing.T) {
	for _, file := range []string{"caches: {pages: {provider: disk}}", "providers: {ssd: {type: disk}}\ncaches: {pages: {provider: ssd}}"} {
		s := newService(t).start(file, manager.WithProvider("disk", bigcache.Provider{}))
		pages := s.cache("pages")
		s.put(pages, map[string]string{"a": "v"})
		if got := fmt.Sprintf("%T", pages.Admin().Unwrap()); !strings.Contains(got, "bigcache") {
			t.Errorf("the store is a %s", got)
		}
	}
}

func TestMistakesAreExplained(t *testing.T) {
	s := newService(t)
	for _, file := range []string{"caches: {pages: {provider: disk}}", "providers: {ssd: {type: disk}}"} {
		s.write(file)
		if _, err := manager.Open(s.file); err == nil || !strings.Contains(err.Error(), "directory is required") {
			t.Errorf("%s: %v", file, err)
		}
	}

	s.dir = s.file
	s.start(ssd + "caches: {pages: {provider: ssd}}")
	if _, err := manager.GetCache[string, string](s.Manager, "pages", nil); !errors.Is(err, manager.ErrStore) || !strings.Contains(err.Error(), s.file) {
		t.Errorf("with a file for a directory: %v", err)
	}
}

func TestASecondManagerIsRefused(t *testing.T) {
	const file = ssd + "caches: {pages: {provider: ssd}}"
	first, second := newService(t).start(file), newService(t)
	pages := first.cache("pages")
	first.put(pages, map[string]string{"a": "red"})

	second.dir = first.dir
	second.start(file)
	tagsErr := second.InvalidateTags(ctx, "red")
	_, getErr := manager.GetCache[string, string](second.Manager, "pages", nil)
	second.start(ssd + "caches: {pages: {}}").cache("pages")
	second.write(file)
	for call, err := range map[string]error{"InvalidateTags": tagsErr, "GetCache": getErr, "Reload": second.Reload(ctx)} {
		if !errors.Is(err, record.ErrLocked) {
			t.Errorf("%s gave %v", call, err)
		}
	}

	first.holds(pages, map[string]string{"a": "red"})
	first.ok(first.Close())
	second.holds(second.start(file).cache("pages"), map[string]string{"a": "red"})
}

// killed starts a service on a copy of the files, as a kill would leave them now.
func (s *service) killed(file string) *service {
	next := newService(s.t)
	s.ok(os.CopyFS(next.dir, os.DirFS(s.dir)))
	return next.start(file)
}

func TestAKillDuringAMoveLeavesNoOutdatedValueBehind(t *testing.T) {
	const file = ssd + "caches: {pages: {provider: ssd}}"
	s := newService(t).start(file)
	pages := s.cache("pages")
	s.put(pages, map[string]string{"a": "old", "b": "old", "c": "old"})

	// A processor that owns a key keeps the move from ending.
	var wg sync.WaitGroup
	owning, release := make(chan struct{}), make(chan struct{})
	defer wg.Wait()
	defer close(release)
	wg.Go(func() {
		_ = pages.Mutate(ctx, "held", func(context.Context, *manager.MutableEntry[string, string]) error {
			close(owning)
			<-release
			return nil
		})
	})
	<-owning
	old := pages.Admin().Unwrap()
	wg.Go(func() {
		if err := pages.Admin().Update(ctx, func(def *config.Cache) { def.Provider = "native" }); err != nil {
			t.Error(err)
		}
	})
	for pages.Admin().Unwrap() == old {
		time.Sleep(time.Millisecond)
	}
	s.put(pages, map[string]string{"a": "new"})
	_, err := pages.Remove(ctx, "b")
	s.ok(err)

	s.holds(pages, map[string]string{"a": "new", "c": "old"})
	s.holds(s.killed(file).cache("pages"), map[string]string{"c": "old"})
}

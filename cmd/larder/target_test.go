package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

// asCommand is a variable that makes the test program the command.
const asCommand = "TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	os.Exit(m.Run())
}

// serviceFile names every kind of component, and a journal and a snapshot that the service has locked.
const serviceFile = `
memoryBudget: 16MiB
providers:
  shared: {type: redis, addresses: [%q], timeout: 20s}
  files: {type: disk, directory: %[2]q}
defaults:
  loader: source
  listeners: [audit]
  writer: {name: source, mode: behind, delay: 1h, journal: %[2]q}
  expiry: {afterWrite: 1h, policy: none}
caches:
  Pages:
    tiers: [{provider: native, maxWeight: 100}, {provider: shared}]
    weigher: one
  plain: {provider: shared, codec: json}
  users:
    maxBytes: auto
    invalidation: {via: shared}
    snapshot: {directory: %[2]q, maxAge: 5m}
  thumbs: {provider: files, maxWeight: 100, weigher: one}
  thumbs-in-step: {provider: files, maxBytes: 1MiB, invalidation: {via: shared}}
  local: {provider: bigcache}
`

// A service is a running program on serviceFile.
type service struct {
	*testing.T
	*manager.Manager
	path, directory string
	redis           *redistest.Server
}

func startService(t *testing.T) *service {
	s := &service{T: t, path: filepath.Join(t.TempDir(), "caches.yaml"), directory: t.TempDir(), redis: redistest.Start(t)}
	s.check(os.WriteFile(s.path, fmt.Appendf(nil, serviceFile, s.redis.Addr, s.directory), 0o600))
	s.start()
	return s
}

func (s *service) start() {
	load := func(_ context.Context, key int) (string, error) { return fmt.Sprint("row ", key), nil }
	written := func() error { s.Error("the writer was called"); return errors.ErrUnsupported }
	m, err := manager.Open(s.path, manager.WithLogger(slog.New(slog.DiscardHandler)),
		manager.WithNamedLoader("source", manager.LoaderFunc[int, string](load)),
		manager.WithNamedWeigher("one", func(int, string) int64 { return 1 }),
		manager.WithNamedExpiry("none", new(expiry.Policy[int, string])),
		manager.WithNamedListener("audit", func(context.Context, listeners.Event[any, any]) error { return nil }, nil),
		manager.WithNamedWriter("source", writers.Funcs[int, string]{
			WriteFunc:  func(context.Context, int, string) error { return written() },
			DeleteFunc: func(context.Context, int) error { return written() },
		}))
	s.check(err)
	s.Manager = m
	s.Cleanup(func() { s.check(m.Close()) })
}

func (s *service) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

const awkwardTag = "user:1\x1b[2J\n"

// fill binds a cache, and loads the keys from 1 to 4. All but plain have tags.
func (s *service) fill(name string) *manager.Cache[int, string] {
	opts := new(manager.Options[int, string])
	if name != "plain" {
		opts.Tags = func(key int, _ string) []string { return []string{fmt.Sprint("user:", key, "\x1b[2J\n")} }
	}
	c, err := manager.GetCache(s.Manager, name, opts)
	s.check(err)
	for range 2 { // the second makes near copies
		_, err = c.GetAll(s.Context(), []int{1, 2, 3, 4})
		s.check(err)
	}
	return c
}

func (s *service) await(c *manager.Cache[int, string], keys ...int) {
	s.Helper()
	redistest.Eventually(s, fmt.Sprint(c, " has only the keys ", keys), func() bool {
		left, err := c.PeekAll(s.Context(), []int{1, 2, 3, 4})
		for _, key := range keys {
			if left[key] == "" {
				s.Fatalf("%v has lost the key %d: %v", c, key, err)
			}
		}
		return err == nil && len(left) == len(keys)
	})
}

// larder runs a command on the file, and requires its status, and a pattern in its output.
func (s *service) larder(stdin, command string, args []string, status int, pattern string) {
	s.Helper()
	got := runWithInput(s.T, stdin, append([]string{command, s.path}, args...)...)
	output := got.Stdout + got.Stderr
	if got.Status != status || !regexp.MustCompile(pattern).MatchString(output) || strings.Contains(output, "\x1b") {
		s.Errorf("larder %s %q: status %d, and\n%s\nwant %d, and\n%s", command, args, got.Status, output, status, pattern)
	}
	if status != 0 && got.Stdout != "" {
		s.Errorf("larder %s %q has failed, and reports %q", command, args, got.Stdout)
	}
}

func words(all ...string) []string { return all }

func TestDroppingFromARunningService(t *testing.T) {
	s := startService(t)
	for name, done := range map[string]string{
		"pages": "done in shared", "plain": "done in shared",
		"users": "sent over the bus of shared", "thumbs-in-step": "sent over the bus of shared",
	} {
		c := s.fill(name)
		s.larder("", "invalidate", words(name, "2", "3"), 0, fmt.Sprintf("^invalidate key \"2\": %s\ninvalidate key \"3\": %[1]s\n", done))
		s.await(c, 1, 4)
		if name != "plain" {
			s.larder("", "invalidate", words(name, "--tag", awkwardTag), 0, `^invalidate tag "user:1\\x1b\[2J\\n": `+done)
		} else {
			s.larder("", "invalidate", words(name, "01", "1"), 0, `"01": done in shared, which had no live entry\n.*"1": done in shared\n`)
		}
		s.await(c, 4)

		s.larder("", "clear", words(name), 1, "no answer.*--yes")
		s.larder("\n", "clear", words(name), 1, "nothing was cleared")
		s.larder("no\n", "clear", words(name), 1, regexp.QuoteMeta("uses shared (redis "+s.redis.Addr+")? [y/N]"))
		s.await(c, 4)
		s.larder("Y\n", "clear", words(name), 0, done)
		s.await(c)
	}
	redistest.Eventually(t, "the commands to have left the bus", func() bool {
		return !slices.ContainsFunc(s.Status(t.Context()), func(c manager.Status) bool { return c.Bus != nil && c.Bus.Peers > 0 })
	})
	for _, c := range s.Status(t.Context()) {
		if c.Stats.BusResets > 0 {
			t.Errorf("%s was emptied, as for a process that left without a goodbye", c.Name)
		}
	}
	s.larder("", "clear", words("users", "--yes"), 0, "^clear cache \"users\": sent.*\n.*snapshot, for up to 5m0s")
}

func TestInspecting(t *testing.T) {
	s := startService(t)
	pages := s.fill("pages")
	s.fill("plain")
	s.larder("", "inspect", words("pages", "1", "9\r"), 0, `^key "1"
  native: not seen from here.*
  shared: live
    written: \S+Z, \d+s ago
    expires: \S+Z, in (1h0m0|59m\d+)s
    size:    \d+ bytes
    tag:     "user:1\\x1b\[2J\\n"
key "9\\r"
  native: .*
  shared: absent
$`)
	s.larder("", "inspect", words("plain", "1"), 0, `^key "1"\n  shared: live\n(?s:.*) bytes\n$`)
	s.check(pages.InvalidateTags(t.Context(), awkwardTag))
	s.larder("", "inspect", words("pages", "1"), 0, `shared: invalidated \(by a tag`)
	s.larder("", "inspect", words("users", "1"), 1, "each process has its own entries")
}

func TestACacheOnDisk(t *testing.T) {
	s := startService(t)
	s.fill("thumbs")
	program, err := os.Executable()
	s.check(err)
	other := exec.CommandContext(t.Context(), program, "invalidate", s.path, "thumbs", "1") // the lock is between processes
	other.Env = append(os.Environ(), asCommand+"=1")
	if output, err := other.CombinedOutput(); err == nil || !strings.Contains(string(output), "locked by the running service") {
		t.Errorf("beside the service: %v, %s", err, output)
	}
	s.check(s.Close())
	s.larder("", "inspect", words("thumbs", "1"), 0, "files: live")
	s.larder("", "invalidate", words("thumbs", "2", "--tag", awkwardTag), 0, `key "2": done in files\n.*tag .*: done in files`)

	s.start()
	c, err := manager.GetCache(s.Manager, "thumbs", &manager.Options[int, string]{Tags: func(int, string) []string { return nil }})
	s.check(err)
	s.await(c, 3, 4)
	s.check(errors.Join(s.Close(), os.RemoveAll(s.directory)))
	s.larder("", "clear", words("thumbs", "-y"), 1, "has no files here")
}

func TestNothingIsDoneWhileTheServerIsAway(t *testing.T) {
	s := startService(t)
	s.redis.Kill()
	s.larder("", "inspect", words("pages", "1"), 1, "unavailable")
	for _, name := range []string{"pages", "users"} {
		s.larder("", "invalidate", words(name, "1", "2"), 1, `key "1" may still be cached, and the 1 after it.*unavailable`)
		s.larder("", "invalidate", words(name, "--tag", "t"), 1, `tag "t" may still be cached.*unavailable`)
		s.larder("", "clear", words(name, "--yes"), 1, "entries may still be cached.*unavailable")
	}
}

func TestAKeyThatIsHeldRunsIntoTheTimeout(t *testing.T) {
	s := startService(t)
	c := s.fill("plain")
	s.check(c.Mutate(t.Context(), 1, func(context.Context, *manager.MutableEntry[int, string]) error {
		s.larder("", "invalidate", words("plain", "1", "--timeout", "100ms"), 1, `may still be cached.*--timeout is 100ms`)
		return nil
	}))
}

func TestMistakesInATarget(t *testing.T) {
	s := &service{T: t, path: filepath.Join(t.TempDir(), "caches.yaml")}
	s.larder("", "inspect", words("local", "1"), 1, "caches.yaml")
	s.check(os.WriteFile(s.path, []byte("caches: {local: {provider: bigcache}}"), 0o600))
	s.larder("", "inspect", words("local"), 1, "inspect takes")
	s.larder("", "invalidate", words("local"), 1, "keys or --tag")
	s.larder("", "clear", words("local", "1"), 1, "clear takes")
	s.larder("", "clear", words("local", "--timeout", "0"), 1, "must be positive")
	s.larder("", "clear", words("\x1b"), 1, `has no cache "\\x1b": its caches are \["local"\]`)
	s.larder("y\n", "clear", words("local"), 1, "^larder: cache \"local\" lives only in the memory of the service")
}

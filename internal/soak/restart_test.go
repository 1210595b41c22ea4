package soak

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/journal"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/manager"
)

// A child process uses a cache with a journal and a snapshot, closes it and binds it again, over and
// over, until it is killed. It tells its parent of each change before and after, and of what it
// finds at each start. A value is a version that only grows, and zero stands for none.

var restarts = flag.Int("restarts", 8, "how many processes each case of TestSoakRestarts kills")

const (
	restartVariable = "LARDERTEST_RESTART"
	restartWriters  = 4
	restartKeys     = 3 * restartWriters
)

// A life is what one child is told.
type life struct {
	dir         string
	everyChange bool
	round       int
	dieAtCall   int // of the disk, or zero to leave that to the parent
}

func TestSoakRestarts(t *testing.T) {
	for name, everyChange := range map[string]bool{"coalescing": false, "every change": true} {
		t.Run(name, func(t *testing.T) {
			rng, dir := rand.New(rand.NewPCG(*seed, uint64(len(name)))), t.TempDir()
			w := &witness{t: t, said: map[string]int{}}
			for round := 1; round <= *restarts && !t.Failed(); round++ {
				l := life{dir, everyChange, round, 0}
				if round%2 == 0 { // which finds the short steps, such as those of closing, more often than a timer does
					l.dieAtCall = 1 + rng.IntN(200)
				}
				w.watch(l, 1+rng.IntN(600), time.Duration(rng.IntN(2000))*time.Microsecond)
			}
			w.checkSource(life{dir: dir, everyChange: everyChange})
			t.Logf("%d kills: %v", *restarts, w.said)
			if w.said["did"] == 0 || w.said["found"] == 0 {
				t.Errorf("the children did next to nothing: %v", w.said)
			}
		})
	}
}

// A witness knows which versions each key can have.
type witness struct {
	t            *testing.T
	settled      [restartKeys]int
	trying       [restartKeys]*int // a change that may or may not have been made
	acknowledged [restartKeys][]int
	said         map[string]int
}

// watch runs a child, and kills it a while after that many lines unless it is to die by itself.
func (w *witness) watch(l life, lines int, while time.Duration) {
	ctx, cancel := context.WithTimeout(w.t.Context(), *patience)
	defer cancel()
	child := exec.CommandContext(ctx, os.Args[0], "-test.run=^TestRestartingChild$")
	child.Env = append(os.Environ(), fmt.Sprintf("%s=%q %t %d %d", restartVariable, l.dir, l.everyChange, l.round, l.dieAtCall))
	var stderr bytes.Buffer
	child.Stderr = &stderr
	out, err := child.StdoutPipe()
	if err = errors.Join(err, child.Start()); err != nil {
		w.t.Fatal(err)
	}
	for in := bufio.NewScanner(out); in.Scan(); {
		w.hear(in.Text())
		if lines--; lines == 0 && l.dieAtCall == 0 {
			time.AfterFunc(while, cancel)
		}
	}
	if err := child.Wait(); err == nil || stderr.Len() > 0 || errors.Is(ctx.Err(), context.DeadlineExceeded) {
		w.t.Fatalf("the child %+v ended with %v, %v:\n%s", l, err, ctx.Err(), &stderr)
	}
}

func (w *witness) hear(line string) {
	var verb string
	var key, version int
	if _, err := fmt.Sscan(line, &verb, &key, &version); err != nil {
		w.t.Errorf("the child says %q", line)
		return
	}
	switch w.said[verb]++; verb {
	case "trying":
		w.trying[key] = &version
	case "did":
		w.acknowledged[key] = append(w.acknowledged[key], version)
		w.settled[key], w.trying[key] = version, nil
	case "found", "restored":
		if tried := w.trying[key]; version != w.settled[key] && (tried == nil || version != *tried) {
			w.t.Errorf("key %d is %s with version %d, and was left with %d", key, verb, version, w.settled[key])
		}
		w.settled[key], w.trying[key] = version, nil
	}
}

// checkSource delivers what is left, and checks all that the source was ever given.
func (w *witness) checkSource(l life) {
	rows, err := openRows(l.dir)
	if err != nil {
		w.t.Fatal(err)
	}
	c, err := l.bind(rows)
	if err != nil {
		w.t.Fatal(err)
	}
	if err := errors.Join(c.Close(), rows.file.Close()); err != nil {
		w.t.Fatal(err)
	}
	for key, history := range rows.history {
		w.hear(fmt.Sprintln("found", key, rows.version(key)))
		puts := slices.DeleteFunc(history, func(version int) bool { return version == 0 })
		if !slices.IsSorted(puts) {
			w.t.Errorf("key %d reached the source out of order: %v", key, puts)
		}
		for _, version := range w.acknowledged[key] {
			if _, found := slices.BinarySearch(puts, version); l.everyChange && version != 0 && !found {
				w.t.Errorf("version %d of key %d never reached the source", version, key)
			}
		}
	}
	if left, err := journal.List(filepath.Join(l.dir, "files")); len(left) > 0 || err != nil {
		w.t.Errorf("files are left, or set aside: %v, %v", left, err)
	}
}

// loggedRows is a source that outlives a kill: a file with a line for each change.
type loggedRows struct {
	down atomic.Bool

	mu      sync.Mutex
	file    *os.File
	history [restartKeys][]int
}

const rowFormat = "%3d %11d\n" // of 16 bytes, so that no line lies across two pages and can be cut

func openRows(dir string) (*loggedRows, error) {
	file, err := os.OpenFile(filepath.Join(dir, "source"), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	r := &loggedRows{file: file}
	for in := bufio.NewScanner(file); err == nil && in.Scan(); {
		var key, version int
		_, err = fmt.Sscan(in.Text(), &key, &version)
		r.history[key] = append(r.history[key], version)
	}
	return r, err
}

func (r *loggedRows) version(key int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if n := len(r.history[key]); n > 0 {
		return r.history[key][n-1]
	}
	return 0
}

// padded makes values long enough for the journal to be rewritten often.
func padded(version int) string { return strconv.Itoa(version) + strings.Repeat(" ", 30<<10) }

func versionIn(value string) int {
	version, _ := strconv.Atoi(strings.TrimSpace(value)) // zero for none
	return version
}

func (r *loggedRows) Load(_ context.Context, key int) (string, error) {
	if version := r.version(key); version != 0 {
		return padded(version), nil
	}
	return "", manager.ErrNotFound
}

func (r *loggedRows) Delete(ctx context.Context, key int) error { return r.Write(ctx, key, "") }

func (r *loggedRows) Write(_ context.Context, key int, value string) error {
	if r.down.Load() {
		return errors.New("down")
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.history[key] = append(r.history[key], versionIn(value))
	_, err := fmt.Fprintf(r.file, rowFormat, key, versionIn(value))
	return err
}

func (l life) bind(rows *loggedRows) (*manager.Cache[int, string], error) {
	files := filepath.Join(l.dir, "files")
	def := config.Cache{
		MaxEntries: restartKeys / 2, Snapshot: config.Snapshot{Directory: files},
		Writer: config.Writer{Mode: config.WriteBehind, Journal: files, NoCoalescing: l.everyChange, Delay: 5 * time.Millisecond, BatchSize: 5, Concurrency: 2, MaxAttempts: 3, RetryAfter: time.Hour},
	}
	log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	return manager.NewCache(def, &manager.Options[int, string]{Loader: rows, Writer: rows}, manager.WithLogger(log))
}

// TestRestartingChild is the child of TestSoakRestarts.
func TestRestartingChild(t *testing.T) {
	var l life
	if _, err := fmt.Sscanf(os.Getenv(restartVariable), "%q %t %d %d", &l.dir, &l.everyChange, &l.round, &l.dieAtCall); err != nil {
		t.Skip("it is run by TestSoakRestarts")
	}
	must := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	var calls, version atomic.Int64
	record.Intercept(func(record.Op, string, int) (int, error) {
		if calls.Add(1) == int64(l.dieAtCall) {
			self, err := os.FindProcess(os.Getpid())
			must(errors.Join(err, self.Kill()))
			time.Sleep(time.Hour)
		}
		return 0, nil
	})
	version.Store(int64(l.round) * 100_000)
	rows, err := openRows(l.dir)
	must(err)

	for rng := rand.New(rand.NewPCG(uint64(l.round), 0)); ; {
		rows.down.Store(false)
		c, err := l.bind(rows)
		must(err)
		for e, err := range c.Entries(t.Context()) {
			must(err)
			fmt.Println("restored", e.Key, versionIn(e.Value))
		}
		for key := range restartKeys {
			value, _, err := c.Get(t.Context(), key)
			must(err)
			fmt.Println("found", key, versionIn(value))
		}

		rows.down.Store(rng.IntN(3) == 0)
		var writing sync.WaitGroup
		for w := range restartWriters {
			rng := rand.New(rand.NewPCG(rng.Uint64(), 0))
			writing.Go(func() {
				for range rng.IntN(30) {
					key, next := w+restartWriters*rng.IntN(restartKeys/restartWriters), int(version.Add(1))*min(rng.IntN(8), 1)
					fmt.Println("trying", key, next)
					if next == 0 {
						_, err := c.Remove(t.Context(), key)
						must(err)
					} else {
						must(c.Put(t.Context(), key, padded(next)))
					}
					fmt.Println("did", key, next)
				}
			})
		}
		writing.Wait()
		if err := c.Close(); !rows.down.Load() {
			must(err)
		}
	}
}

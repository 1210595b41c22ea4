package journal_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/journal"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/record/recordtest"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

func TestAFailedWriteChangesNothing(t *testing.T) {
	for name, fail := range map[string]func(*recordtest.Disk){
		"short": func(d *recordtest.Disk) { d.Fail(record.OpWrite) },
		"full":  func(d *recordtest.Disk) { d.FullAfter(10) },
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, t.TempDir())
			r.do("a=1")
			fail(r.disk)
			wantError(t, r.Put(t.Context(), "a", "2"), manager.ErrWriter)
			wantError(t, errOf(r.Remove(t.Context(), "a")), manager.ErrWriter)
			r.wantValue("a", "1")
			if n := strings.Count(r.log.String(), "could not be written"); n != 1 || r.Stats().JournalFailures != 2 || r.status().Broken {
				t.Errorf("%d lines of log, %+v, %+v", n, r.Stats(), r.status())
			}
			after := start(t, r.crash())
			if after.wantDelivered("a=1"); after.log.String() != "" {
				t.Error(after.log.String())
			}

			r.disk.Heal()
			r.do("b=3")
			start(t, r.crash()).wantDelivered("a=1", "b=3")
		})
	}
}

func TestAFullDiskDoesNotKeepTheQueueFromTheSource(t *testing.T) {
	r := start(t, t.TempDir())
	r.do("a=1", "b=2")
	dir := holding(t, append(r.file(), 0, 0, 0))
	r = start(t, dir, func(*config.Cache, *options, *[]manager.Option) { recordtest.Watch(t, dir).FullAfter(0) })
	wantError(t, r.Put(t.Context(), "c", "3"), recordtest.ErrFull)
	r.wantDelivered("a=1", "b=2")
	wantListed(t, dir, waiting)
}

func TestAFailedFsyncRefusesWrites(t *testing.T) {
	r := start(t, t.TempDir())
	r.do("a=1", "b=1")
	r.disk.Fail(record.OpSync)
	wantError(t, r.Put(t.Context(), "a", "2"), manager.ErrWriter, recordtest.ErrIO)
	r.disk.Heal()
	wantError(t, r.Put(t.Context(), "c", "3"), manager.ErrWriter, recordtest.ErrIO)
	r.wantValue("a", "1")
	if r.wantLog("the journal is broken"); !r.status().Broken {
		t.Error("the status does not say so")
	}
	start(t, r.crash()).wantDelivered("a=1", "b=1")

	r.source.refuse(func(change string) bool { return change == "b=1" })
	wantError(t, r.Close(), errDown)
	r.wantDelivered("a=1")
	r = start(t, r.dir)
	r.do("c=3")
	r.wantDelivered("b=1", "c=3")
}

// Whichever call of the disk fails, the acknowledged changes are delivered and no other is.
func TestEveryCallOfTheDiskCanFail(t *testing.T) {
	first := start(t, t.TempDir())
	first.do("a=0")
	damaged := append(first.file(), "not a record at all"...)
	large := strings.Repeat("x", 600<<10) // so that the file is rewritten

	for failing, calls := 0, 1; failing < calls; failing++ {
		synctest.Test(t, func(t *testing.T) {
			dir, rows, want := holding(t, damaged), new(source), map[string]string{"a": "0"}
			calls = 0
			disk := recordtest.Watch(t, dir)
			disk.Inject(func(_ record.Op, _ string, size int) (int, error) {
				if calls++; calls-1 == failing {
					return size / 2, recordtest.ErrIO
				}
				return 0, nil
			})
			c, err := manager.NewCache(definition(dir), &options{Writer: rows}, new(logBuffer).option())
			if err == nil {
				for _, put := range [][2]string{{"b", large}, {"b", large}, {"b", "1"}, {"c", "2"}, {"d", "3"}} {
					if c.Put(t.Context(), put[0], put[1]) == nil {
						want[put[0]] = put[1]
					}
					synctest.Wait()
				}
				rows.refuse(func(change string) bool { return change[0] != 'c' })
				wantError(t, c.Close(), errDown)
			}

			got := map[string]string{}
			for _, change := range append(rows.changes, start(t, dir).delivered()...) {
				key, value, _ := strings.Cut(change, "=")
				got[key] = value
			}
			if !maps.Equal(got, want) {
				t.Errorf("with call %d failing, the source has %.10q, want %.10q", failing, got, want)
			}
		})
		if calls < 25 && failing > 15 {
			t.Fatalf("there were only %d calls", calls)
		}
	}
}

// Before each call of the disk, in commits and in rewrites, a kill would leave all that is acknowledged.
func TestTheFileIsWholeAtEveryPointAndFollowsTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, t.TempDir(), writing(func(w *config.Writer) { w.MaxAttempts = config.Unbounded }))
		var mu sync.Mutex
		acknowledged, rng, padding := map[string]int{}, rand.New(rand.NewPCG(1, 2)), strings.Repeat(" ", 100<<10)
		r.disk.Inject(func(op record.Op, _ string, _ int) (int, error) {
			if op == record.OpOpen || op == record.OpRead { // which the listing makes too
				return 0, nil
			}
			mu.Lock()
			defer mu.Unlock()
			found := map[string]int{}
			for _, change := range listed(t, r.dir, waiting) {
				var n int
				_, _ = fmt.Sscan(change[2:10], &n) // zero fails the test
				found[change[:1]] = n
			}
			for key, n := range acknowledged {
				if found[key] < n {
					t.Errorf("before a %s the file has version %d of %s, want %d", op, found[key], key, n)
				}
			}
			return 0, nil
		})
		for n := 1; n <= 60; n++ {
			key := string(rune('a' + rng.IntN(3)))
			r.do(fmt.Sprint(key, "=", n, padding))
			mu.Lock()
			acknowledged[key] = n
			mu.Unlock()
			synctest.Wait()
			if size := len(r.file()); size > 2*3*(len(padding)+100)+1<<20 || int64(size) != r.status().Bytes {
				t.Fatalf("the file has %d bytes, and the status is %+v", size, r.status())
			}
		}
		if n := r.disk.Calls(record.OpRename); n < 3 || n > 6 {
			t.Errorf("the file was rewritten %d times", n)
		}
		r.disk.Heal()
		if r.delivered(); len(r.file()) > 100 {
			t.Errorf("an empty queue has %d bytes", len(r.file()))
		}
	})
}

func TestATornEndIsDropped(t *testing.T) {
	r := start(t, t.TempDir())
	r.do("a=1")
	whole := len(r.file())
	r.do("b=2")
	for _, file := range [][]byte{r.file()[:whole+1], r.file()[:whole+record.Overhead], r.file()[:len(r.file())-1], append(r.file()[:whole], make([]byte, 4096)...)} {
		after := start(t, holding(t, file))
		after.do("c=3")
		start(t, after.crash()).wantDelivered("a=1", "c=3")
		if log := after.log.String(); log != "" {
			t.Errorf("it was reported: %s", log)
		}
	}
}

func TestDamageIsSetAsideAndBlocksNothing(t *testing.T) {
	r := start(t, t.TempDir())
	changes, ends := []string{"a=1", "-b", "c=3"}, []int{len(r.file())}
	for _, change := range changes {
		r.do(change)
		ends = append(ends, len(r.file()))
	}
	for at := 0; at < len(r.file()); at += 3 {
		file, want := r.file(), slices.Clone(changes)
		file[at] ^= 0x20
		if i, _ := slices.BinarySearch(ends, at+1); i > 0 {
			want = slices.Delete(want, i-1, i)
		} else if 8 <= at && at < 16 { // the salt, which every checksum needs
			want = nil
		}
		after := start(t, holding(t, file))
		after.wantLog("has been set aside")
		aside, err := os.ReadFile(strings.TrimSuffix(fileIn(after.dir), "journal") + "1.aside")
		if err != nil || !bytes.Contains(aside, file[at:at+1]) || after.Stats().JournalSetAside != 1 {
			t.Errorf("damage at %d: %v, %+v", at, err, after.Stats())
		}
		again := start(t, after.crash())
		if again.wantDelivered(want...); again.log.String() != "" {
			t.Errorf("damage at %d is reported again", at)
		}
	}
}

func TestDamageToANoteBringsNoOlderChangeBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, t.TempDir(), everyChange, writing(func(w *config.Writer) { w.BatchSize, w.MaxAttempts = 1, config.Unbounded }))
		r.source.refuse(func(change string) bool { return change == "stuck=0" })
		r.do("stuck=0", "a=1")
		synctest.Wait()
		note := len(r.file()) - 1
		r.do("a=2")
		synctest.Wait()
		file := r.file()
		file[note] ^= 1
		start(t, holding(t, file), everyChange).wantDelivered("stuck=0")
		r.source.refuse(nil)
	})
}

func TestWhatNoLongerDecodesIsSetAside(t *testing.T) {
	type (
		before struct{ Price int }
		after  struct{ Price, Tax int }
		ab     struct{ A, B int }
		ba     struct{ B, A int }
	)
	with := func(edit func(*config.Cache)) func(config.Cache) config.Cache {
		return func(def config.Cache) config.Cache { edit(&def); return def }
	}
	lenient, asJSON := with(func(def *config.Cache) { def.MissingFields = "zero" }), with(func(def *config.Cache) { def.Codec = "json" })
	for name, c := range map[string]struct {
		run  func(*testing.T, config.Cache) string
		want string
	}{
		"a new field": {func(t *testing.T, def config.Cache) string {
			leave(t, def, map[int]*before{1: {5}, 2: nil})
			return fmt.Sprint(resume[int, *after](t, def))
		}, "map[2:<nil>] 1"},
		"missingFields": {func(t *testing.T, def config.Cache) string {
			leave(t, def, map[int]before{1: {5}})
			return fmt.Sprint(resume[int, after](t, lenient(def)))
		}, "map[1:{5 0}] 0"},
		"another codec": {func(t *testing.T, def config.Cache) string {
			leave(t, asJSON(def), map[int]int{1: 5}) // which as CBOR is -22
			return fmt.Sprint(resume[int, int](t, def))
		}, "map[] 1"},
		"text, which anything decodes to": {func(t *testing.T, def config.Cache) string {
			leave(t, def, map[int]int{1: 5})
			return fmt.Sprint(resume[int, string](t, def))
		}, "map[] 1"},
		"another key": {func(t *testing.T, def config.Cache) string {
			leave(t, def, map[string]int{"7": 1, "x": 2})
			return fmt.Sprint(resume[int, int](t, def))
		}, "map[7:1] 1"},
		"fields of a key that have changed places": {func(t *testing.T, def config.Cache) string {
			leave(t, def, map[ab]int{{1, 2}: 3})
			return fmt.Sprint(resume[ba, int](t, def))
		}, "map[] 1"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			got := c.run(t, definition(dir))
			if n := len(listed(t, dir, setAside)); got != c.want || !strings.HasSuffix(got, fmt.Sprint(" ", n)) {
				t.Errorf("got %s with %d in the file, want %s", got, n, c.want)
			}
		})
	}
}

func TestFailedOpeningsSetNothingAsideTwice(t *testing.T) {
	dir := t.TempDir()
	leave(t, definition(dir), map[string]int{"no number": 1})
	disk := recordtest.Watch(t, dir)
	disk.Fail(record.OpRename)
	for range 3 {
		opts := &manager.Options[int, int]{Writer: writers.Funcs[int, int]{}}
		wantError(t, errOf(manager.NewCache(definition(dir), opts, new(logBuffer).option())), recordtest.ErrIO)
	}
	disk.Heal()
	if _, n := resume[int, int](t, definition(dir)); n != 1 || len(listed(t, dir, setAside)) != 1 {
		t.Errorf("%d changes are counted as set aside, and the files have %q", n, listed(t, dir, setAside))
	}
}

func TestANewerFormatIsLeftAlone(t *testing.T) {
	newer := record.NewHeader(record.Journal, 2)
	file := newer.Append(newer.Bytes(), []byte("?"))
	dir := holding(t, file)
	for range 2 { // so the lock has been given up
		wantError(t, errOf(manager.NewCache(definition(dir), &options{Writer: new(source)})), record.ErrNewer)
	}
	files, err := journal.List(dir)
	check(t, err)
	wantError(t, files[0].Err, record.ErrNewer)
	if now, _ := os.ReadFile(fileIn(dir)); !bytes.Equal(now, file) {
		t.Error("the file has changed")
	}
}

func TestCachesShareADirectoryAndProcessesDoNot(t *testing.T) {
	root := t.TempDir()
	r := start(t, filepath.Join(root, "a", "journal"))
	wantError(t, errOf(manager.NewCache(definition(r.dir), &options{Writer: new(source)})), record.ErrLocked)
	for _, name := range []string{"../x", "/x", "..", `c:\x`} {
		c, err := manager.CreateCache(r.Manager(), name, definition(r.dir), &options{Writer: new(source)})
		check(t, err)
		check(t, c.Put(t.Context(), "k", "v"))
	}
	wantListed(t, r.dir, waiting, "k=v", "k=v", "k=v", "k=v")
	check(t, filepath.Walk(filepath.Join(root, "a"), func(path string, info fs.FileInfo, err error) error {
		if err == nil && (!info.IsDir() && filepath.Dir(path) != r.dir || runtime.GOOS != "windows" && info.Mode().Perm()&0o077 != 0) {
			t.Errorf("%s is outside the directory, or is not private", path)
		}
		return err
	}))
}

// The golden file has each kind of record. Of its changes, "done=0" is done, "refused=0" was refused and "a=1" is replaced.
func TestGolden(t *testing.T) {
	golden, err := os.ReadFile("testdata/version1.journal")
	check(t, err)
	start(t, holding(t, golden)).wantDelivered("-b", "a=2", "stuck=0")

	header, err := record.ReadHeader(bytes.NewReader(golden), record.Journal, 1)
	check(t, err)
	if got := goldenRun(t, header.Bytes()); !bytes.Equal(got, golden) {
		t.Errorf("the same run now writes\n%q\nand wrote\n%q", got, golden)
	}
}

// Whatever a file holds, reading it fails only for a newer format, and what is left is sound and has the same changes.
func FuzzJournal(f *testing.F) {
	golden, err := os.ReadFile("testdata/version1.journal")
	check(f, err)
	header, err := record.ReadHeader(bytes.NewReader(golden), record.Journal, 1)
	check(f, err)
	f.Add(golden, []byte("D\x00\x00\x00\x00\x00\x00\x00\x09a"))
	f.Add(golden[:100], []byte("C\x02\x00\x00\x00\x00\x00\x00\x00\x09\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x01k\x00\x00\x00\x00\x00\x00\x00\x04textv"))
	f.Fuzz(func(t *testing.T, file, payload []byte) { // of a record with good checksums, which chance would never find
		if _, err := record.ReadHeader(bytes.NewReader(file), record.Journal, 1); errors.Is(err, record.ErrNewer) {
			return
		}
		dir := holding(t, header.Append(slices.Clip(file), payload))
		before := listed(t, dir, waiting)
		r := start(t, dir, everyChange)
		files, err := journal.List(dir)
		check(t, err)
		left := files[len(files)-1]
		if queued := r.Stats().QueuedWrites; left.DamagedBytes > 0 || len(left.Changes) != queued || queued+int(r.Stats().JournalSetAside) < len(before) {
			t.Errorf("of %q, %d are queued and %d set aside, and the file has %+v", before, queued, r.Stats().JournalSetAside, left)
		}
	})
}

// goldenRun returns the journal of a fixed run that starts from a header.
func goldenRun(t *testing.T, header []byte) (file []byte) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, holding(t, header), func(def *config.Cache, _ *options, with *[]manager.Option) {
			def.Writer.BatchSize, *with = 4, append(*with, manager.WithClock(expiry.NewManualClock()))
		})
		r.source.refuse(func(change string) bool { return change != "done=0" })
		r.do("a=1", "-b", "a=2", "stuck=0", "done=0")
		synctest.Wait()
		release := r.holdSyncs()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		wantError(t, r.Put(ctx, "refused", "0"), context.DeadlineExceeded)
		release()
		synctest.Wait()
		file = r.file()
	})
	return file
}

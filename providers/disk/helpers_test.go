package disk

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/spi"
)

var soak = flag.Bool("soak", false, "kill hundreds of processes, and churn at the full size")

var ctx = context.Background()

// smallLimit is to a rig what 64 MiB is to a real store.
const smallLimit = 1 << 20

// A rig is a store with segments a 64th of the usual size, and what it should hold.
type rig struct {
	*store
	t       testing.TB
	in      instance
	cfg     spi.Config
	want    map[string]string
	evicted int
}

func newRig(t testing.TB, cfg spi.Config, tune ...func(*instance)) *rig {
	t.Helper()
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{t: t, cfg: cfg, want: map[string]string{}}
	r.in = instance{dir, settings{boot: "first", minCapacity: minCapacity / 64, hashMask: 1<<hashBits - 1}}
	for _, f := range tune {
		f(&r.in)
	}
	return r.open()
}

func fullSize(in *instance) { in.minCapacity = minCapacity }

func (r *rig) tryOpen() error {
	cfg := r.cfg
	cfg.Logger = slog.New(slog.DiscardHandler)
	cfg.OnEvict = func(key string, value []byte) {
		if r.want[key] != string(value) {
			r.t.Errorf("%q was evicted with %.20q, and had %.20q", key, value, r.want[key])
		}
		delete(r.want, key)
		r.evicted++
	}
	s, err := r.in.Open(ctx, cfg)
	if err == nil {
		r.store = s.(*store)
		r.t.Cleanup(func() { _ = s.Close() }) // It may be closed already.
	}
	return err
}

func (r *rig) open() *rig {
	r.t.Helper()
	r.ok(r.tryOpen())
	return r
}

func (r *rig) reopen() *rig {
	r.t.Helper()
	r.ok(r.Close())
	return r.open()
}

// peer opens another store of the same name.
func (r *rig) peer() *rig {
	r.t.Helper()
	return (&rig{t: r.t, in: r.in, cfg: r.cfg, want: map[string]string{}}).open()
}

func (r *rig) ok(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) dir() string {
	return filepath.Join(r.in.directory, record.FileName(r.cfg.Name)+".disk")
}

// An image is the contents of a home's files, by name.
type image map[string]string

// image returns the files as a kill would leave them now.
func (r *rig) image() image {
	r.t.Helper()
	files, err := os.ReadDir(r.dir())
	r.ok(err)
	img := image{}
	for _, file := range files {
		if file.Name() != "lock" {
			b, err := os.ReadFile(filepath.Join(r.dir(), file.Name()))
			r.ok(err)
			img[file.Name()] = string(b)
		}
	}
	return img
}

// restore returns a rig like r that has those files in a new directory, and is not open.
func (r *rig) restore(img image) *rig {
	r.t.Helper()
	next := &rig{t: r.t, in: r.in, cfg: r.cfg, want: maps.Clone(r.want)}
	next.in.directory = r.t.TempDir()
	r.ok(os.Mkdir(next.dir(), 0o700))
	for name, content := range img {
		r.ok(os.WriteFile(filepath.Join(next.dir(), name), []byte(content), 0o600))
	}
	return next
}

// killed opens a copy of the store, as the next run would find it after a kill.
func (r *rig) killed() *rig {
	r.t.Helper()
	return r.restore(r.image()).open()
}

func (r *rig) item(key, value string) spi.Item {
	item := spi.Item{Value: []byte(value), Weight: 1}
	if r.cfg.Unit == spi.UnitBytes {
		item.Weight = int64(len(key) + len(value))
	}
	return item
}

func (r *rig) trySet(key, value string) error {
	err := r.Set(ctx, key, r.item(key, value))
	if err == nil {
		r.want[key] = value
	}
	return err
}

func (r *rig) set(key, value string) {
	r.t.Helper()
	r.ok(r.trySet(key, value))
}

func (r *rig) tryRemove(key string) error {
	err := r.Delete(ctx, key)
	if err == nil {
		delete(r.want, key)
	}
	return err
}

func (r *rig) get(key string) string {
	r.t.Helper()
	value, err := r.Get(ctx, key)
	r.ok(err)
	return string(value)
}

func (r *rig) contents() map[string]string {
	r.t.Helper()
	got := map[string]string{}
	r.ok(r.Range(ctx, func(key string, value []byte) bool {
		got[key] = string(value)
		return true
	}))
	return got
}

// holdsSome checks that the store has nothing but what it should, and returns how much of that.
func (r *rig) holdsSome() int {
	r.t.Helper()
	want := maps.Clone(r.want) // To meet damage evicts entries that may have been listed.
	got := r.contents()
	for key, value := range got {
		if value != want[key] {
			r.t.Fatalf("%q has %.20q, want %.20q", key, value, want[key])
		}
	}
	r.audit()
	return len(got)
}

func (r *rig) holdsAll() {
	r.t.Helper()
	if n := r.holdsSome(); n != len(r.want) || r.index.len != n {
		r.t.Fatalf("it has %d entries and counts %d, want %d", n, r.index.len, len(r.want))
	}
}

// audit compares the store's accounts with its files.
func (r *rig) audit() {
	r.t.Helper()
	var all tally
	var files int64
	var entries int
	for _, seg := range r.queue {
		var live tally
		var w window
		for offset := uint32(record.HeaderSize); offset < seg.size.Load(); {
			head, err := w.head(seg, offset)
			r.ok(err)
			marked := head.mark == liveMark(seg.header, offset)
			if indexed := r.index.find(r.hashBytes(head.key), location{seg: seg, offset: offset}) != nil; indexed != marked {
				r.t.Fatalf("%q is marked live: %v, and in the index: %v", head.key, marked, indexed)
			}
			if offset += head.size; marked {
				live = live.plus(head.tally())
				entries++
			}
		}
		size, err := seg.file.Size()
		if err != nil || live != seg.live || size != int64(seg.size.Load()) {
			r.t.Fatalf("a segment has %+v in %d bytes, and counts %+v in %d: %v", live, size, seg.live, seg.size.Load(), err)
		}
		all, files = all.plus(live), files+size
	}
	if all != r.live || files != r.fileBytes || entries != r.index.len || len(r.segments) != len(r.queue) {
		r.t.Fatalf("the files have %d entries, %+v in %d bytes; the store counts %d, %+v in %d", entries, all, files, r.index.len, r.live, r.fileBytes)
	}
	if r.limit > 0 && all.weight > r.limit {
		r.t.Fatalf("the entries weigh %d under a limit of %d", all.weight, r.limit)
	}
}

func (r *rig) sizeOnDisk() (total int64) {
	files, err := os.ReadDir(r.dir())
	r.ok(err)
	for _, file := range files {
		info, err := file.Info()
		r.ok(err)
		total += info.Size()
	}
	return total
}

func key(i int) string { return fmt.Sprint("k", i) }

// value returns one of about that size, which no other serial has.
func value(serial, size int) string {
	return fmt.Sprint(serial, ":") + strings.Repeat(string(rune('a'+serial%26)), size)
}

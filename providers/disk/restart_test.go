package disk

import (
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/record/recordtest"
	"github.com/larder-cache/larder/spi"
)

// churned returns a store of several segments, and its files from before many of its keys were
// overwritten or removed.
func churned(t *testing.T) (*rig, image) {
	r := newRig(t, spi.Config{})
	for i := range 40 {
		r.set(key(i), value(i, 400))
	}
	earlier := r.image()
	for i := range 13 {
		r.set(key(3*i), value(100+i, 400))
		r.ok(r.tryRemove(key(3*i + 1)))
	}
	return r, earlier
}

func TestWhatARebootKeeps(t *testing.T) {
	r, _ := churned(t)
	open := r.image()
	r.ok(r.Close())
	r.in.boot = "second"
	r.restore(r.image()).open().holdsAll()
	if next := r.restore(open).open(); next.holdsSome() != 0 || len(next.image()) != 1 {
		t.Error("a store that was open at the reboot has kept entries or files")
	}

	r.in.boot = ""
	if n := r.open().killed().holdsSome(); n != 0 {
		t.Errorf("it kept %d entries without knowing whether the machine has stopped", n)
	}
}

func TestThisBootIsKnown(t *testing.T) {
	if known := slices.Contains([]string{"linux", "darwin", "windows"}, runtime.GOOS); known != (bootID() != "") {
		t.Errorf("the boot is %q", bootID())
	}
}

// Close syncs nothing, so a power cut after it can leave any segment, or any page of one, as it was earlier.
func TestWritesThatAreLostAfterClose(t *testing.T) {
	r, earlier := churned(t)
	r.ok(r.Close())
	r.in.boot = "second"
	for name, old := range withoutManifest(earlier) {
		img := r.image()
		now := img[name]
		for _, content := range []string{old, old[:len(old)/2] + now[len(old)/2:]} {
			img[name] = content
			if n := r.restore(img).open().holdsSome(); n < len(r.want)/2 {
				t.Errorf("a stale %s left only %d entries", name, n)
			}
		}
	}
}

func TestTheManifestIsSyncedBeforeAnyChange(t *testing.T) {
	r, _ := churned(t)
	r.ok(r.Close())
	before := withoutManifest(r.image())
	disk := recordtest.Watch(t, r.dir())
	disk.Fail(record.OpSync)
	r.cfg.Limit = 1
	if err := r.tryOpen(); !errors.Is(err, recordtest.ErrIO) || !maps.Equal(withoutManifest(r.image()), before) {
		t.Errorf("Open gave %v, or changed a segment", err)
	}
	disk.Heal()
	r.cfg.Limit = 0
	r.open().holdsAll()
}

func TestAFailedSyncAfterAKillDropsTheSegment(t *testing.T) {
	r, _ := churned(t)
	next := r.restore(r.image())
	dir, err := filepath.EvalSymlinks(next.dir())
	r.ok(err)
	recordtest.Watch(t, dir).Inject(func(op record.Op, path string, _ int) (int, error) {
		if op == record.OpSync && filepath.Base(path) == segmentName(1, 1) {
			return 0, recordtest.ErrIO
		}
		return 0, nil
	})
	if n := next.open().holdsSome(); n == 0 || next.get(key(2)) != "" {
		t.Errorf("it has %d entries, and %.9q from the first segment", n, next.get(key(2)))
	}
}

func TestDamageBringsNoValueBack(t *testing.T) {
	r, _ := churned(t)
	killed := r.image()
	r.ok(r.Close())
	random := rand.New(rand.NewPCG(1, 2))
	for _, sound := range []image{killed, r.image()} {
		for _, name := range slices.Sorted(maps.Keys(sound)) {
			content := sound[name]
			damaged := []string{"", content + "junk", strings.Repeat("\x00", len(content))}
			for range 3 {
				at := random.IntN(len(content))
				n := min(1+random.IntN(600), len(content)-at)
				damaged = append(damaged, content[:at],
					content[:at]+string([]byte{^content[at]})+content[at+1:],
					content[:at]+strings.Repeat("\xff", n)+content[at+n:])
			}
			for i, content := range damaged {
				img := maps.Clone(sound)
				if img[name] = content; i == 0 {
					delete(img, name)
				}
				next := r.restore(img).open()
				if n := next.holdsSome(); name != "manifest" && n < len(r.want)/2 {
					t.Errorf("damage to %s left only %d entries", name, n)
				}
				next.set(key(0), "new")
				if next.reopen().get(key(0)) != "new" {
					t.Errorf("after damage to %s, a write was lost", name)
				}
				r.ok(next.Close())
			}
		}
	}
}

func TestDamageWhileOpen(t *testing.T) {
	damages := map[string]func(path string) error{
		"truncated": func(path string) error { return os.Truncate(path, record.HeaderSize) },
		"overwritten": func(path string) error {
			f, err := os.OpenFile(path, os.O_WRONLY, 0)
			if err != nil {
				return err
			}
			_, err = f.WriteAt([]byte("junk"), 500)
			return errors.Join(err, f.Close())
		},
	}
	for name, damage := range damages {
		for _, size := range []int{1000, 4 * mappedEntry} {
			r := newRig(t, spi.Config{}, fullSize)
			r.set("k", value(1, size))
			r.get("k")
			r.ok(damage(r.active.file.Name()))
			if got := r.get("k"); got != "" || r.holdsSome() != 0 {
				t.Errorf("from a %s file it served %.20q", name, got)
			}
			r.set("k", "new")
			r.killed().holdsAll()
		}
	}
}

func TestAFullDisk(t *testing.T) {
	for _, room := range []int{0, 10, 300} {
		r, _ := churned(t)
		disk := recordtest.Watch(t, r.dir())
		disk.FullAfter(room)
		for _, size := range []int{400, 2 * bufferSize} {
			if err := r.trySet(key(2), value(0, size)); !errors.Is(err, recordtest.ErrFull) {
				t.Fatalf("Set gave %v", err)
			}
		}
		if r.holdsAll(); r.evicted > 0 {
			t.Errorf("%d entries were evicted", r.evicted)
		}
		r.killed().holdsAll()

		// This disk has no room even for a mark, as one that copies on writing has not.
		r.ok(r.tryRemove(key(2)))
		r.killed().holdsAll()
		if err := r.Close(); !errors.Is(err, recordtest.ErrFull) {
			t.Errorf("Close gave %v", err)
		}
		disk.Heal()
		r.open().holdsAll()
	}
}

func TestNoChangeIsAcknowledgedOverALeftover(t *testing.T) {
	r, _ := churned(t)
	disk := recordtest.Watch(t, r.dir())
	disk.Fail(record.OpWrite, record.OpRemove)
	for range 2 {
		if r.tryRemove(key(2)) == nil {
			t.Fatal("a removal was acknowledged, and its entry is still on the disk")
		}
	}
	disk.Fail(record.OpRemove)
	if r.trySet(key(2), "new") == nil || r.Clear(ctx) == nil {
		t.Fatal("a change was acknowledged")
	}
	disk.Heal()
	r.ok(r.Clear(ctx))
	if n := r.killed().holdsSome(); n != 0 {
		t.Errorf("%d entries came back", n)
	}
}

func TestANewerFormatIsLeftAlone(t *testing.T) {
	r, _ := churned(t)
	r.ok(r.Close())
	for name, kind := range map[string]record.Kind{"manifest": record.Manifest, segmentName(1, 2): record.Segment, segmentName(7, 1): record.Segment} {
		for _, r.cfg.StartEmpty = range []bool{false, true} {
			img := r.image()
			img[name] = string(record.NewHeader(kind, version+1).Bytes()) + "who knows"
			next := r.restore(img)
			for range 2 { // The first try must not keep the lock.
				if err := next.tryOpen(); !errors.Is(err, record.ErrNewer) || !strings.Contains(err.Error(), name) {
					t.Errorf("with a newer %s, Open gave %v", name, err)
				}
			}
			if !maps.Equal(next.image(), img) {
				t.Errorf("with a newer %s, Open changed the files", name)
			}
		}
	}
}

func TestReopeningReadsNoValues(t *testing.T) {
	r := newRig(t, spi.Config{}, fullSize)
	for i := range 100 {
		r.set(key(i), value(i, 64<<10))
	}
	disk := recordtest.Watch(t, r.dir())
	listed := 0
	r.ok(r.reopen().RangeHeaders(ctx, frontSize, func(key string, header []byte, size int) bool {
		if want := r.want[key]; string(header) == want[:frontSize] && size == len(want) {
			listed++
		}
		return true
	}))
	if read := disk.Bytes(record.OpRead); listed != 100 || read > r.fileBytes/20 {
		t.Errorf("it read %d bytes of %d to list %d entries", read, r.fileBytes, listed)
	}

	r.cfg.StartEmpty = true
	before := disk.Bytes(record.OpRead)
	if n := r.reopen().holdsSome(); n != 0 || disk.Bytes(record.OpRead)-before > 2000 {
		t.Errorf("to start empty it read %d bytes, and kept %d entries", disk.Bytes(record.OpRead)-before, n)
	}
}

func TestAKillWhileTwoStoresAreOpen(t *testing.T) {
	older := newRig(t, spi.Config{})
	older.set("k", "old")
	older.set("moved", "old")

	// The manager clears a new store, and may then abandon it.
	newer := older.peer()
	newer.ok(newer.Clear(ctx))
	older.killed().holdsAll()

	newer.ok(newer.tryRemove("k"))
	newer.killed().holdsAll()
	newer.set("moved", "new")
	older.set("late", "old") // by an operation that began before the move
	newer.killed().holdsAll()

	older.ok(older.Close())
	newer.killed().holdsAll()
	if files := newer.image(); len(files) != 2 {
		t.Errorf("the files are %q", slices.Collect(maps.Keys(files)))
	}

	abandoned := newer.peer()
	abandoned.set("k", "abandoned")
	abandoned.ok(abandoned.Close())
	newer.killed().holdsAll()
	newer.reopen().holdsAll()
}

func TestFilesArePrivateAndOthersAreSpared(t *testing.T) {
	r := newRig(t, spi.Config{Name: "../Up"})
	r.set("k", "v")
	notes := filepath.Join(r.dir(), "1-1.segment.txt")
	r.ok(os.WriteFile(notes, nil, 0o600))
	r.cfg.Unit = spi.UnitWeight
	r.reopen().set("k", "v")

	var paths []string
	r.ok(filepath.Walk(r.in.directory, func(path string, info os.FileInfo, err error) error {
		if path != r.in.directory && err == nil {
			if paths = append(paths, path); runtime.GOOS != "windows" && info.Mode().Perm()&0o077 != 0 {
				t.Errorf("%s has the mode %v", path, info.Mode())
			}
		}
		return err
	}))
	if len(paths) != 5 || !slices.Contains(paths, notes) {
		t.Errorf("the paths are %q", paths)
	}
}

func TestAStoreInheritsNoFileOfAClosedOne(t *testing.T) {
	older := newRig(t, spi.Config{})
	closed, disk := older.peer(), recordtest.Watch(t, older.dir())
	closed.set("k", "old")
	disk.Fail(record.OpRemove)
	if closed.Close() == nil {
		t.Fatal("its file has been removed")
	}
	disk.Heal()

	newer := older.peer()
	newer.ok(newer.tryRemove("k"))
	newer.killed().holdsAll()
}

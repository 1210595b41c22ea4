package snapshot_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/record/recordtest"
	"github.com/larder-cache/larder/manager"
)

func TestAnyDamageCostsTheWholeSnapshot(t *testing.T) {
	m := newMachine(t, config.Cache{})
	m.save(tagged(), entries{1: "a", 2: "b"})
	saved := len(m.file())
	check(t, m.process().InvalidateTags(t.Context(), "a"))
	whole := m.file()
	for at := 0; at < len(whole); at += 2 {
		flipped := bytes.Clone(whole)
		flipped[at] ^= 0x10
		for _, file := range [][]byte{flipped, whole[:at]} {
			if len(file) != saved { // which is a kill before the invalidation
				m.setFile(file)
				m.wantRestored(tagged(), nil)
				m.wantLog("the snapshot is passed over")
			}
		}
	}
}

func TestADiskThatFailsLeavesNoSnapshot(t *testing.T) {
	for name, fail := range map[string]func(*recordtest.Disk){
		"full":        func(d *recordtest.Disk) { d.FullAfter(300 << 10) },
		"short write": func(d *recordtest.Disk) { d.Fail(record.OpWrite) },
		"fsync":       func(d *recordtest.Disk) { d.Fail(record.OpSync) },
		"rename":      func(d *recordtest.Disk) { d.Fail(record.OpRename) },
	} {
		t.Run(name, func(t *testing.T) {
			m := newMachine(t, config.Cache{MaxEntries: 20_000})
			c := m.start(nil)
			check(t, c.PutAll(t.Context(), numbered(0, 20_000)))
			fail(m.disk)
			wantError(t, c.Close(), manager.ErrStore)
			m.wantNoFile()
			m.disk.Heal()
			m.wantRestored(nil, nil)
		})
	}
}

func TestACacheIsNotBoundWhileItsSnapshotCouldComeBack(t *testing.T) {
	for _, op := range []record.Op{record.OpRename, record.OpSync} {
		m := newMachine(t, config.Cache{})
		m.save(nil, entries{1: "a"})
		m.disk.Fail(op)
		p := m.process()
		for range 2 {
			wantError(t, errOf(manager.GetCache[int, string](p, "c", nil)), manager.ErrStore, recordtest.ErrIO)
		}
		m.disk.Heal()
		bind[int, string](t, p, nil)
		m.wantNoFile()
	}
}

func TestASnapshotThatCannotBeReadIsPassedOver(t *testing.T) {
	m := newMachine(t, config.Cache{})
	m.save(nil, entries{1: "a"})
	m.disk.Fail(record.OpRead)
	m.wantRestored(nil, nil)
	m.wantLog(recordtest.ErrIO.Error())
}

func TestAFailingDiskLosesNoInvalidation(t *testing.T) {
	m := newMachine(t, config.Cache{})
	m.save(tagged(), entries{1: "a"})
	m.disk.FullAfter(0)
	check(t, m.process().InvalidateTags(t.Context(), "a"))
	m.wantNoFile()

	m.disk.Heal()
	m.save(tagged(), entries{1: "a"})
	m.disk.Fail(record.OpOpen, record.OpRemove)
	p := m.process()
	wantError(t, p.InvalidateTags(t.Context(), "a"), manager.ErrStore)
	wantError(t, p.Destroy(t.Context(), "c"), manager.ErrStore)
	m.disk.Heal()
	c := bind(t, p, tagged())
	wantEntries(t, c, nil)
	check(t, errors.Join(c.Put(t.Context(), 2, "b"), c.Close()))
	wantEntries(t, bind(t, p, tagged()), entries{2: "b"})
}

func TestANewerFormatIsLeftAlone(t *testing.T) {
	m := newMachine(t, config.Cache{})
	file := record.NewHeader(record.Snapshot, 2).Bytes()
	m.setFile(file)
	p := m.process()
	wantError(t, errOf(manager.GetCache[int, string](p, "c", nil)), record.ErrNewer)
	wantError(t, p.InvalidateTags(t.Context(), "a"), record.ErrNewer)
	wantError(t, p.Destroy(t.Context(), "c"), record.ErrNewer)
	if check(t, p.Close()); !bytes.Equal(m.file(), file) {
		t.Error("the file has changed")
	}
}

func TestTheFileIsForOneProcessAndOneUser(t *testing.T) {
	m := newMachine(t, config.Cache{})
	c := m.start(nil)
	check(t, c.Put(t.Context(), 1, "a"))
	wantError(t, errOf(manager.GetCache[int, string](m.process(), "c", nil)), record.ErrLocked)
	m.stop(c)
	if info, err := os.Stat(m.path()); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Errorf("the file is %v, %v", info, err)
	}
	m.wantRestored(nil, entries{1: "a"})
}

// goldenRun leaves a snapshot that has each kind of record, and entries with and without bounds.
func goldenRun(t *testing.T) *machine {
	m := newMachine(t, config.Cache{Provider: "bigcache", Expiry: config.Expiry{AfterWrite: time.Hour, AfterCreate: 2 * time.Hour}})
	c := m.start(tagged())
	for key, value := range []string{"a", "b", "invalidated"} {
		m.clock.Advance(time.Second)
		check(t, c.Put(t.Context(), key, value))
	}
	m.stop(c)
	check(t, m.process().InvalidateTags(t.Context(), "invalidated"))
	return m
}

func payloads(t testing.TB, file []byte) (all [][]byte) {
	r, err := record.NewReader(bytes.NewReader(file), int64(len(file)), record.Snapshot, 1)
	check(t, err)
	for r.Offset() < int64(len(file)) {
		payload, err := r.Next()
		check(t, err)
		all = append(all, bytes.Clone(payload))
	}
	return all
}

func TestGolden(t *testing.T) {
	golden, err := os.ReadFile("testdata/version1.snapshot")
	check(t, err)
	m := goldenRun(t)
	if got, want := payloads(t, m.file()), payloads(t, golden); !slices.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("the same run now writes\n%q\nand wrote\n%q", got, want)
	}
	m.setFile(golden)
	m.wantRestored(tagged(), entries{0: "a", 1: "b"})
}

// The clock of a cache does not follow a step of the system's, as when the machine sleeps.
func TestTimesAreThoseOfTheWallClock(t *testing.T) {
	m := newMachine(t, config.Cache{Expiry: config.Expiry{AfterWrite: time.Hour}})
	m.save(nil, entries{1: "a"})
	file := m.file()
	header, err := record.ReadHeader(bytes.NewReader(file), record.Snapshot, 1)
	check(t, err)
	summary := file[record.HeaderSize:][:record.Overhead+len(payloads(t, file)[0])]
	binary.BigEndian.PutUint64(summary[record.Overhead+8:], uint64(time.Minute))
	header.Seal(summary)
	m.setFile(file)
	if e, _, err := m.start(nil).PeekEntry(t.Context(), 1); err != nil || e.Expires.Sub(m.clock.Now()) != time.Hour+time.Minute {
		t.Errorf("the entry is %+v, %v", e, err)
	}
}

// Whatever a file holds, the cache is bound, works and keeps to its limit, and the file goes.
func FuzzSnapshot(f *testing.F) {
	golden, err := os.ReadFile("testdata/version1.snapshot")
	check(f, err)
	parts := payloads(f, golden)
	f.Add(parts[0], parts[1], golden[len(golden)-23:], false)
	f.Add(parts[0], parts[1], []byte{}, true)
	f.Fuzz(func(t *testing.T, summary, block, tail []byte, onBytes bool) {
		m := newMachine(t, config.Cache{MaxEntries: 2, Expiry: config.Expiry{AfterAccess: time.Minute}})
		if onBytes {
			m.def.Provider = "bigcache"
		}
		// Chance would never find good checksums, nor the right end.
		header, err := record.ReadHeader(bytes.NewReader(golden), record.Snapshot, 1)
		check(t, err)
		if summary = bytes.Clone(summary); len(summary) >= 24 && len(tail)%8 == 0 {
			binary.BigEndian.PutUint64(summary[16:], uint64(record.HeaderSize+2*record.Overhead+len(summary)+len(block)))
		}
		m.setFile(append(header.Append(header.Append(header.Bytes(), summary), block), tail...))

		c := m.start(tagged())
		m.wantNoFile()
		restored := entriesOf(t, c)
		for key, want := range restored {
			if got, ok, err := c.Get(t.Context(), key); got != want || !ok || err != nil || len(restored) > 2 {
				t.Errorf("of %d entries, Get(%d) = %q, %t, %v; want %q", len(restored), key, got, ok, err, want)
			}
		}
		if strings.Contains(m.log.String(), "panic") {
			t.Error(m.log.String())
		}
	})
}

// During a deploy the old process has yet to save what the new one would restore.
func TestASnapshotThatIsYetToBeSavedMissesNoInvalidation(t *testing.T) {
	m := newMachine(t, config.Cache{})
	old, next := m.start(tagged()), m.process()
	check(t, old.Put(t.Context(), 1, "a"))
	err := next.InvalidateTags(t.Context(), "a")
	m.stop(old)
	wantEntries(t, bind(t, next, tagged()), nil)
	wantError(t, err, manager.ErrStore, record.ErrLocked)
}

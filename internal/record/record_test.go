package record_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/record/recordtest"
)

var header = record.Header{Kind: record.Journal, Version: 1, Salt: 0x0102030405060708}

func file(payloads ...string) []byte {
	b := header.Bytes()
	for _, p := range payloads {
		b = header.Append(b, []byte(p))
	}
	return b
}

// readAll returns the payloads, with "torn" or "damaged" for each stretch that it skips.
func readAll(t *testing.T, b []byte) []string {
	t.Helper()
	r, err := record.NewReader(bytes.NewReader(b), int64(len(b)), record.Journal, 1)
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for {
		at := r.Offset()
		payload, err := r.Next()
		switch {
		case err == nil:
			got = append(got, string(payload))
			continue
		case errors.Is(err, io.EOF):
			return got
		case errors.Is(err, record.ErrTorn):
			got = append(got, "torn")
		case errors.Is(err, record.ErrDamaged):
			got = append(got, "damaged")
		default:
			t.Fatal(err)
		}
		if err := r.Skip(); err != nil || r.Offset() <= at {
			t.Fatalf("Skip from %d reached %d: %v", at, r.Offset(), err)
		}
	}
}

func wantRecords(t *testing.T, b []byte, want ...string) {
	t.Helper()
	if got := readAll(t, b); !slices.Equal(got, want) {
		t.Errorf("read %.20q, want %.20q", got, want)
	}
}

func TestGolden(t *testing.T) {
	const want = "4c41524445524a0101020304050607089e271b81000000031f15fa5e4e09a2846f6e65"
	if got := hex.EncodeToString(file("one")); got != want {
		t.Errorf("the file is %s, want %s", got, want)
	}
	if got := record.FileName("Users"); got != "users-7dfb4cf67742cb0660305e56ef816c53" {
		t.Errorf("the file name is %s", got)
	}
}

func TestRecordsOfEverySize(t *testing.T) {
	payloads := []string{"", "a", strings.Repeat("b", 65500), "c", strings.Repeat("d", 200_000), ""}
	wantRecords(t, file(payloads...), payloads...)
}

func TestTornTail(t *testing.T) {
	whole := file("one", "two")
	for n := len(file("one")) + 1; n < len(whole); n++ {
		wantRecords(t, whole[:n], "one", "torn")
	}
	wantRecords(t, append(file("one"), make([]byte, 100_000)...), "one", "torn")
	wantRecords(t, append(file("one"), append(make([]byte, 100_000), 1)...), "one", "damaged")
}

func TestDamageCostsOneRecord(t *testing.T) {
	// The second payload holds a record of another file, which Skip must not take for one of this.
	posing := record.NewHeader(record.Journal, 1).Append(nil, []byte("forged"))
	two := len(file("one", string(posing)))
	for at := len(file("one")); at < two; at++ {
		b := file("one", string(posing), "three")
		b[at] ^= 0x40
		wantRecords(t, b, "one", "damaged", "three")
		wantRecords(t, b[:two], "one", "damaged")
	}
}

func TestReadAt(t *testing.T) {
	b, at := file("one", "two"), int64(len(file("one")))
	buf := make([]byte, record.Overhead+3)
	if got, err := header.ReadAt(bytes.NewReader(b), buf, at); err != nil || string(got) != "two" {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := header.ReadAt(bytes.NewReader(b), buf, at-1); !errors.Is(err, record.ErrDamaged) {
		t.Errorf("at a wrong offset: %v", err)
	}
	if _, err := header.ReadAt(bytes.NewReader(b[:len(b)-1]), buf, at); !errors.Is(err, record.ErrTorn) {
		t.Errorf("past the end: %v", err)
	}
}

func TestHeader(t *testing.T) {
	check := func(b []byte, want error) {
		t.Helper()
		if _, err := record.ReadHeader(bytes.NewReader(b), record.Journal, 2); !errors.Is(err, want) {
			t.Errorf("header %x: got %v, want %v", b, err, want)
		}
	}
	check(header.Bytes(), nil)
	check(record.NewHeader(record.Journal, 3).Bytes(), record.ErrNewer)
	check(record.NewHeader(record.Snapshot, 1).Bytes(), record.ErrDamaged)
	for at := range record.HeaderSize {
		b := header.Bytes()
		check(b[:at], record.ErrTorn)
		b[at] ^= 0x40
		check(b, record.ErrDamaged)
	}
}

func TestFileName(t *testing.T) {
	safe := regexp.MustCompile(`^[a-z0-9_]{1,40}-[0-9a-f]{32}$`)
	long := strings.Repeat("x", 5000)
	seen := map[string]string{}
	for _, name := range []string{"", ".", "..", "../x", `..\x`, "/x", "c:x", "NUL", "a b", "a_b", "é", "\xff", "\xfe", "\uFFFD", "\x00", long + "1", long + "2"} {
		got := record.FileName(name)
		if other, taken := seen[got]; taken || !safe.MatchString(got) {
			t.Errorf("%q and %q give %q", name, other, got)
		}
		seen[got] = name
	}
	if record.FileName("ÉCOLE") != record.FileName("école") {
		t.Error("the case of a name changes its file")
	}
}

func TestLock(t *testing.T) {
	path := filepath.Join(t.TempDir(), "lock")
	for range 2 {
		lock, err := record.Lock(path)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := record.Lock(path); !errors.Is(err, record.ErrLocked) || !strings.Contains(err.Error(), path) {
			t.Errorf("a second lock: %v", err)
		}
		if err := lock.Close(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestPrivateFilesAndFaults(t *testing.T) {
	root := t.TempDir()
	disk := recordtest.Watch(t, root)
	dir := filepath.Join(root, "a", "b")
	if err := record.MakeDir(dir); err != nil {
		t.Fatal(err)
	}
	f, err := record.OpenFile(filepath.Join(dir, "f"), os.O_CREATE|os.O_RDWR)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close() //nolint:errcheck // Nothing is read back.
	for _, path := range []string{filepath.Dir(dir), dir, f.Name()} {
		if info, err := os.Stat(path); err != nil || runtime.GOOS != "windows" && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s is not private: %v", path, err)
		}
	}
	if err := record.MakeDir(f.Name()); err == nil {
		t.Error("MakeDir took a file for a directory")
	}

	disk.FullAfter(3)
	if n, err := f.Write([]byte("12345")); n != 3 || !errors.Is(err, recordtest.ErrFull) {
		t.Errorf("on a full disk: %d, %v", n, err)
	}
	disk.Fail(record.OpWrite, record.OpSync)
	if n, err := f.WriteAt([]byte("1234"), 3); n != 2 || !errors.Is(err, recordtest.ErrIO) {
		t.Errorf("on a failing disk: %d, %v", n, err)
	}
	if f.Sync() == nil || record.SyncDir(dir) == nil {
		t.Error("a sync did not fail")
	}
	disk.Heal()
	if size, err := f.Size(); size != 5 || errors.Join(err, f.Sync()) != nil || disk.Calls(record.OpWrite) != 2 {
		t.Errorf("afterwards: %d bytes, %d writes, %v", size, disk.Calls(record.OpWrite), err)
	}
}

// Whatever comes between two records, both are found.
func FuzzReader(f *testing.F) {
	f.Add([]byte{})
	f.Add(make([]byte, 40))
	f.Add(file("one", "two")[record.HeaderSize+1:])
	f.Fuzz(func(t *testing.T, between []byte) {
		got := readAll(t, header.Append(append(file("first"), between...), []byte("last")))
		if got[0] != "first" || got[len(got)-1] != "last" {
			t.Errorf("read %q", got)
		}
	})
}

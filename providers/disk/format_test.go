package disk

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/spi"
)

// The files in testdata/v1 are those of a store that was given these, and a removal of the last.
var goldenWrites = []struct {
	key, value string
	weight     int64
}{
	{"replaced", "old", 11}, {"", "of the empty key", 16}, {"long", strings.Repeat("0123456789", 50), 504},
	{"weighed", "v", 1000}, {"pinned", "v", 0}, {"replaced", "new", 11}, {"removed", "v", 8},
}

var goldenConfig = spi.Config{Limit: 2000, Unit: spi.UnitBytes}

func golden(t testing.TB) image {
	img := image{}
	for _, name := range []string{"manifest", "1-1.segment"} {
		b, err := os.ReadFile(filepath.Join("testdata", "v1", name))
		if err != nil {
			t.Fatal(err)
		}
		img[name] = string(b)
	}
	return img
}

func TestGoldenFilesOpen(t *testing.T) {
	r := newRig(t, goldenConfig, func(in *instance) { in.boot = "another" })
	for _, w := range goldenWrites[:len(goldenWrites)-1] {
		r.want[w.key] = w.value
	}
	r = r.restore(golden(t)).open()
	if r.holdsAll(); r.Weight() != 1531 {
		t.Errorf("the entries weigh %d", r.Weight())
	}
}

func TestGoldenFilesAreWhatIsWritten(t *testing.T) {
	want := golden(t)
	r := newRig(t, goldenConfig)

	// The salts are random, so the store is given the golden ones.
	r = r.restore(image{"manifest": string(r.manifest().encode(r.home.header))}).open()
	seg, err := r.segmentFor(0)
	r.ok(err)
	seg.header, err = record.ReadHeader(strings.NewReader(want["1-1.segment"]), record.Segment, version)
	r.ok(err)
	r.home.header, err = record.ReadHeader(strings.NewReader(want["manifest"]), record.Manifest, version)
	r.ok(err)
	_, err = seg.file.WriteAt(seg.header.Bytes(), 0)
	r.ok(err)
	r.ok(os.WriteFile(manifestPath(r.dir()), r.manifest().encode(r.home.header), 0o600))

	for _, w := range goldenWrites {
		r.ok(r.Set(ctx, w.key, spi.Item{Value: []byte(w.value), Weight: w.weight}))
	}
	r.ok(r.Delete(ctx, "removed"))
	r.ok(r.Close())
	for name, got := range r.image() {
		if got != want[name] {
			t.Errorf("%s is\n%x, want\n%x", name, got, want[name])
		}
	}
}

// Whatever the files hold, a store opens, serves only values that were written, and goes on working.
func FuzzOpen(f *testing.F) {
	img := golden(f)
	header, err := record.ReadHeader(strings.NewReader(img["manifest"]), record.Manifest, version)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(img["manifest"], img["1-1.segment"])
	f.Add(string(manifest{1, spi.UnitBytes, "first"}.encode(header)), img["1-1.segment"]) // as after a kill
	f.Fuzz(func(t *testing.T, manifest, segment string) {
		r := &rig{t: t, cfg: goldenConfig, want: map[string]string{}}
		r.in.settings = settings{boot: "first", minCapacity: minCapacity, hashMask: 1<<hashBits - 1}
		for _, w := range goldenWrites[:len(goldenWrites)-1] {
			r.want[w.key] = w.value
		}
		r = r.restore(image{"manifest": manifest, "1-1.segment": segment}).open()
		r.holdsSome()
		r.set("replaced", "newer")
		if r.holdsSome(); r.get("replaced") != "newer" {
			t.Error("a write was lost")
		}
	})
}

// The fuzzer cannot find a checksum, so here it is given one for whatever it makes.
func FuzzEntry(f *testing.F) {
	h := record.Header{Kind: record.Segment, Version: version, Salt: 1}
	for _, w := range goldenWrites {
		d := newDraft(w.key, spi.Item{Value: []byte(w.value), Weight: w.weight}, spi.UnitBytes)
		f.Add(d.appendHead(nil, h, 0)[markSize+record.Overhead:], d.rest)
	}
	f.Fuzz(func(t *testing.T, payload, rest []byte) {
		b := append(h.Append(make([]byte, markSize), payload), rest...)
		e, err := parseHead(b, h)
		if err != nil {
			return
		}
		if e.weight < 0 || e.valueSize() == 0 || int(e.size) != len(b)-len(rest)+e.restSize {
			t.Fatalf("the head is %+v", e)
		}
		if _, value, err := parseEntry(b, h); err == nil && (len(value) != e.valueSize() || !bytes.HasSuffix(value, rest)) {
			t.Fatalf("the value is %q", value)
		}
	})
}

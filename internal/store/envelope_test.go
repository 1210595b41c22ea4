package store_test

import (
	"bytes"
	"encoding/hex"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

const (
	written = 1577836800 * int64(time.Second) // where a manual clock starts
	hour    = int64(time.Hour)
)

// contents is what an envelope says.
type contents struct {
	value                     string
	written, deadline, weight int64
	weighed                   bool
	bounds                    store.Bounds
	renewable                 bool
}

var bounds = store.Bounds{Create: written + 2*hour, Write: written + hour, Policy: clock.Never}

var goldenContents = map[string]contents{
	"eternal":       {"jam", written, clock.Never, 0, false, store.Bounds{}, false},
	"empty":         {"", written, clock.Never, 0, false, store.Bounds{}, false},
	"expiring":      {"jam", written, written + hour, 0, false, store.Bounds{}, false},
	"renewable":     {"jam", written, written + hour, 0, false, store.Bounds{}, true},
	"weight":        {"jam", written, clock.Never, 3, true, store.Bounds{}, false},
	"pinned":        {"", written, clock.Never, 0, true, store.Bounds{}, false},
	"bounds":        {"jam", written, written + hour, 0, false, bounds, false},
	"weight+bounds": {"jam", written, written + hour, 3, true, bounds, false},
}

func goldenEnvelopes(tb testing.TB) map[string][]byte {
	tb.Helper()
	file, err := os.ReadFile("testdata/envelopes.golden")
	if err != nil {
		tb.Fatal(err)
	}
	envelopes := map[string][]byte{}
	for line := range strings.Lines(string(file)) {
		if fields := strings.Fields(line); fields[0] != "#" {
			if envelopes[fields[0]], err = hex.DecodeString(strings.Join(fields[1:], "")); err != nil {
				tb.Fatal(err)
			}
		}
	}
	if len(envelopes) != len(goldenContents) {
		tb.Fatalf("the file has %d envelopes, want %d", len(envelopes), len(goldenContents))
	}
	return envelopes
}

func (r *rig) contents(record store.Record) contents {
	return contents{r.value(record), record.Written, record.Deadline, record.Weight, record.Weighed, record.Bounds, record.Renewable}
}

// checkWritten checks that c is stored as want, but for the stamp, which is random.
func checkWritten(t *testing.T, c contents, want []byte) {
	t.Helper()
	d, spec := disk{}, store.Spec{}
	if c.weighed {
		spec.Unit, spec.Weigher = spi.UnitWeight, func(any, any) int64 { return c.weight }
	}
	open(t, d, spec, nil).commit("k", &store.Record{Value: c.value, Written: c.written, Deadline: c.deadline, Bounds: c.bounds, Renewable: c.renewable})
	if got := d["k"]; len(got) != len(want) || !bytes.Equal(slices.Concat(got[:2], want[2:6], got[6:]), want) {
		t.Errorf("%+v is written as\n%x, want\n%x", c, got, want)
	}
}

func TestGoldenEnvelopes(t *testing.T) {
	for name, envelope := range goldenEnvelopes(t) {
		t.Run(name, func(t *testing.T) {
			r, want := open(t, disk{"k": envelope}, store.Spec{}, nil), goldenContents[name]
			if got := r.contents(r.read("k")); !reflect.DeepEqual(got, want) {
				t.Errorf("it is read as %+v, want %+v", got, want)
			}
			checkWritten(t, want, envelope)
		})
	}
}

func damagedEnvelopes(tb testing.TB) (all [][]byte) {
	golden := goldenEnvelopes(tb)
	for _, name := range []string{"eternal", "weight+bounds"} {
		sound := golden[name]
		with := func(offset int, b byte) []byte { return slices.Concat(sound[:offset], []byte{b}, sound[offset+1:]) }
		all = append(all, with(0, 0), with(0, 2), with(1, sound[1]|8))

		header := len(sound) - len(goldenContents[name].value)
		for length := 1; length < header; length++ {
			all = append(all, sound[:length])
		}
		for offset := 6; offset < header; offset += 8 {
			all = append(all, with(offset, 0x80)) // a negative number
		}
	}
	return all
}

func TestDamagedEnvelopesAreAbsent(t *testing.T) {
	for _, envelope := range damagedEnvelopes(t) {
		if record := open(t, disk{"k": envelope}, store.Spec{}, nil).read("k"); record.Present || !record.Damaged {
			t.Errorf("%x is read as %+v", envelope, record)
		}
	}
}

// FuzzEnvelope checks that the quick parser behind Hit agrees with the full one
// behind Read, and that whatever they accept is written back the same.
func FuzzEnvelope(f *testing.F) {
	for _, envelope := range goldenEnvelopes(f) {
		f.Add(envelope)
	}
	for _, envelope := range damagedEnvelopes(f) {
		f.Add(envelope)
	}
	f.Fuzz(func(t *testing.T, envelope []byte) {
		if len(envelope) == 0 { // which no store holds
			return
		}
		r := open(t, disk{"k": envelope}, store.Spec{}, nil)
		record := r.read("k")
		if record.Present == record.Damaged {
			t.Fatalf("Present and Damaged are both %v", record.Present)
		}

		want := store.Unsure
		if record.Live(r.now()) && !record.Weighed && !record.Renewable && !record.Bounded() {
			want = store.Hit
		}
		data, outcome, err := r.Hit(t.Context(), "k")
		r.check(err)
		if outcome != want || outcome == store.Hit && !bytes.Equal(data, record.Data) {
			t.Fatalf("Hit gave %x and outcome %d, want outcome %d for %+v", data, outcome, want, record)
		}

		if record.Present {
			if record.Live(r.now()) {
				r.expect(1)
			} else {
				r.expect(0, "k")
			}
			checkWritten(t, r.contents(record), envelope)
		}
	})
}

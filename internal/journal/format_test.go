package journal

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/larder-cache/larder/internal/record"
)

// Each change that is read encodes to the record that it came from, and a file of those is read the same.
func FuzzParse(f *testing.F) {
	golden, err := os.ReadFile("testdata/version1.journal")
	if err != nil {
		f.Fatal(err)
	}
	found, err := parse(golden)
	if err != nil {
		f.Fatal(err)
	}
	header := found.header
	f.Add(golden, found.waiting[0].record[record.Overhead:])
	f.Add(golden[:len(golden)-5], []byte("R\x00\x00\x00\x00\x00\x00\x00\x02"))
	f.Fuzz(func(t *testing.T, file, payload []byte) { // of a record with good checksums, which chance would never find
		found, err := parse(header.Append(slices.Clip(file), payload))
		if errors.Is(err, record.ErrNewer) {
			return
		} else if err != nil {
			t.Fatal(err)
		}
		rewritten := start(found.header, found.cache)
		for _, c := range found.waiting {
			if again := found.header.Append(nil, c.appendHead(nil), c.Value); !bytes.Equal(again, c.record) {
				t.Errorf("%q was read as %+v", c.record, c)
			}
			rewritten = append(rewritten, c.record...)
		}
		again, err := parse(rewritten)
		if err != nil || len(again.damaged) > 0 || !slices.EqualFunc(again.waiting, found.waiting, func(a, b Change) bool { return bytes.Equal(a.record, b.record) }) {
			t.Errorf("%+v was read again as %+v, %v", found, again, err)
		}
	})
}

package snapshot

import (
	"bytes"
	"os"
	"testing"

	"github.com/larder-cache/larder/internal/record"
)

// entriesIn returns the entries of a file, encoded anew.
func entriesIn(file []byte) (all []byte, _ error) {
	r, err := newReader(bytes.NewReader(file), int64(len(file)))
	if err == nil {
		_, err = r.verify()
	}
	for err == nil && r.records.Offset() < r.end {
		var block []byte
		for block, err = r.block(); len(block) > 0; {
			key, envelope, rest, ok := cutEntry(block)
			if !ok {
				return nil, record.ErrDamaged
			}
			all, block = appendEntry(all, string(key), envelope), rest
		}
	}
	return all, err
}

// A changed file gives the entries that it had, or an error. So does a block with good checksums.
func FuzzReader(f *testing.F) {
	golden, err := os.ReadFile("testdata/version1.snapshot")
	if err != nil {
		f.Fatal(err)
	}
	want, err := entriesIn(golden)
	if err != nil || len(want) == 0 {
		f.Fatal(want, err)
	}
	f.Add(golden, want)
	f.Fuzz(func(t *testing.T, file, block []byte) {
		if got, err := entriesIn(file); err == nil && !bytes.Equal(got, want) {
			t.Errorf("read %q", got)
		}
		header := record.Header{Kind: record.Snapshot, Version: version}
		sum := summary{end: int64(record.HeaderSize + 2*record.Overhead + summarySize + len(block))}
		got, err := entriesIn(header.Append(header.Append(header.Bytes(), sum.bytes()), block))
		if err == nil && (len(got) > len(block) || len(got) == len(block) && !bytes.Equal(got, block)) { // a uvarint can be padded
			t.Errorf("read %q as %q", block, got)
		}
	})
}

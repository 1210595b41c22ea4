package snapshot

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/larder-cache/larder/internal/record"
)

// This is a stored format, in the records of package record.
//
//	the first     the time of saving (8), the lag (8), the end (8), 1 if the cache has tags (1), and its types
//	up to the end blocks of entries, the most valuable first. An entry is a key and an envelope,
//	              each after its length as a uvarint
//	after that    each is a tag that has been invalidated since
//
// The other numbers are big-endian, and times are Unix nanoseconds.
const (
	version   = 1
	extension = ".snapshot"

	summarySize = 25 // but for the types
	blockSize   = 256 << 10
)

// A summary is the first record.
type summary struct {
	saved  int64 // by the wall clock
	lag    int64 // how far that was ahead of the cache's clock, which the entries have
	end    int64 // the offset at which the entries end
	tagged bool
	types  string
}

func (s summary) bytes() []byte {
	var b []byte
	for _, n := range []int64{s.saved, s.lag, s.end} {
		b = binary.BigEndian.AppendUint64(b, uint64(n))
	}
	if b = append(b, 0); s.tagged {
		b[summarySize-1] = 1
	}
	return append(b, s.types...)
}

func appendEntry(block []byte, key string, envelope []byte) []byte {
	block = append(binary.AppendUvarint(block, uint64(len(key))), key...)
	return append(binary.AppendUvarint(block, uint64(len(envelope))), envelope...)
}

// cutEntry takes the first entry off a block.
func cutEntry(block []byte) (key, envelope, rest []byte, ok bool) {
	if key, rest, ok = cutField(block); ok {
		envelope, rest, ok = cutField(rest)
	}
	return key, envelope, rest, ok
}

func cutField(b []byte) (field, rest []byte, ok bool) {
	size, n := binary.Uvarint(b)
	if n <= 0 || size > uint64(len(b)-n) {
		return nil, nil, false
	}
	return b[n:][:size], b[n:][size:], true
}

// A reader is a snapshot whose summary has been read.
type reader struct {
	summary
	records *record.Reader
	size    int64
}

func newReader(file io.ReaderAt, size int64) (*reader, error) {
	records, err := record.NewReader(file, size, record.Snapshot, version)
	if err != nil {
		return nil, err
	}
	b, err := records.Next()
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if len(b) < summarySize {
		return nil, fmt.Errorf("%w: it has no summary", record.ErrDamaged)
	}
	number := func(i int) int64 { return int64(binary.BigEndian.Uint64(b[8*i:])) }
	r := &reader{summary{number(0), number(1), number(2), b[summarySize-1] != 0, string(b[summarySize:])}, records, size}
	if r.end < records.Offset() || r.end > size {
		return nil, record.ErrTorn
	}
	return r, nil
}

// verify checks every record, and returns the tags that have been invalidated. It comes before block.
func (r *reader) verify() (invalidated map[string]bool, _ error) {
	invalidated = map[string]bool{}
	defer r.records.MoveTo(r.records.Offset())
	for r.records.Offset() < r.size {
		isTag := r.records.Offset() >= r.end
		payload, err := r.records.Next()
		if err != nil {
			return nil, err
		}
		if isTag {
			invalidated[string(payload)] = true
		}
	}
	return invalidated, nil
}

// block returns the next block, which is valid until the next call, or nil after the last.
func (r *reader) block() ([]byte, error) {
	if r.records.Offset() >= r.end {
		return nil, nil
	}
	return r.records.Next()
}

package disk

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/record"
)

// A segment is one file of entries. They are only appended, and then only their marks change.
// Any goroutine can read it, and gets [os.ErrClosed] once it has left the store.
type segment struct {
	id      uint64 // greater for a later segment
	file    *record.File
	mapping mapping
	header  record.Header
	size    atomic.Uint32 // up to the end of the last whole entry

	// These belong to the store's writer.
	capacity uint32 // the size that it is filled to, unless its one entry is larger
	live     tally
	offsets  uint64 // the sum of the scrambled offsets of the live entries
}

const segmentNames = "%d-%d.segment" // by generation and id

func segmentName(generation, id uint64) string { return fmt.Sprintf(segmentNames, generation, id) }

func parseSegmentName(name string) (generation, id uint64, ok bool) {
	_, err := fmt.Sscanf(name, segmentNames, &generation, &id)
	return generation, id, err == nil && name == segmentName(generation, id)
}

// fingerprint differs, but for chance, between segments with different live entries.
func (seg *segment) fingerprint() uint64 { return seg.header.Salt + seg.offsets }

// scramble is the finalizer of SplitMix64, by Steele, Lea and Flood.
func scramble(offset uint32) uint64 {
	x := uint64(offset)
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// garbage returns the bytes of its dead entries.
func (seg *segment) garbage() int64 {
	return int64(seg.size.Load()) - record.HeaderSize - seg.live.bytes
}

func (seg *segment) readAt(b []byte, offset uint32) error {
	_, err := seg.file.ReadAt(b, int64(offset))
	if errors.Is(err, io.EOF) {
		return record.ErrTorn
	}
	return err
}

// close reports no error: either the contents no longer matter, or a lost write shows in the fingerprint.
func (seg *segment) close() {
	seg.mapping.close()
	_ = seg.file.Close()
}

// A location is where an entry is.
type location struct {
	seg          *segment
	offset, size uint32
}

// mappedEntry is the size from which an entry is copied from the mapping. A page that is not in
// memory is fetched with many of its neighbours, which would be a waste for a smaller one.
const mappedEntry = 16 << 10

// read returns the entry's key and value, in memory that the caller owns.
func (at location) read() (key, value []byte, _ error) {
	var b []byte
	if at.size >= mappedEntry {
		b = at.seg.mapping.copyOut(at)
	}
	if b == nil {
		b = make([]byte, at.size)
		if err := at.seg.readAt(b, at.offset); err != nil {
			return nil, nil, err
		}
	}
	return parseEntry(b, at.seg.header)
}

var deadMark [markSize]byte

func (at location) markDead() error {
	_, err := at.seg.file.WriteAt(deadMark[:], int64(at.offset))
	return err
}

// A window reads the heads of entries through a buffer. The zero value is ready. It does not
// notice a change of a mark.
type window struct {
	seg    *segment
	offset uint32
	data   []byte
}

const (
	// shortRead is enough for the head of an entry with a usual key.
	shortRead = 512

	// longRead is for a walk over small entries, which are those of up to smallEntry bytes.
	// To walk over larger ones, it is cheaper to read each head by itself.
	longRead   = 64 << 10
	smallEntry = 4 << 10
)

// head returns that of the entry at an offset, which is valid until the next call.
func (w *window) head(seg *segment, offset uint32) (head, error) {
	e, err := parseHead(w.buffered(seg, offset), seg.header)
	n := uint32(shortRead)
	if w.seg == seg && offset > w.offset && offset-w.offset <= uint32(len(w.data))+smallEntry {
		n = longRead // It has walked off the end of the buffer, by a short step.
	}
	for _, n := range [...]uint32{n, maxHeadSize} {
		if !errors.Is(err, record.ErrTorn) {
			break
		}
		if err := w.fill(seg, offset, n); err != nil {
			return head{}, err
		}
		e, err = parseHead(w.data, seg.header)
	}
	if err == nil && e.size > seg.size.Load()-offset {
		err = record.ErrTorn
	}
	return e, err
}

// read is that of the location, from the buffer if that has the whole entry.
func (w *window) read(at location) (key, value []byte, _ error) {
	if has := w.buffered(at.seg, at.offset); len(has) >= int(at.size) {
		return parseEntry(slices.Clone(has[:at.size]), at.seg.header)
	}
	return at.read()
}

// appendEntry appends the bytes of an entry to b.
func (w *window) appendEntry(b []byte, at location) ([]byte, error) {
	if has := w.buffered(at.seg, at.offset); len(has) >= int(at.size) {
		return append(b, has[:at.size]...), nil
	}
	start := len(b)
	b = slices.Grow(b, int(at.size))[:start+int(at.size)]
	return b, at.seg.readAt(b[start:], at.offset)
}

func (w *window) buffered(seg *segment, offset uint32) []byte {
	if w.seg != seg || offset < w.offset || offset-w.offset > uint32(len(w.data)) {
		return nil
	}
	return w.data[offset-w.offset:]
}

func (w *window) fill(seg *segment, offset, n uint32) error {
	n = min(n, seg.size.Load()-offset)
	w.seg, w.offset, w.data = nil, offset, slices.Grow(w.data[:0], int(n))[:n]
	if err := seg.readAt(w.data, offset); err != nil {
		return err
	}
	w.seg = seg
	return nil
}

func createSegment(path string, id uint64) (*segment, error) {
	f, err := record.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_RDWR)
	if err != nil {
		return nil, err
	}
	seg := &segment{id: id, file: f, header: record.NewHeader(record.Segment, version)}
	if _, err := f.WriteAt(seg.header.Bytes(), 0); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	seg.size.Store(record.HeaderSize)
	return seg, nil
}

// maxSegmentSize keeps offsets within 32 bits.
const maxSegmentSize = 1 << 30

func openSegment(path string, id uint64) (_ *segment, err error) {
	seg := &segment{id: id}
	if seg.file, err = record.OpenFile(path, os.O_RDWR); err != nil {
		return nil, err
	}
	var size int64
	if seg.header, err = record.ReadHeader(seg.file, record.Segment, version); err == nil {
		size, err = seg.file.Size()
	}
	if err == nil && size > maxSegmentSize {
		err = record.ErrDamaged
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), seg.file.Close())
	}
	seg.size.Store(uint32(size))
	return seg, nil
}

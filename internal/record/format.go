package record

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
)

const (
	// HeaderSize is the length of a file's header, and so the offset of its first record.
	HeaderSize = 20

	// Overhead is how much longer a record is than its payload.
	Overhead = 12

	// MaxPayload is the length of the longest payload, on every platform.
	MaxPayload = math.MaxInt32 - Overhead

	magic = "LARDER"
)

var (
	// ErrNewer means that a later release wrote the file. Leave the file as it is.
	ErrNewer = errors.New("written by a newer release of Larder")

	// ErrTorn means that the file ends as an interrupted write leaves it: part of
	// the way through a header or a record, or in zeros where a record should start.
	ErrTorn = errors.New("cut short")

	// ErrDamaged means that the bytes are not the ones that were written.
	ErrDamaged = errors.New("damaged")
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Kind says what a file is for.
type Kind byte

// The kinds of file.
const (
	Segment  Kind = 'D' // entries of a disk store
	Manifest Kind = 'M' // which segments a disk store has
	Journal  Kind = 'J'
	Snapshot Kind = 'S'
)

// A Header starts a file. Records are sound only under the header that sealed them.
type Header struct {
	Kind    Kind
	Version uint8
	Salt    uint64
}

// NewHeader returns the header for a new file, with a random salt.
func NewHeader(kind Kind, version uint8) Header {
	var salt [8]byte
	rand.Read(salt[:])
	return Header{Kind: kind, Version: version, Salt: binary.BigEndian.Uint64(salt[:])}
}

// ReadHeader reads the header of a file that should be of the kind, and of the version
// or an earlier one. It fails with [ErrNewer], [ErrTorn], [ErrDamaged] or the error of r.
func ReadHeader(r io.ReaderAt, kind Kind, version uint8) (Header, error) {
	var b [HeaderSize]byte
	if err := readFull(r, b[:], 0); err != nil {
		return Header{}, err
	}
	h := Header{Kind: Kind(b[6]), Version: b[7], Salt: binary.BigEndian.Uint64(b[8:])}
	switch {
	case string(h.Bytes()) != string(b[:]):
		return Header{}, fmt.Errorf("%w: bad header", ErrDamaged)
	case h.Kind != kind:
		return Header{}, fmt.Errorf("%w: a file of kind %q, not %q", ErrDamaged, h.Kind, kind)
	case h.Version > version:
		return Header{}, fmt.Errorf("%w: format %d, and this one reads up to %d", ErrNewer, h.Version, version)
	}
	return h, nil
}

// Bytes returns the header as it is stored.
func (h Header) Bytes() []byte {
	b := append(make([]byte, 0, HeaderSize), magic...)
	b = binary.BigEndian.AppendUint64(append(b, byte(h.Kind), h.Version), h.Salt)
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// Append appends a record to buf. Its payload is the parts, joined, which the caller
// keeps within [MaxPayload].
func (h Header) Append(buf []byte, parts ...[]byte) []byte {
	start := len(buf)
	buf = append(buf, make([]byte, Overhead)...)
	for _, part := range parts {
		buf = append(buf, part...)
	}
	h.Seal(buf[start:])
	return buf
}

// Seal makes a record in place, of [Overhead] spare bytes and the payload that follows them.
func (h Header) Seal(record []byte) {
	payload := record[Overhead:]
	binary.BigEndian.PutUint32(record, uint32(len(payload)))
	binary.BigEndian.PutUint32(record[4:], h.lengthSum(record))
	binary.BigEndian.PutUint32(record[8:], h.payloadSum(payload))
}

// Payload checks that record is one whole record, and returns the part that is its
// payload. It fails with [ErrDamaged].
func (h Header) Payload(record []byte) ([]byte, error) {
	payload, after, err := h.Cut(record)
	if err != nil || len(after) > 0 {
		return nil, ErrDamaged
	}
	return payload, nil
}

// Cut checks the record that b starts with, and returns its payload and what follows it.
// It fails with [ErrDamaged], or with [ErrTorn] if b ends before the record does.
func (h Header) Cut(b []byte) (payload, after []byte, err error) {
	if len(b) < Overhead {
		return nil, nil, ErrTorn
	}
	n, ok := h.length(b)
	switch {
	case !ok:
		return nil, nil, ErrDamaged
	case n > len(b)-Overhead:
		return nil, nil, ErrTorn
	}
	payload, after = b[Overhead:][:n], b[Overhead+n:]
	if binary.BigEndian.Uint32(b[8:]) != h.payloadSum(payload) {
		return nil, nil, ErrDamaged
	}
	return payload, after, nil
}

// ReadAt fills buf with the record at an offset, whose length the caller knows, and
// returns its payload. It fails with [ErrTorn], [ErrDamaged] or the error of r.
func (h Header) ReadAt(r io.ReaderAt, buf []byte, offset int64) ([]byte, error) {
	if err := readFull(r, buf, offset); err != nil {
		return nil, err
	}
	return h.Payload(buf)
}

// length returns the length of the payload that the start of a record declares, if it is sound.
func (h Header) length(record []byte) (int, bool) {
	n := binary.BigEndian.Uint32(record)
	return int(n), n <= MaxPayload && binary.BigEndian.Uint32(record[4:]) == h.lengthSum(record)
}

// lengthSum is never zero, so that a run of zeros is no record under any salt.
func (h Header) lengthSum(record []byte) uint32 {
	return max(1, crc32.Update(uint32(h.Salt>>32), castagnoli, record[:4]))
}

// Checksum returns the checksum of bytes that lie outside any record, for a record to hold.
// It has no salt, so it stays true when they are copied to another file.
func Checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }

func (h Header) payloadSum(payload []byte) uint32 {
	return crc32.Update(uint32(h.Salt), castagnoli, payload)
}

func readFull(r io.ReaderAt, buf []byte, offset int64) error {
	switch n, err := r.ReadAt(buf, offset); {
	case n == len(buf):
		return nil
	case errors.Is(err, io.EOF):
		return ErrTorn
	default:
		return err
	}
}

package record

import (
	"errors"
	"io"
	"slices"
)

// readAhead is the least that a Reader asks of its file at once.
const readAhead = 64 << 10

// A Reader reads the records of a file in order. Its buffer is never larger than the file.
type Reader struct {
	Header Header

	file   io.ReaderAt
	size   int64
	offset int64 // of the next record

	window   []byte // the bytes of the file from windowAt on
	windowAt int64
}

// NewReader reads the header of a file of size bytes, as [ReadHeader] does.
func NewReader(file io.ReaderAt, size int64, kind Kind, version uint8) (*Reader, error) {
	h, err := ReadHeader(io.NewSectionReader(file, 0, max(size, 0)), kind, version)
	if err != nil {
		return nil, err
	}
	return &Reader{Header: h, file: file, size: size, offset: HeaderSize}, nil
}

// Offset returns where the next record starts, or the bytes at which Next has failed.
func (r *Reader) Offset() int64 { return r.offset }

// MoveTo makes the record at an offset the next one.
func (r *Reader) MoveTo(offset int64) { r.offset = min(max(offset, HeaderSize), r.size) }

// Next returns the payload of the next record, which is valid until the reader's next call.
// It fails with [io.EOF] at a clean end, or with [ErrTorn], [ErrDamaged] or the error
// of the file, and then stays where it is. A last record that has its full length and
// the wrong bytes counts as damage, since it may once have been sound.
func (r *Reader) Next() ([]byte, error) {
	if r.offset == r.size {
		return nil, io.EOF
	}
	payload, err := r.recordAt(r.offset)
	if errors.Is(err, ErrDamaged) {
		return nil, r.tornOrDamaged()
	}
	if err != nil {
		return nil, err
	}
	r.offset += Overhead + int64(len(payload))
	return payload, nil
}

// Skip moves on from where Next has failed to the next sound record, or to the end if
// there is none. What it passes over lies between the offsets before and after.
// It fails only with the error of the file.
func (r *Reader) Skip() error {
	for at := r.offset + 1; at+Overhead <= r.size; at++ {
		switch _, err := r.recordAt(at); {
		case err == nil:
			r.offset = at
			return nil
		case !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrTorn):
			return err
		}
	}
	r.offset = r.size
	return nil
}

func (r *Reader) recordAt(at int64) ([]byte, error) {
	start, err := r.peek(at, Overhead)
	if err != nil {
		return nil, err
	}
	n, ok := r.Header.length(start)
	if !ok {
		return nil, ErrDamaged
	}
	record, err := r.peek(at, Overhead+n)
	if err != nil {
		return nil, err
	}
	return r.Header.Payload(record)
}

// tornOrDamaged says why there is no record at the offset. A power cut can leave a file
// with its new length and without its new bytes, which then read as zeros.
func (r *Reader) tornOrDamaged() error {
	for at := r.offset; at < r.size; at += readAhead {
		b, err := r.peek(at, int(min(readAhead, r.size-at)))
		if err != nil {
			return err
		}
		if slices.Max(b) != 0 {
			return ErrDamaged
		}
	}
	return ErrTorn
}

// peek returns n bytes of the file, or ErrTorn if it has fewer from there on.
func (r *Reader) peek(at int64, n int) ([]byte, error) {
	if int64(n) > r.size-at {
		return nil, ErrTorn
	}
	if at < r.windowAt || at+int64(n) > r.windowAt+int64(len(r.window)) {
		want := int(min(int64(max(n, readAhead)), r.size-at))
		if want > cap(r.window) {
			r.window = make([]byte, want)
		}
		got, err := r.file.ReadAt(r.window[:want], at)
		r.window, r.windowAt = r.window[:got], at
		switch {
		case got >= n: // An error further on is met again by the call that needs those bytes.
		case errors.Is(err, io.EOF): // The file has shrunk since its size was taken.
			return nil, ErrTorn
		default:
			return nil, err
		}
	}
	return r.window[at-r.windowAt:][:n:n], nil
}

package journal

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"slices"

	"github.com/larder-cache/larder/internal/record"
)

// This is a stored format. The first byte of a record says what it is. Numbers are big-endian,
// and a text has four bytes for its length.
//
//	'N'  the cache's name, to the end
//	'C'  flags (1), number (8), time (8), three texts, and the value to the end. The texts
//	     are the key, the names of its fields, and the encoding of the value
//	'D'  number (8), and the key to the end: its changes up to that number are done
//	'R'  number (8): that change was refused after it had been written
const (
	version = 1

	kindName    = 'N'
	kindChange  = 'C'
	kindDone    = 'D'
	kindRefused = 'R'

	flagDelete   = 1
	flagReplaces = 2 // the earlier changes of the key need not be written

	extension      = ".journal"
	asideExtension = ".aside"
)

// A Change is a put or a removal, as it is stored.
type Change struct {
	Key      string
	Delete   bool
	Value    []byte
	Encoding string // of Value
	At       int64  // Unix nanoseconds

	keyFields string
	number    uint64
	replaces  bool
	record    []byte // of which Value is the tail
}

// appendHead appends the payload of c, but for its value.
func (c *Change) appendHead(b []byte) []byte {
	var flags byte
	if c.Delete {
		flags |= flagDelete
	}
	if c.replaces {
		flags |= flagReplaces
	}
	b = binary.BigEndian.AppendUint64(append(b, kindChange, flags), c.number)
	b = binary.BigEndian.AppendUint64(b, uint64(c.At))
	return appendText(appendText(appendText(b, c.Key), c.keyFields), c.Encoding)
}

func appendText(b []byte, text string) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(text))), text...)
}

func cutText(b []byte) (text string, rest []byte, ok bool) {
	if len(b) < 4 || uint64(len(b)-4) < uint64(binary.BigEndian.Uint32(b)) {
		return "", nil, false
	}
	end := 4 + int(binary.BigEndian.Uint32(b))
	return string(b[4:end]), b[end:], true
}

func parseChange(whole []byte) (c Change, ok bool) {
	b := whole[record.Overhead+1:]
	if len(b) < 17 || b[0]&^(flagDelete|flagReplaces) != 0 {
		return c, false
	}
	c.record, c.Delete, c.replaces = whole, b[0]&flagDelete != 0, b[0]&flagReplaces != 0
	c.number, c.At = binary.BigEndian.Uint64(b[1:]), int64(binary.BigEndian.Uint64(b[9:]))
	c.Value = b[17:]
	for _, text := range []*string{&c.Key, &c.keyFields, &c.Encoding} {
		if *text, c.Value, ok = cutText(c.Value); !ok {
			break
		}
	}
	return c, ok
}

// start returns what a file begins with.
func start(h record.Header, cache string) []byte {
	return h.Append(h.Bytes(), []byte{kindName}, []byte(cache))
}

// contents is what a file has been found to hold.
type contents struct {
	header  record.Header
	cache   string
	waiting []Change // oldest first
	last    uint64   // the highest number in any record
	damaged []byte   // all that is no record, but for a torn end
	end     int64    // where a torn end starts, or else the size

	done    map[string]uint64
	refused map[uint64]bool
}

// readFile reads a file that its journal may be changing meanwhile.
func readFile(path string) (*contents, error) {
	f, err := record.OpenFile(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close() //nolint:errcheck // It was only read.
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.NewSectionReader(f, 0, size))
	if err != nil {
		return nil, err
	}
	return parse(data)
}

// parse fails only for a newer format. The result refers to data.
func parse(data []byte) (*contents, error) {
	c := &contents{header: record.NewHeader(record.Journal, version), done: map[string]uint64{}, refused: map[uint64]bool{}}
	if len(data) < record.HeaderSize { // which no kill leaves: a file has its start before it has its name
		c.damaged = data
		return c, nil
	}
	r, err := record.NewReader(bytes.NewReader(data), int64(len(data)), record.Journal, version)
	if errors.Is(err, record.ErrDamaged) { // the records can be read all the same, if the salt is whole
		c.damaged, c.header.Salt = slices.Clone(data[:record.HeaderSize]), binary.BigEndian.Uint64(data[8:])
		copy(data, c.header.Bytes())
		r, err = record.NewReader(bytes.NewReader(data), int64(len(data)), record.Journal, version)
	}
	if err != nil {
		return nil, err
	}

	for c.header, c.end = r.Header, r.Offset(); c.end < int64(len(data)); c.end = r.Offset() {
		_, err := r.Next()
		if err != nil {
			_ = r.Skip() // memory does not fail
		}
		passed := data[c.end:r.Offset()]
		if errors.Is(err, record.ErrTorn) && r.Offset() == int64(len(data)) {
			break
		}
		if err != nil || !c.take(passed) {
			c.damaged = append(c.damaged, passed...)
		}
	}
	c.dropEnded()
	return c, nil
}

// take reports false for a record that it does not understand.
func (c *contents) take(whole []byte) bool {
	var number uint64
	switch b := whole[record.Overhead:]; {
	case len(b) == 0:
		return false
	case b[0] == kindName:
		c.cache = string(b[1:])
	case b[0] == kindChange:
		change, ok := parseChange(whole)
		if !ok {
			return false
		}
		number, c.waiting = change.number, append(c.waiting, change)
	case b[0] == kindDone && len(b) >= 9:
		key := string(b[9:])
		number = binary.BigEndian.Uint64(b[1:])
		c.done[key] = max(c.done[key], number)
	case b[0] == kindRefused && len(b) == 9:
		number = binary.BigEndian.Uint64(b[1:])
		c.refused[number] = true
	default:
		return false
	}
	c.last = max(c.last, number)
	return true
}

func (c *contents) dropEnded() {
	c.waiting = slices.DeleteFunc(c.waiting, func(ch Change) bool { return c.refused[ch.number] })
	for _, ch := range c.waiting {
		if ch.replaces {
			c.done[ch.Key] = max(c.done[ch.Key], ch.number-1)
		}
	}
	c.waiting = slices.DeleteFunc(c.waiting, func(ch Change) bool { return ch.number <= c.done[ch.Key] })
	slices.SortStableFunc(c.waiting, func(a, b Change) int { return cmp.Compare(a.number, b.number) })
}

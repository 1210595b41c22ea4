package codec

import (
	"encoding/binary"
	"math"
)

// A scanner steps through CBOR or JSON that its library has found well formed. Neither
// library tells which fields it has met, and to decode a second time would cost as much again.
type scanner struct {
	data []byte
	at   int
	json bool
}

// A shape is the kind of an encoded item.
type shape uint8

const (
	other shape = iota
	null
	blob // a string of bytes, in CBOR
	list
	object
)

// CBOR's major types and special bytes, from RFC 8949.
const (
	cborBytes, cborText, cborArray, cborMap, cborTag = 2, 3, 4, 5, 6

	cborNull, cborUndefined, cborBreak = 0xf6, 0xf7, 0xff
)

// unknownCount is the number of members of a list or an object whose end is marked instead.
const unknownCount = -1

// peek returns the shape of the next item.
func (s *scanner) peek() shape {
	if s.json {
		switch s.nextJSON() {
		case 'n':
			return null
		case '[':
			return list
		case '{':
			return object
		}
		return other
	}
	for s.data[s.at]>>5 == cborTag {
		s.head()
	}
	switch first := s.data[s.at]; {
	case first>>5 == cborMap:
		return object
	case first>>5 == cborArray:
		return list
	case first>>5 == cborBytes:
		return blob
	case first == cborNull || first == cborUndefined:
		return null
	}
	return other
}

// open enters the list or the object that peek has found, and returns a count for more.
func (s *scanner) open() (count int) {
	if s.json {
		s.at++
		return unknownCount
	}
	return s.head()
}

// more reports whether another member follows, and leaves the list or the object if not.
func (s *scanner) more(count *int) bool {
	if *count == unknownCount {
		return !s.closes()
	}
	*count--
	return *count >= 0
}

func (s *scanner) closes() (closed bool) {
	if s.json {
		c := s.nextJSON()
		closed = c == ']' || c == '}'
	} else {
		closed = s.data[s.at] == cborBreak
	}
	if closed {
		s.at++
	}
	return closed
}

// A name is the encoded key of a field, with its first bytes ready to compare as one word.
type name struct {
	encoded    string
	word, mask uint64
}

func nameOf(encoded string) name {
	var first [8]byte
	n := copy(first[:], encoded)
	return name{encoded, binary.LittleEndian.Uint64(first[:]), math.MaxUint64 >> (64 - 8*n)}
}

// starts reports whether data starts with n.
func (n *name) starts(data []byte) bool {
	if len(data) >= 8 {
		if same := binary.LittleEndian.Uint64(data)&n.mask == n.word; !same || len(n.encoded) <= 8 {
			return same
		}
	}
	return len(data) >= len(n.encoded) && string(data[:len(n.encoded)]) == n.encoded
}

// cborSizes has the size of each item that its first byte tells, but for the nulls.
var cborSizes = func() (sizes [256]uint8) {
	for first := range sizes {
		switch major, info := first>>5, uint8(first&0x1f); {
		case first == cborNull || first == cborUndefined:
		case (major == cborBytes || major == cborText) && info < 24:
			sizes[first] = 1 + info
		case major >= cborBytes && major <= cborTag:
		case info < 24:
			sizes[first] = 1
		case info < 28:
			sizes[first] = 1 + 1<<(info-24)
		}
	}
	return sizes
}()

// skipScalar passes over the next item if that is quick, and it is not null.
func (s *scanner) skipScalar() bool {
	if s.json {
		return s.skipJSONScalar()
	}
	size := cborSizes[s.data[s.at]]
	s.at += int(size)
	return size != 0
}

// skip passes over the next item.
func (s *scanner) skip() {
	if s.json {
		s.skipJSON()
		return
	}
	for items := 1; items > 0; items-- {
		major := s.data[s.at] >> 5
		switch n := s.head(); {
		case major < cborBytes || major > cborTag:
		case major == cborTag:
			items++
		case n == unknownCount:
			for !s.closes() {
				s.skip()
			}
		case major <= cborText:
			s.at += n
		case major == cborArray:
			items += n
		default:
			items += 2 * n
		}
	}
}

// head passes over the head of a CBOR item, and returns the length that it gives.
func (s *scanner) head() int {
	info := s.data[s.at] & 0x1f
	if s.at++; info < 24 {
		return int(info)
	}
	return s.longHead(info)
}

func (s *scanner) longHead(info byte) int {
	if info == 31 {
		return unknownCount
	}
	rest := s.data[s.at:]
	switch s.at += 1 << (info - 24); info {
	case 24:
		return int(rest[0])
	case 25:
		return int(binary.BigEndian.Uint16(rest))
	case 26:
		return int(binary.BigEndian.Uint32(rest))
	}
	return int(binary.BigEndian.Uint64(rest))
}

// nextJSON passes over spaces and separators, and returns the byte after them.
func (s *scanner) nextJSON() byte {
	for ; ; s.at++ {
		if c := s.data[s.at]; c > ' ' && c != ',' && c != ':' {
			return c
		}
	}
}

func (s *scanner) skipJSON() {
	for depth := 0; ; {
		if !s.skipJSONScalar() {
			switch s.data[s.at] {
			case '[', '{':
				depth++
			case ']', '}':
				depth--
			default:
				s.at += len("null") - 1
			}
			s.at++
		}
		if depth == 0 {
			return
		}
	}
}

func (s *scanner) skipJSONScalar() bool {
	first := s.nextJSON()
	data, i := s.data, s.at+1
	switch first {
	case '[', '{', ']', '}', 'n':
		return false
	case '"':
		for ; data[i] != '"'; i++ {
			if data[i] == '\\' {
				i++
			}
		}
		i++
	default:
		for i < len(data) && data[i] > ' ' && data[i] != ',' && data[i] != ']' && data[i] != '}' {
			i++
		}
	}
	s.at = i
	return true
}

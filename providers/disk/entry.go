package disk

import (
	"encoding/binary"
	"math"

	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/spi"
)

// In a segment, an entry is:
//
//	mark   4 bytes: the live mark of that offset, or anything else once the entry is dead
//	head   a record of the key's length, the weight and the length of the rest, as varints;
//	       the checksum of the rest, if there is one; the key; and the front of the value
//	rest   the value after its front
//
// The head has a checksum of its own, so it can be read and trusted without the rest. The weight
// is stored plus one, or as zero for a measured entry.
const (
	markSize = 4

	// frontSize covers the header that the manager asks for, with tags.
	frontSize = 320

	maxHeadSize = markSize + record.Overhead + 3*binary.MaxVarintLen64 + 4 + spi.MaxKeyBytes + frontSize

	maxEntryBytes = 256 << 20
)

// A head is all of an entry but the rest of its value. Its slices point into what it was parsed from.
type head struct {
	mark       uint32
	key, front []byte
	restSize   int
	restSum    uint32
	cost
}

// cost is what an entry takes of the limit and of the disk.
type cost struct {
	weight int64
	size   uint32 // in the segment

	// measured says that the limit is in bytes, and the weight is the length of the key and the
	// value. It is not when a weigher has given another.
	measured bool
}

// A draft is an entry on its way into a segment.
type draft struct {
	key         string
	front, rest []byte
	fields      [3*binary.MaxVarintLen64 + 4]byte // those of the head before the key
	fieldsSize  int
	cost
}

func newDraft(key string, item spi.Item, unit spi.Unit) draft {
	n := min(len(item.Value), frontSize)
	d := draft{key: key, front: item.Value[:n], rest: item.Value[n:]}
	d.weight, d.measured = item.Weight, unit == spi.UnitBytes && item.Weight == int64(len(key)+len(item.Value))

	weight := uint64(item.Weight) + 1
	if d.measured {
		weight = 0
	}
	b := binary.AppendUvarint(d.fields[:0], uint64(len(key)))
	b = binary.AppendUvarint(b, weight)
	b = binary.AppendUvarint(b, uint64(len(d.rest)))
	if len(d.rest) > 0 {
		b = binary.BigEndian.AppendUint32(b, record.Checksum(d.rest))
	}
	d.fieldsSize = len(b)
	d.size = uint32(markSize + record.Overhead + len(b) + len(key) + len(item.Value))
	return d
}

// appendHead appends the entry up to the rest of its value, sealed for an offset of a segment.
func (d *draft) appendHead(b []byte, h record.Header, offset uint32) []byte {
	start := len(b)
	b = append(b, make([]byte, markSize+record.Overhead)...)
	b = append(append(append(b, d.fields[:d.fieldsSize]...), d.key...), d.front...)
	seal(b[start:], h, offset)
	return b
}

// seal makes an entry, up to the rest of its value, a live one at an offset of the segment with that header.
func seal(entry []byte, h record.Header, offset uint32) {
	binary.BigEndian.PutUint32(entry, liveMark(h, offset))
	h.Seal(entry[markSize:])
}

// liveMark comes from the salt and the offset, so that damage does not write it by chance, even by
// copying another. It has no byte in common with the zeros of a dead entry.
func liveMark(h record.Header, offset uint32) uint32 {
	return uint32(h.Salt^scramble(offset)) | 0x01010101
}

// parseHead reads the entry that b starts with. It fails with [record.ErrDamaged], or with
// [record.ErrTorn] if b ends before the head does.
func parseHead(b []byte, h record.Header) (e head, _ error) {
	if len(b) < markSize {
		return e, record.ErrTorn
	}
	payload, after, err := h.Cut(b[markSize:])
	if err != nil {
		return e, err
	}
	var fields [3]uint64
	for i := range fields {
		field, n := binary.Uvarint(payload)
		if n <= 0 {
			return e, record.ErrDamaged
		}
		fields[i], payload = field, payload[n:]
	}
	keySize, weight, restSize := fields[0], fields[1], fields[2]
	if restSize > 0 {
		if len(payload) < 4 {
			return e, record.ErrDamaged
		}
		e.restSum, payload = binary.BigEndian.Uint32(payload), payload[4:]
	}
	if keySize >= uint64(len(payload)) || restSize > maxEntryBytes || weight > math.MaxInt64+1 {
		return e, record.ErrDamaged
	}

	e.mark = binary.BigEndian.Uint32(b)
	e.key, e.front, e.restSize = payload[:keySize], payload[keySize:], int(restSize)
	e.cost = cost{weight: int64(weight - 1), size: uint32(len(b) - len(after) + e.restSize), measured: weight == 0}
	if e.measured {
		e.weight = int64(len(e.key) + e.valueSize())
	}
	return e, nil
}

func (e *head) valueSize() int { return len(e.front) + e.restSize }

// parseEntry checks a whole entry, and returns the parts of it that are its key and its value.
func parseEntry(b []byte, h record.Header) (key, value []byte, _ error) {
	e, err := parseHead(b, h)
	if err != nil || int(e.size) != len(b) || record.Checksum(b[len(b)-e.restSize:]) != e.restSum {
		return nil, nil, record.ErrDamaged
	}
	return e.key, b[len(b)-e.valueSize():], nil
}

package store

import (
	"encoding/binary"

	"github.com/larder-cache/larder/internal/tags"
)

// An envelope is a value as a byte store holds it. This is a stored format:
// numbers are big-endian, and times are Unix nanoseconds, with the largest
// int64 for "never".
//
//	offset  size
//	0       1     format version, 1
//	1       1     flags: 1 if the bounds are there, 2 if the weight is,
//	              4 if the deadline is renewable, 8 if the cache has tags
//	2       4     stamp, which tells a value from the one that it replaced; see newStamp
//	6       8     time of the write
//	14      8     deadline
//	22      8     the weigher's answer, if flagged
//	...     24    bounds, if flagged: from creation, from the write, from the policy
//	...           tags, if flagged: 4 bytes for the length of a [tags.Set], that, and a token
//	              for each tag, which is zero but in a shared store
//	...           the encoded value
const (
	envelopeVersion = 1
	flagBounds      = 1
	flagWeight      = 2
	flagRenewable   = 4
	flagTags        = 8

	offsetStamp    = 2
	offsetWritten  = 6
	offsetDeadline = 14
	headerSize     = 22
	weightSize     = 8
	boundsSize     = 24
	setLengthSize  = 4

	longestHeader = headerSize + weightSize + boundsSize // but for tags
)

// appendHeader appends everything of r's envelope but the value.
func appendHeader(dst []byte, r *Record) []byte {
	var flags byte
	if r.Bounded() {
		flags |= flagBounds
	}
	if r.Weighed {
		flags |= flagWeight
	}
	if r.Renewable {
		flags |= flagRenewable
	}
	if r.tagged {
		flags |= flagTags
	}
	dst = append(dst, envelopeVersion, flags)
	dst = binary.BigEndian.AppendUint32(dst, r.ID.stamp)
	dst = appendNumbers(dst, r.Written, r.Deadline)
	if r.Weighed {
		dst = appendNumbers(dst, r.Weight)
	}
	if b := r.Bounds; r.Bounded() {
		dst = appendNumbers(dst, b.Create, b.Write, b.Policy)
	}
	if r.tagged {
		dst = append(binary.BigEndian.AppendUint32(dst, uint32(len(r.Tags))), r.Tags...)
		dst = append(dst, r.tokens()...)
	}
	return dst
}

// tokens returns the part of the envelope that has them, or zeros if there is no envelope yet.
func (r *Record) tokens() []byte {
	size := r.Tags.Len() * tags.TokenSize
	if r.envelope == nil || size == 0 {
		return make([]byte, size)
	}
	return r.header()[len(r.header())-size:]
}

func appendNumbers(dst []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		dst = binary.BigEndian.AppendUint64(dst, uint64(n))
	}
	return dst
}

// header returns what comes before the value in the envelope of a present record.
func (r *Record) header() []byte { return r.envelope[:len(r.envelope)-len(r.Data)] }

// parse fills an empty record from an envelope, which it goes on referring to.
func (r *Record) parse(envelope []byte) {
	if envelope == nil {
		return
	}
	if !r.parseFields(envelope) {
		*r = Record{Blank: len(envelope) == 0, Damaged: len(envelope) > 0}
	}
	r.envelope = envelope
}

func (r *Record) parseFields(envelope []byte) bool {
	if len(envelope) < headerSize || envelope[0] != envelopeVersion || envelope[1]&^(flagBounds|flagWeight|flagRenewable|flagTags) != 0 {
		return false
	}
	r.Present, r.private, r.Renewable = true, true, envelope[1]&flagRenewable != 0
	r.ID.stamp = binary.BigEndian.Uint32(envelope[offsetStamp:])
	r.Written, r.Deadline = numberAt(envelope, offsetWritten), numberAt(envelope, offsetDeadline)
	r.Data = envelope[headerSize:]

	if r.Weighed = envelope[1]&flagWeight != 0; r.Weighed {
		if len(r.Data) < weightSize {
			return false
		}
		r.Weight, r.Data = numberAt(r.Data, 0), r.Data[weightSize:]
	}
	if envelope[1]&flagBounds != 0 {
		if len(r.Data) < boundsSize {
			return false
		}
		r.Bounds = Bounds{Create: numberAt(r.Data, 0), Write: numberAt(r.Data, 8), Policy: numberAt(r.Data, 16)}
		r.Data = r.Data[boundsSize:]
	}
	if r.tagged = envelope[1]&flagTags != 0; r.tagged && !r.parseTags() {
		return false
	}
	return min(r.Written, r.Deadline, r.Weight, r.Bounds.Earliest()) >= 0
}

func (r *Record) parseTags() (ok bool) {
	if len(r.Data) < setLengthSize {
		return false
	}
	size, rest := binary.BigEndian.Uint32(r.Data), r.Data[setLengthSize:]
	if uint64(len(rest)) < uint64(size) {
		return false
	}
	r.Tags, ok = tags.ParseSet(rest[:size])
	end := int(size) + r.Tags.Len()*tags.TokenSize
	if !ok || len(rest) < end {
		return false
	}
	r.Data = rest[end:]
	return true
}

// plainDeadline returns the deadline of a sound envelope that has no flags.
func plainDeadline(envelope []byte) (deadline int64, ok bool) {
	if len(envelope) < headerSize || envelope[0] != envelopeVersion || envelope[1] != 0 {
		return 0, false
	}
	deadline = numberAt(envelope, offsetDeadline)
	return deadline, deadline|numberAt(envelope, offsetWritten) >= 0
}

func numberAt(b []byte, offset int) int64 {
	return int64(binary.BigEndian.Uint64(b[offset:]))
}

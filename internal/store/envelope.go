package store

import "encoding/binary"

// An envelope is a value as a byte store holds it. This is a stored format:
// numbers are big-endian, and times are Unix nanoseconds, with the largest
// int64 for "never".
//
//	offset  size
//	0       1     format version, 1
//	1       1     flags: 1 if the bounds are there
//	2       4     stamp, which tells a value from the one that it replaced
//	6       8     time of the write
//	14      8     deadline
//	22      24    bounds, if flagged: from creation, from the write, from the policy
//	...           the encoded value
const (
	envelopeVersion = 1
	flagBounds      = 1

	offsetStamp    = 2
	offsetWritten  = 6
	offsetDeadline = 14
	headerSize     = 22
	boundsSize     = 24
)

// appendHeader appends everything of r's envelope but the value.
func appendHeader(dst []byte, r *Record) []byte {
	var flags byte
	if r.Bounds != nil {
		flags = flagBounds
	}
	dst = append(dst, envelopeVersion, flags)
	dst = binary.BigEndian.AppendUint32(dst, r.ID.stamp)
	dst = appendTimes(dst, r.Written, r.Deadline)
	if b := r.Bounds; b != nil {
		dst = appendTimes(dst, b.Create, b.Write, b.Policy)
	}
	return dst
}

func appendTimes(dst []byte, times ...int64) []byte {
	for _, t := range times {
		dst = binary.BigEndian.AppendUint64(dst, uint64(t))
	}
	return dst
}

// parse fills an empty record from an envelope, which it goes on referring to.
func (r *Record) parse(envelope []byte) {
	if envelope == nil {
		return
	}
	r.envelope = envelope
	if len(envelope) < headerSize || envelope[0] != envelopeVersion || envelope[1]&^flagBounds != 0 {
		r.Damaged = true
		return
	}
	written, deadline := timeAt(envelope, offsetWritten), timeAt(envelope, offsetDeadline)
	data, signs := envelope[headerSize:], written|deadline

	var bounds *Bounds
	if envelope[1]&flagBounds != 0 {
		if len(data) < boundsSize {
			r.Damaged = true
			return
		}
		bounds = &Bounds{Create: timeAt(data, 0), Write: timeAt(data, 8), Policy: timeAt(data, 16)}
		data, signs = data[boundsSize:], signs|bounds.Earliest()
	}
	if signs < 0 {
		r.Damaged = true
		return
	}
	r.Present, r.private = true, true
	r.Data, r.Written, r.Deadline, r.Bounds = data, written, deadline, bounds
	r.ID.stamp = binary.BigEndian.Uint32(envelope[offsetStamp:])
}

// plainDeadline returns the deadline of a sound envelope that has no bounds.
func plainDeadline(envelope []byte) (deadline int64, ok bool) {
	if len(envelope) < headerSize || envelope[0] != envelopeVersion || envelope[1] != 0 {
		return 0, false
	}
	deadline = timeAt(envelope, offsetDeadline)
	return deadline, deadline|timeAt(envelope, offsetWritten) >= 0
}

func timeAt(b []byte, offset int) int64 {
	return int64(binary.BigEndian.Uint64(b[offset:]))
}

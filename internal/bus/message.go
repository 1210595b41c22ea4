package bus

import (
	"encoding/binary"
	"time"
)

// A message is exchanged by processes of different releases. Numbers are big-endian.
//
//	offset  size
//	0       1     format version, 1
//	1       1     1 if it is the sender's last, and otherwise 0
//	2       8     the sender, at random
//	10      8     how many messages with changes it has sent before
//	18      8     the time, in nanoseconds since it joined
//	26      8     the time at which the last of those messages was made
//	34            changes, each a kind, 4 bytes for a length, and that many bytes
type message struct {
	goodbye        bool
	sender, number uint64
	sent, changed  time.Duration
	changes        []change
}

const (
	version    = 1
	headerSize = 34
	changeSize = 5 // without its text

	// fullMessage is the size that only a message with a single change exceeds.
	fullMessage = 5000
)

// A change is what has been outdated.
type change struct {
	kind byte
	text string
}

// The kinds of change. A receiver takes one that it does not know for everything.
const (
	aKey       = 'k' // encoded
	aTag       = 't'
	everything = '*'
)

func (m *message) encode() []byte {
	b := []byte{version, 0}
	if m.goodbye {
		b[1] = 1
	}
	for _, n := range []uint64{m.sender, m.number, uint64(m.sent), uint64(m.changed)} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	for _, c := range m.changes {
		b = append(binary.BigEndian.AppendUint32(append(b, c.kind), uint32(len(c.text))), c.text...)
	}
	return b
}

// decode reports false if b is no message of this format. The message shares no memory with b.
func decode(b []byte) (m message, ok bool) {
	if len(b) < headerSize || b[0] != version {
		return m, false
	}
	at := func(offset int) uint64 { return binary.BigEndian.Uint64(b[offset:]) }
	m = message{goodbye: b[1] == 1, sender: at(2), number: at(10), sent: time.Duration(at(18)), changed: time.Duration(at(26))}
	for b = b[headerSize:]; len(b) > 0; {
		if len(b) < changeSize || uint64(len(b)-changeSize) < uint64(binary.BigEndian.Uint32(b[1:])) {
			return m, false
		}
		end := changeSize + int(binary.BigEndian.Uint32(b[1:]))
		m.changes, b = append(m.changes, change{b[0], string(b[changeSize:end])}), b[end:]
	}
	return m, 0 <= m.changed && m.changed <= m.sent
}

// fit returns how many of the changes go into the next message.
func fit(changes []change) int {
	size := headerSize
	for i, c := range changes {
		if size += changeSize + len(c.text); size > fullMessage && i > 0 {
			return i
		}
	}
	return len(changes)
}

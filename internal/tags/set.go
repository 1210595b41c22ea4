package tags

import (
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"iter"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/recent"
)

// The limits of one tag, and of the tags of one entry.
const (
	MaxBytes    = 4096
	MaxPerEntry = 1024
)

// A Set is the tags of an entry, in order, each after two big-endian bytes for its length.
// That is a stored format. The empty Set has no tags.
type Set string

const lengthSize = 2

// Distinct returns the tags in order and without repeats, or fails if one is too long.
func Distinct(names []string) ([]string, error) {
	for _, name := range names {
		if len(name) > MaxBytes {
			return nil, fmt.Errorf("the tag that starts %.40q has %d bytes, and the most is %d", name, len(name), MaxBytes)
		}
	}
	names = slices.Clone(names)
	slices.Sort(names)
	return slices.Compact(names), nil
}

// NewSet fails if the tags are past a limit. The set shares no memory with them.
func NewSet(names []string) (Set, error) {
	names, err := Distinct(names)
	if err != nil {
		return "", err
	}
	if len(names) > MaxPerEntry {
		return "", fmt.Errorf("the entry has %d tags, and the most is %d", len(names), MaxPerEntry)
	}
	size := 0
	for _, name := range names {
		size += lengthSize + len(name)
	}
	var b strings.Builder
	b.Grow(size)
	for _, name := range names {
		b.WriteByte(byte(len(name) >> 8))
		b.WriteByte(byte(len(name)))
		b.WriteString(name)
	}
	return Set(b.String()), nil
}

// ParseSet reports false if stored is no set.
func ParseSet(stored []byte) (Set, bool) {
	for rest := stored; len(rest) > 0; {
		if len(rest) < lengthSize {
			return "", false
		}
		end := lengthSize + int(binary.BigEndian.Uint16(rest))
		if len(rest) < end {
			return "", false
		}
		rest = rest[end:]
	}
	return Set(stored), true
}

// All yields the tags, each with its position.
func (s Set) All() iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		for i, s := 0, s; len(s) > 0; i++ {
			end := lengthSize + int(s[0])<<8 + int(s[1])
			if !yield(i, string(s[lengthSize:end])) {
				return
			}
			s = s[end:]
		}
	}
}

// Len returns the number of tags.
func (s Set) Len() (n int) {
	for range s.All() {
		n++
	}
	return n
}

// Names returns the tags, or nil.
func (s Set) Names() (names []string) {
	for _, name := range s.All() {
		names = append(names, name)
	}
	return names
}

var seed = maphash.MakeSeed()

// Hash identifies a tag within this process.
func Hash(name string) uint64 { return maphash.String(seed, name) }

// A Log has the tags that were invalidated lately. A nil one is empty.
type Log struct {
	hashes recent.Log
}

// NewLog returns a log that is sure to remember that many tags.
func NewLog(keep int) *Log { return &Log{recent.Log{Keep: keep}} }

// Now returns the place after every invalidation so far.
func (l *Log) Now() recent.Mark {
	if l == nil {
		return 0
	}
	return l.hashes.Now()
}

// Note logs an invalidation.
func (l *Log) Note(names []string) {
	for _, name := range names {
		l.hashes.Note(Hash(name))
	}
}

// Since reports whether a tag of s may have been invalidated after m.
func (l *Log) Since(m recent.Mark, s Set) bool {
	if m >= l.Now() {
		return false
	}
	for _, name := range s.All() {
		if l.hashes.Since(m, Hash(name)) {
			return true
		}
	}
	return false
}

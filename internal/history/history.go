// Package history remembers a few bits about keys that have left a cache.
//
// It plays the part of the ghost lists of 2Q and ARC, in under three bytes a
// key. The price is that it forgets in only roughly the order it was told, and
// mistakes about one unknown key in 170 for one that it knows.
package history

import "github.com/larder-cache/larder/internal/unsafex"

// NoteBits is the size of what is remembered about a key.
const NoteBits = 12

// A word holds three cells, the newest lowest. A cell is a nonzero fingerprint
// above a note, or zero.
const (
	printBits = 9
	cellBits  = printBits + NoteBits
	perWord   = 3

	noteMask  = 1<<NoteBits - 1
	printMask = 1<<printBits - 1
	wordMask  = 1<<(perWord*cellBits) - 1

	indexBits = 15
)

// A Table maps keys to notes. Only the low 24 bits of a key count, and they
// must be well mixed. The zero value has no room and remembers nothing. A table
// is not safe for concurrent use.
type Table struct {
	words []uint64
}

// New returns a table that remembers about the last n keys.
func New(n int) Table {
	return Table{make([]uint64, n/perWord+1)}
}

// Cap returns how many keys the table has room for.
func (t Table) Cap() int { return len(t.words) * perWord }

func (t Table) locate(key uint32) (word *uint64, fingerprint uint64) {
	index := uint64(key>>printBits) & (1<<indexBits - 1)
	return &t.words[index*uint64(len(t.words))>>indexBits], uint64(max(key&printMask, 1))
}

// Put remembers a key that is not in the table, at the cost of an old one.
func (t Table) Put(key uint32, note uint16) {
	if len(t.words) == 0 {
		return
	}
	word, fingerprint := t.locate(key)
	*word = (*word<<cellBits | fingerprint<<NoteBits | uint64(note&noteMask)) & wordMask
}

// Take returns the note of a key, and forgets it.
func (t Table) Take(key uint32) (note uint16, ok bool) {
	if len(t.words) == 0 {
		return 0, false
	}
	word, fingerprint := t.locate(key)
	for shift := 0; shift < perWord*cellBits; shift += cellBits {
		if cell := *word >> shift; cell>>NoteBits&printMask == fingerprint {
			*word = *word&(1<<shift-1) | cell>>cellBits<<shift
			return uint16(cell & noteMask), true
		}
	}
	return 0, false
}

// Expect says that key is about to be put or taken.
func (t Table) Expect(key uint32) {
	if len(t.words) > 0 {
		word, _ := t.locate(key)
		unsafex.Prefetch(word)
	}
}

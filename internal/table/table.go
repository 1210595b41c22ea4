// Package table is a hash table of entries that is read without a lock.
//
// A table has a fixed size. Its buckets are one cache line each: seven
// pointers, a byte of each one's hash, and a count of the entries that found
// the bucket full and went on to the next. The count, an idea from Folly's F14,
// ends a search without the need for tombstones.
//
// [Table.Get], [Table.Find] and [Slot.Replace] may be called at any time. All
// other methods are for one goroutine at a time: the writer.
package table

import (
	"iter"
	"math/bits"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/spi"
)

// FragmentBits is how many low bits of a hash decide its place in a table.
const FragmentBits = 24

const (
	width = 7 // slots in a bucket

	lowBits  = 0x0001010101010101 // of each tag
	highBits = 0x0080808080808080

	passedShift = 8 * width
	passedMax   = 0xff // a count that gets here stays here
)

type bucket struct {
	meta  atomic.Uint64 // a tag for each slot, zero if it is free; then the count
	slots [width]atomic.Pointer[spi.Entry]
}

// A Table maps hashes to entries. It does not count them: the writer keeps
// their number within [Table.Cap].
type Table struct {
	buckets []bucket
	heirs   atomic.Pointer[heirs]
	_       [32]byte // readers do not share this line with anything that changes
}

// heirs are the tables that take over from one that is being emptied.
type heirs struct {
	low, high *Table
	bit       uint64
}

func (h *heirs) of(hash uint64) *Table {
	if hash&h.bit != 0 {
		return h.high
	}
	return h.low
}

// New returns a table with room for at least n entries.
func New(n int) *Table {
	// Growing a slice yields all of the memory that the allocator rounds up to.
	buckets := append([]bucket(nil), make([]bucket, n*2/11+1)...)
	return &Table{buckets: buckets[:cap(buckets)]}
}

// Cap returns how many entries fit before searches get long.
func (t *Table) Cap() int { return len(t.buckets) * 11 / 2 }

// Slots returns a bound on [Slot.Index].
func (t *Table) Slots() int { return len(t.buckets) * width }

func tagOf(hash uint64) uint64 { return max(hash&0xff, 1) }

func (t *Table) home(hash uint64) int {
	return int(uint64(uint16(hash>>8)) * uint64(len(t.buckets)) >> 16)
}

func (t *Table) next(i int) int {
	if i++; i < len(t.buckets) {
		return i
	}
	return 0
}

// matches sets the high bit of each byte of meta that equals tag. Only the
// lowest is certain: bytes above it can be set falsely.
func matches(meta, tag uint64) uint64 {
	x := meta ^ tag*lowBits
	return (x - lowBits) &^ x & highBits
}

func first(matches uint64) int { return bits.TrailingZeros64(matches) >> 3 }

// Get returns the entry with that hash, or nil. If the table's entries have
// moved, it follows them.
func (t *Table) Get(hash uint64) *spi.Entry {
	tag := tagOf(hash)
	for {
		i := t.home(hash)
		for range t.buckets {
			b := &t.buckets[i]
			meta := b.meta.Load()
			for m := matches(meta, tag); m != 0; m &= m - 1 {
				if e := b.slots[first(m)].Load(); e != nil && e.Hash == hash {
					return e
				}
			}
			if meta>>passedShift == 0 {
				break
			}
			i = t.next(i)
		}
		h := t.heirs.Load()
		if h == nil {
			return nil
		}
		t = h.of(hash)
	}
}

// A Slot is the place of an entry.
type Slot struct {
	pointer      *atomic.Pointer[spi.Entry]
	bucket, lane int
}

// Index tells the slots of a table apart.
func (s Slot) Index() int { return s.bucket*width + s.lane }

// Replace puts e, which has the same hash, in the place of old. It fails if old
// has been replaced, removed or moved.
func (s Slot) Replace(old, e *spi.Entry) bool { return s.pointer.CompareAndSwap(old, e) }

// Find returns the entry with that hash and its slot, or nil. It does not
// follow entries that have moved, so only the writer can trust a nil.
func (t *Table) Find(hash uint64) (*spi.Entry, Slot) {
	tag, i := tagOf(hash), t.home(hash)
	for range t.buckets {
		b := &t.buckets[i]
		meta := b.meta.Load()
		for m := matches(meta, tag); m != 0; m &= m - 1 {
			p := &b.slots[first(m)]
			if e := p.Load(); e != nil && e.Hash == hash {
				return e, Slot{p, i, first(m)}
			}
		}
		if meta>>passedShift == 0 {
			break
		}
		i = t.next(i)
	}
	return nil, Slot{}
}

// Search returns an entry that accept agrees to and whose hash has the same low
// [FragmentBits] as fragment, or nil.
func (t *Table) Search(fragment uint64, accept func(*spi.Entry, Slot) bool) (*spi.Entry, Slot) {
	tag, i := tagOf(fragment), t.home(fragment)
	for range t.buckets {
		b := &t.buckets[i]
		meta := b.meta.Load()
		for m := matches(meta, tag); m != 0; m &= m - 1 {
			s := Slot{&b.slots[first(m)], i, first(m)}
			if e := s.pointer.Load(); e != nil && (e.Hash^fragment)<<(64-FragmentBits) == 0 && accept(e, s) {
				return e, s
			}
		}
		if meta>>passedShift == 0 {
			break
		}
		i = t.next(i)
	}
	return nil, Slot{}
}

// Insert adds an entry whose hash is not in the table.
func (t *Table) Insert(e *spi.Entry) Slot {
	for i := t.home(e.Hash); ; i = t.next(i) {
		b := &t.buckets[i]
		meta := b.meta.Load()
		if free := matches(meta, 0); free != 0 {
			// The tag goes first, so that storing the pointer shows the entry
			// to every reader at once.
			lane := first(free)
			b.meta.Store(meta | tagOf(e.Hash)<<(8*lane))
			b.slots[lane].Store(e)
			return Slot{&b.slots[lane], i, lane}
		}
		if meta>>passedShift != passedMax {
			b.meta.Store(meta + 1<<passedShift)
		}
	}
}

// Remove empties a slot and returns its entry, which may have replaced the one
// that was found there.
func (t *Table) Remove(s Slot) *spi.Entry {
	e := s.pointer.Swap(nil)
	b := &t.buckets[s.bucket]
	b.meta.Store(b.meta.Load() &^ (0xff << (8 * s.lane)))
	for i := t.home(e.Hash); i != s.bucket; i = t.next(i) {
		b := &t.buckets[i]
		if meta := b.meta.Load(); meta>>passedShift != passedMax {
			b.meta.Store(meta - 1<<passedShift)
		}
	}
	return e
}

// All yields each entry and its slot. The loop may remove that entry.
func (t *Table) All() iter.Seq2[*spi.Entry, Slot] {
	return func(yield func(*spi.Entry, Slot) bool) {
		for i := range t.buckets {
			for lane := range width {
				p := &t.buckets[i].slots[lane]
				if e := p.Load(); e != nil && !yield(e, Slot{p, i, lane}) {
					return
				}
			}
		}
	}
}

// Move empties t for good: entries whose hash has that bit go to high, and the
// others to low. Get finds every entry throughout. Until Move returns, nobody
// may call Find on low or high.
func (t *Table) Move(low, high *Table, bit uint64) {
	h := &heirs{low, high, bit}
	t.heirs.Store(h)
	for e, from := range t.All() {
		to := h.of(e.Hash).Insert(e)
		for !from.Replace(e, nil) {
			e = from.pointer.Load()
			to.pointer.Store(e)
		}
	}
}

// Expect says that the bucket of a hash, or of its fragment, is about to change.
func (t *Table) Expect(hash uint64) { unsafex.Prefetch(&t.buckets[t.home(hash)]) }

package disk

import (
	"iter"
	"math/rand/v2"
	"sync/atomic"
)

// An index finds the live entries by the hashes of their keys. It holds no key and no pointer, so
// a hash can have several slots, and the keys in the segments tell them apart. It is split so that
// no one growth takes long.
type index struct {
	tables [1 << tableBits]table
	len    int
}

const tableBits = 6

// A hash has the number of a table, and then the 32 bits that a slot holds.
type hash uint64

const hashBits = tableBits + 32

// A table is open-addressed, with linear probing. It always has an empty slot, if it has any.
type table struct {
	slots []slot
	len   int
}

type slot struct {
	hash         uint32
	offset, size uint32 // the size is zero in an empty slot

	// state has the segment's number, and then the credit. Readers raise the credit while they
	// share the store's lock, so it is read and written atomically.
	state uint32
}

// A credit is how many more times eviction passes an entry by.
type credit uint32

const (
	maxCredit credit = 3
	pinned    credit = 7 // for an entry of weight zero

	creditBits = 3
	creditMask = 1<<creditBits - 1
)

// number returns what stands for a segment in a slot.
func number(id uint64) uint32 { return uint32(id) << creditBits >> creditBits }

func (sl *slot) segment() uint32 { return atomic.LoadUint32(&sl.state) >> creditBits }
func (sl *slot) credit() credit  { return credit(atomic.LoadUint32(&sl.state) & creditMask) }

// earn records a read. Of two at once, one may go uncounted.
func (sl *slot) earn() {
	if state := atomic.LoadUint32(&sl.state); credit(state&creditMask) < maxCredit {
		atomic.CompareAndSwapUint32(&sl.state, state, state+1)
	}
}

// spend takes one from a credit that is neither zero nor pinned.
func (sl *slot) spend() { atomic.AddUint32(&sl.state, ^uint32(0)) }

func (sl *slot) set(at location, c credit) {
	sl.offset, sl.size, sl.state = at.offset, at.size, number(at.seg.id)<<creditBits|uint32(c)
}

func (t *table) start(h uint32) int { return int(uint64(h) * uint64(len(t.slots)) >> 32) }

func (t *table) next(i int) int {
	if i++; i == len(t.slots) {
		return 0
	}
	return i
}

// matches yields the slots of a hash.
func (x *index) matches(h hash) iter.Seq[*slot] {
	return func(yield func(*slot) bool) {
		t := &x.tables[h>>32]
		for i := t.start(uint32(h)); t.len > 0 && t.slots[i].size != 0; i = t.next(i) {
			if t.slots[i].hash == uint32(h) && !yield(&t.slots[i]) {
				return
			}
		}
	}
}

// first returns the first slot of a hash, or nil.
func (x *index) first(h hash) *slot {
	for sl := range x.matches(h) {
		return sl
	}
	return nil
}

// find returns the slot of the entry at a location, or nil if that entry is dead.
func (x *index) find(h hash, at location) *slot {
	for sl := range x.matches(h) {
		if sl.offset == at.offset && sl.segment() == number(at.seg.id) {
			return sl
		}
	}
	return nil
}

func (x *index) add(h hash, at location, c credit) {
	t := &x.tables[h>>32]
	if 6*(t.len+1) > 5*len(t.slots) {
		t.resize()
	}
	sl := slot{hash: uint32(h)}
	sl.set(at, c)
	t.insert(sl)
	t.len++
	x.len++
}

func (t *table) insert(sl slot) {
	i := t.start(sl.hash)
	for t.slots[i].size != 0 {
		i = t.next(i)
	}
	t.slots[i] = sl
}

// resize leaves the table two thirds full. It grows again at five sixths, and shrinks at a third.
func (t *table) resize() {
	old := t.slots
	t.slots = make([]slot, t.len+t.len/2+4)
	for _, sl := range old {
		if sl.size != 0 {
			t.insert(sl)
		}
	}
}

// remove empties a slot of the hash, and moves later ones back so that no search stops short of
// them. This is Knuth's algorithm R, in section 6.4 of The Art of Computer Programming.
func (x *index) remove(h hash, sl *slot) {
	t := &x.tables[h>>32]
	gap := t.start(uint32(h))
	for &t.slots[gap] != sl {
		gap = t.next(gap)
	}
	distance := func(from, to int) int { return (to - from + len(t.slots)) % len(t.slots) }
	for i := t.next(gap); t.slots[i].size != 0; i = t.next(i) {
		if distance(t.start(t.slots[i].hash), i) >= distance(gap, i) {
			t.slots[gap], gap = t.slots[i], i
		}
	}
	t.slots[gap] = slot{}
	t.len--
	x.len--
	if 3*t.len+16 < len(t.slots) {
		t.resize()
	}
}

// inTable yields the slots in use of one table, from a random one on.
func (x *index) inTable(n int) iter.Seq2[hash, *slot] {
	return func(yield func(hash, *slot) bool) {
		t := &x.tables[n]
		i := t.start(rand.Uint32())
		for range t.slots {
			if sl := &t.slots[i]; sl.size != 0 && !yield(hash(n)<<32|hash(sl.hash), sl) {
				return
			}
			i = t.next(i)
		}
	}
}

// all yields the slots in use, from a random one on.
func (x *index) all() iter.Seq2[hash, *slot] {
	return func(yield func(hash, *slot) bool) {
		first := rand.N(len(x.tables))
		for n := range x.tables {
			for h, sl := range x.inTable((first + n) % len(x.tables)) {
				if !yield(h, sl) {
					return
				}
			}
		}
	}
}

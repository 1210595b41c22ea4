package bigcache

import "math/bits"

// A record is what a segment knows of one write. It holds no pointer.
type record struct {
	hash   uint64
	stamp  uint64 // orders the writes of all segments
	weight uint64
	check  uint32
	size   uint32 // its footprint; zero once it is overwritten or removed
}

func (r *record) live() bool { return r.size != 0 }

// An index is the log of a segment's writes, with a hash table over it. Like
// the segment's instance it only grows, until both are compacted.
type index struct {
	records []record
	slots   []uint32 // open addressing: 1 + the position of a hash's last record
	head    int      // no record before it can be evicted

	written, live int64 // the footprints of all records, and of the live ones
}

// find returns the live record of a hash, or nil. Like every pointer into the
// log, it is valid until the next add or compact.
func (x *index) find(hash uint64) *record {
	if len(x.slots) == 0 {
		return nil
	}
	if at := *x.slot(hash); at != 0 && x.records[at-1].live() {
		return &x.records[at-1]
	}
	return nil
}

func (x *index) slot(hash uint64) *uint32 {
	mask := uint64(len(x.slots) - 1)
	for i := hash & mask; ; i = (i + 1) & mask {
		if at := x.slots[i]; at == 0 || x.records[at-1].hash == hash {
			return &x.slots[i]
		}
	}
}

// add appends a record whose hash has no live one.
func (x *index) add(r record) {
	if len(x.records) >= len(x.slots)/4*3 {
		x.rehash(2 * len(x.records))
	}
	x.records = append(x.records, r)
	*x.slot(r.hash) = uint32(len(x.records))
	x.written += int64(r.size)
	x.live += int64(r.size)
}

func (x *index) kill(r *record) {
	x.live -= int64(r.size)
	r.size = 0
}

// oldest returns the first live record that has a weight, or nil.
func (x *index) oldest() *record {
	for ; x.head < len(x.records); x.head++ {
		if r := &x.records[x.head]; r.live() && r.weight != 0 {
			return r
		}
	}
	return nil
}

// compact forgets the dead records.
func (x *index) compact() {
	n := 0
	for _, r := range x.records {
		if r.live() {
			x.records[n] = r
			n++
		}
	}
	x.records = x.records[:n]
	if cap(x.records) > 3*n {
		x.records = append(make([]record, 0, n+n/2), x.records...)
	}
	x.head, x.written = 0, x.live
	x.rehash(2 * n)
}

// rehash builds a table of more than n slots.
func (x *index) rehash(n int) {
	x.slots = make([]uint32, max(8, 1<<bits.Len(uint(n))))
	for i := range x.records {
		if r := &x.records[i]; r.live() {
			*x.slot(r.hash) = uint32(i + 1)
		}
	}
}

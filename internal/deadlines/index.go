// Package deadlines keeps the deadlines of a byte store's entries, and finds
// those that have passed, with no Go pointer per entry.
package deadlines

import (
	"slices"

	"github.com/larder-cache/larder/internal/wheel"
)

// An Index maps the hash of a key to the key, its deadline, and a stamp that is
// the caller's to use. Times are non-negative Unix nanoseconds. The zero value
// is empty and ready. It is not safe for concurrent use.
type Index struct {
	records records  // no gaps: the last one fills the place of one that goes
	table   []uint32 // see table.go
	keys    arena
	wheel   wheel.Wheel[uint32] // of indexes into records
}

type record struct {
	hash     uint64
	deadline int64
	key      int // offset in the arena
	stamp    uint32
	pos      wheel.Pos
}

// records implements [wheel.Items].
type records []record

func (r *records) Deadline(i uint32) int64     { return (*r)[i].deadline }
func (r *records) Moved(i uint32, p wheel.Pos) { (*r)[i].pos = p }

// Len returns the number of entries, the overdue ones included.
func (x *Index) Len() int { return len(x.records) }

// Reset forgets every entry, and frees all memory.
func (x *Index) Reset() { *x = Index{} }

// Get returns what was last put under hash.
func (x *Index) Get(hash uint64) (stamp uint32, deadline int64, ok bool) {
	cell, ok := x.find(hash)
	if !ok {
		return 0, 0, false
	}
	r := &x.records[x.table[cell]-1]
	return r.stamp, r.deadline, true
}

// Put adds the entry with that hash, or replaces it. An index that holds
// [wheel.MaxLen] entries takes no new one.
func (x *Index) Put(hash uint64, key string, stamp uint32, deadline, now int64) {
	cell, ok := x.find(hash)
	if !ok {
		x.add(record{hash: hash, deadline: deadline, stamp: stamp}, key, now)
		return
	}
	i := x.table[cell] - 1
	r := &x.records[i]
	// A later deadline is noticed when the earlier one comes.
	if deadline < r.deadline || wheel.IsOverdue(r.pos) && deadline > now {
		x.wheel.Remove(&x.records, r.pos)
		r.pos = x.wheel.Add(&x.records, i, deadline, now)
	}
	r.stamp, r.deadline = stamp, deadline
	if string(x.keys.get(r.key)) != key {
		x.keys.release(r.key)
		r.key = x.keys.add(key)
		x.keys.compact(x.records)
	}
}

func (x *Index) add(r record, key string, now int64) {
	n := len(x.records)
	if r.pos = x.wheel.Add(&x.records, uint32(n), r.deadline, now); r.pos == 0 {
		return
	}
	if n >= len(x.table)-len(x.table)/4 {
		x.rehash(max(2*len(x.table), minCells))
	}
	r.key = x.keys.add(key)
	x.records = append(x.records, r)
	cell, _ := x.find(r.hash)
	x.table[cell] = uint32(n) + 1
}

// Delete removes the entry with that hash, if there is one.
func (x *Index) Delete(hash uint64) {
	cell, ok := x.find(hash)
	if !ok {
		return
	}
	i := x.table[cell] - 1
	x.wheel.Remove(&x.records, x.records[i].pos)
	x.keys.release(x.records[i].key)
	x.vacate(cell)

	n := len(x.records) - 1
	if last := x.records[n]; int(i) != n {
		cell, _ = x.find(last.hash)
		x.table[cell], x.records[i] = i+1, last
		x.wheel.Replace(last.pos, i)
	}
	x.records = x.records[:n]

	if len(x.table) > minCells && n < len(x.table)/8 {
		x.records = slices.Clone(x.records)
		x.rehash(len(x.table) / 2)
	}
	x.keys.compact(x.records)
}

// Advance looks for overdue entries, as [wheel.Wheel.Advance] does.
func (x *Index) Advance(now int64, budget int) (done bool) {
	return x.wheel.Advance(&x.records, now, budget)
}

// Earliest is [wheel.Wheel.Earliest].
func (x *Index) Earliest() int64 { return x.wheel.Earliest() }

// OverdueLen returns the number of entries found to be due. They stay until
// they are deleted or given a later deadline.
func (x *Index) OverdueLen() int { return len(x.wheel.Overdue()) }

// Overdue returns the keys of up to limit overdue entries, after the first
// skip. Their order holds until the index is next changed.
func (x *Index) Overdue(skip, limit int) []string {
	due := x.wheel.Overdue()
	due = due[min(max(skip, 0), len(due)):]
	keys := make([]string, min(max(limit, 0), len(due)))
	for i := range keys {
		keys[i] = string(x.keys.get(x.records[due[i]].key))
	}
	return keys
}

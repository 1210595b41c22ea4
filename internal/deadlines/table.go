package deadlines

import "math/bits"

// The table is open-addressed with linear probing, and at most three quarters
// full. Its length is a power of two. A cell holds a record's index plus one,
// or zero if it is empty.

const minCells = 16

// home returns the first cell to try. It multiplies by the golden ratio, since
// a caller that shards by some bits of the hash leaves those bits all alike.
func (x *Index) home(hash uint64) int {
	return int(hash * 0x9e3779b97f4a7c15 >> bits.LeadingZeros64(uint64(len(x.table)-1)))
}

// find returns the cell that holds hash, or else the one that would.
func (x *Index) find(hash uint64) (cell int, ok bool) {
	if len(x.table) == 0 {
		return 0, false
	}
	for cell = x.home(hash); x.table[cell] != 0; cell = (cell + 1) & (len(x.table) - 1) {
		if x.records[x.table[cell]-1].hash == hash {
			return cell, true
		}
	}
	return cell, false
}

// vacate empties a cell, and moves back the later ones that the gap would hide.
// So there are no tombstones, and churn does not slow the table.
func (x *Index) vacate(gap int) {
	mask := len(x.table) - 1
	for cell := (gap + 1) & mask; x.table[cell] != 0; cell = (cell + 1) & mask {
		home := x.home(x.records[x.table[cell]-1].hash)
		if (cell-home)&mask >= (cell-gap)&mask {
			x.table[gap], gap = x.table[cell], cell
		}
	}
	x.table[gap] = 0
}

func (x *Index) rehash(cells int) {
	x.table = make([]uint32, cells)
	for i := range x.records {
		cell := x.home(x.records[i].hash)
		for x.table[cell] != 0 {
			cell = (cell + 1) & (cells - 1)
		}
		x.table[cell] = uint32(i) + 1
	}
}

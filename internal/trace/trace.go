// Package trace reads and generates sequences of cache accesses, and works out
// what LRU and the best possible policy make of them.
package trace

import (
	"container/heap"
	"math"
	"slices"
)

// MaxAccesses is the length of the longest trace.
const MaxAccesses = math.MaxInt32

// A Trace is a sequence of accesses. Its keys are numbered from zero, in order
// of first use.
type Trace struct {
	Accesses []int32

	// Keys is the number of distinct keys.
	Keys int
}

// A numbering builds a trace from keys of any type.
type numbering[K comparable] struct {
	Trace
	ids map[K]int32
}

func (n *numbering[K]) add(key K) {
	id, ok := n.ids[key]
	if !ok {
		if n.ids == nil {
			n.ids = map[K]int32{}
		}
		id = int32(n.Keys)
		n.ids[key] = id
		n.Keys++
	}
	n.Accesses = append(n.Accesses, id)
}

// Percent returns a number of hits as a percentage of the accesses.
func (t Trace) Percent(hits int) float64 {
	return 100 * float64(hits) / float64(max(len(t.Accesses), 1))
}

// LRU returns the hits of a cache of size entries that evicts the one that was
// used longest ago.
func (t Trace) LRU(size int) (hits int) {
	const absent = -1
	last := slices.Repeat([]int32{absent}, t.Keys) // each held key's latest access
	held, oldest := 0, int32(0)
	for i, key := range t.Accesses {
		if last[key] != absent {
			hits++
		} else {
			held++
		}
		last[key] = int32(i)
		for ; held > size; oldest++ {
			if victim := t.Accesses[oldest]; last[victim] == oldest {
				last[victim] = absent
				held--
			}
		}
	}
	return hits
}

// Optimum returns the most hits that any cache of size entries can have. That
// is Belady's policy: give up the key whose next use is furthest away, which
// can be the new one.
func (t Trace) Optimum(size int) (hits int) {
	const never = 0 // no access is the next use of an earlier one at index 0
	next, upcoming := make([]int32, len(t.Accesses)), make([]int32, t.Keys)
	for i, key := range slices.Backward(t.Accesses) {
		next[i], upcoming[key] = upcoming[key], int32(i)
	}

	// A held key is known by its next use. Uses that have passed stay in the
	// heap, below every one to come, until they are half of it.
	var uses furthestFirst
	held, count := make([]bool, t.Keys), 0
	for i, key := range t.Accesses {
		if held[key] {
			hits++
			held[key] = false
			count--
		}
		if next[i] == never {
			continue
		}
		held[key] = true
		if count++; count <= size {
			uses = append(uses, next[i])
			heap.Fix(&uses, len(uses)-1)
		} else {
			victim := next[i]
			if size > 0 && uses[0] > victim {
				victim, uses[0] = uses[0], victim
				heap.Fix(&uses, 0)
			}
			held[t.Accesses[victim]] = false
			count--
		}
		if len(uses)/2 > count+64 {
			uses = slices.DeleteFunc(uses, func(use int32) bool { return int(use) <= i })
			heap.Init(&uses)
		}
	}
	return hits
}

type furthestFirst []int32

func (h *furthestFirst) Len() int           { return len(*h) }
func (h *furthestFirst) Less(i, j int) bool { return (*h)[i] > (*h)[j] }
func (h *furthestFirst) Swap(i, j int)      { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (h *furthestFirst) Push(use any)       { *h = append(*h, use.(int32)) }

func (h *furthestFirst) Pop() any {
	use := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return use
}

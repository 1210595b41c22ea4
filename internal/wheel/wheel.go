// Package wheel finds the items whose deadline has passed, at a cost that
// follows their number and not the number of items held.
//
// It is a hierarchical timing wheel (Varghese and Lauck, 1987) with no cursor.
// An item is filed by the highest base-64 digit in which its deadline differs
// from the time of filing, and each bucket remembers the earliest deadline
// filed in it. When that time comes the bucket is emptied: what is due becomes
// overdue, and the rest now shares that digit with the time, so it lands on a
// finer level. The finest level counts nanoseconds. Because a bucket is judged
// by its earliest deadline alone, the clock may jump either way.
package wheel

import (
	"math"
	"math/bits"
)

// Pos is an item's place in a wheel. Zero means not filed, and
// [math.MaxUint32] is never used.
//
// With the top bit set, the rest is an index into the overdue items. Otherwise
// it is a segment's number followed by an index into that segment.
type Pos = uint32

const (
	overdueBit Pos = 1 << 31

	slotBits  = 6
	numSlots  = 1 << slotBits
	numLevels = (64 + slotBits - 1) / slotBits

	// MaxLen is the most items that a wheel holds, a little over two billion.
	// It leaves each bucket room for one segment that is not full.
	MaxLen = (maxSegments - drainingBucket - 2) * segmentLen
)

// Items is how a wheel reaches the items that its handles stand for. Its
// methods do not call the wheel.
type Items[H any] interface {
	// Deadline returns the item's deadline. It can have become later than when
	// the item was filed, [math.MaxInt64] too, but never earlier.
	Deadline(H) int64

	// Moved records that the wheel has given the item a new place.
	Moved(H, Pos)
}

// A Wheel orders handles by deadline. Times are non-negative Unix nanoseconds.
// The zero value is empty and ready. It is not safe for concurrent use.
type Wheel[H any] struct {
	count int // first, to share the cache line of its caller's lock: Add and Remove change no other field here

	levels   [numLevels]*[numSlots]segmentID // each bucket's newest segment
	draining segmentID                       // the same for the bucket being emptied
	free     segmentID                       // unused segments, linked by next
	segments []segment[H]                    // by number; 0 is unused
	spare    []H                             // saves an allocation when a bucket flickers

	// A round is the calls of Advance up to one that reports done. It looks
	// once more at each item that was overdue when it began.
	overdue   []H
	inRound   bool
	unchecked int   // overdue[:unchecked] is still to be looked at
	latest    int64 // no other overdue item was seen with a later deadline
}

// Len returns the number of items, the overdue ones included.
func (w *Wheel[H]) Len() int { return w.count }

// Reset forgets every item, without calling Moved, and frees all memory.
func (w *Wheel[H]) Reset() { *w = Wheel[H]{} }

// Overdue returns the items found to be due, in no order. They stay until they
// are removed. The slice is a view, valid until the wheel is next changed.
func (w *Wheel[H]) Overdue() []H { return w.overdue }

// IsOverdue reports whether p is among the overdue items.
func IsOverdue(p Pos) bool { return p&overdueBit != 0 }

// Add files h and returns its place, which the caller records. It returns zero,
// and files nothing, if the wheel holds [MaxLen] items.
func (w *Wheel[H]) Add(_ Items[H], h H, deadline, now int64) Pos {
	if w.count == MaxLen {
		return 0
	}
	w.count++
	return w.file(h, deadline, now)
}

// Replace puts h in the place of the item at p, whose deadline was no later
// than that of h. It does nothing if p is zero.
func (w *Wheel[H]) Replace(p Pos, h H) {
	switch {
	case IsOverdue(p):
		w.overdue[p&^overdueBit] = h
	case p != 0:
		w.segments[p>>indexBits].items[p&indexMask] = h
	}
}

// Remove takes out the item at p, and may move another into its place. It does
// nothing if p is zero.
func (w *Wheel[H]) Remove(items Items[H], p Pos) {
	if p == 0 {
		return
	}
	w.count--
	if IsOverdue(p) {
		w.removeOverdue(items, int(p&^overdueBit))
		return
	}
	if last, from := w.pop(w.segments[p>>indexBits].bucket); from != p {
		w.Replace(p, last)
		items.Moved(last, p)
	}
}

// Advance looks at no more than budget items, or at any number if budget is not
// positive, and reports whether it has finished. Then exactly the items with
// Deadline <= now are overdue, going by the deadline that each had when it was
// looked at.
//
// Each call continues where the last left off. It starts to look at all overdue
// items again, and refiles those whose deadline has moved, if the last call
// finished or if that takes at most half its budget. So remove overdue items
// between calls, without waiting for done each time. Callers that take turns
// should each pass the current time, since an earlier time undoes the work for
// a later one.
func (w *Wheel[H]) Advance(items Items[H], now int64, budget int) (done bool) {
	if budget <= 0 {
		budget = math.MaxInt
	}
	// Starting over must leave some budget for progress, unless time has gone back.
	if !w.inRound || now < w.latest || len(w.overdue) <= budget/2 {
		w.inRound, w.unchecked, w.latest = true, len(w.overdue), 0
	}
	budget = w.recheck(items, now, budget)
	budget = w.drain(items, now, budget)
	if w.unchecked > 0 || w.draining != 0 {
		return false
	}
	// Refiling makes no bucket due, so one pass finds them all.
	for id := 1; id < len(w.segments); id++ {
		if s := &w.segments[id]; s.earliest <= now && len(s.items) > 0 {
			w.detach(s.bucket)
			if budget = w.drain(items, now, budget); w.draining != 0 {
				return false
			}
		}
	}
	w.inRound = false
	return true
}

// Earliest returns a time before which Advance will find nothing overdue, unless items are added.
func (w *Wheel[H]) Earliest() int64 {
	if len(w.overdue) > 0 || w.draining != 0 {
		return 0
	}
	earliest := int64(math.MaxInt64)
	for id := 1; id < len(w.segments); id++ {
		if s := &w.segments[id]; len(s.items) > 0 {
			earliest = min(earliest, s.earliest)
		}
	}
	return earliest
}

// recheck refiles overdue items that are no longer due. It returns the budget
// that is left.
func (w *Wheel[H]) recheck(items Items[H], now int64, budget int) int {
	for ; w.unchecked > 0 && budget > 0; budget-- {
		w.unchecked--
		h := w.overdue[w.unchecked]
		if deadline := items.Deadline(h); deadline <= now {
			w.latest = max(w.latest, deadline)
		} else {
			w.removeOverdue(items, w.unchecked)
			items.Moved(h, w.file(h, deadline, now))
		}
	}
	return budget
}

// drain refiles the items of the detached bucket. It returns the budget that
// is left.
func (w *Wheel[H]) drain(items Items[H], now int64, budget int) int {
	for ; w.draining != 0 && budget > 0; budget-- {
		h, _ := w.pop(drainingBucket)
		items.Moved(h, w.file(h, items.Deadline(h), now))
	}
	return budget
}

func (w *Wheel[H]) file(h H, deadline, now int64) Pos {
	if deadline <= now {
		w.overdue = append(roomForOne(w.overdue), h)
		w.latest = max(w.latest, deadline)
		return overdueBit | Pos(len(w.overdue)-1)
	}
	level := uint(bits.Len64(uint64(deadline^now))-1) / slotBits
	slot := uint(uint64(deadline)>>(level*slotBits)) % numSlots
	if w.levels[level] == nil {
		w.levels[level] = new([numSlots]segmentID)
	}
	return w.push(bucketID(level*numSlots+slot), h, deadline)
}

func (w *Wheel[H]) removeOverdue(items Items[H], i int) {
	var last H
	w.overdue, last = cutLast(w.overdue)
	w.unchecked = min(w.unchecked, len(w.overdue))
	if i < len(w.overdue) {
		w.overdue[i] = last
		items.Moved(last, overdueBit|Pos(i))
	}
}

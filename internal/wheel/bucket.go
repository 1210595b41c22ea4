package wheel

import "slices"

type (
	bucketID  uint16 // level*numSlots + slot
	segmentID uint16 // 0: none
)

const (
	indexBits   = 16
	indexMask   = segmentLen - 1
	segmentLen  = 1 << indexBits
	maxSegments = 1 << (31 - indexBits)

	// drainingBucket holds the items of a bucket that fell due until they are
	// refiled, so that the bucket itself can take new ones meanwhile.
	drainingBucket = numLevels * numSlots

	minCap   = 4
	smallCap = 64 // up to here a slice doubles, and is not worth shrinking
)

// A segment is a slice of a bucket. A bucket is a stack of them, all full but
// the newest, so an index always fits in a Pos and growth copies little.
type segment[H any] struct {
	items    []H
	earliest int64 // in a bucket's newest segment, no later than any deadline in the bucket
	next     segmentID
	bucket   bucketID
}

// top returns where the number of the bucket's newest segment is kept.
func (w *Wheel[H]) top(b bucketID) *segmentID {
	if b == drainingBucket {
		return &w.draining
	}
	return &w.levels[b/numSlots][b%numSlots]
}

func (w *Wheel[H]) push(b bucketID, h H, deadline int64) Pos {
	top := w.top(b)
	if *top == 0 || len(w.segments[*top].items) == segmentLen {
		fresh := segment[H]{items: w.spare, earliest: deadline, next: *top, bucket: b}
		if *top != 0 {
			fresh.earliest = w.segments[*top].earliest
		}
		*top = w.newSegment()
		w.segments[*top], w.spare = fresh, nil
	}
	s := &w.segments[*top]
	s.earliest = min(s.earliest, deadline)
	s.items = append(roomForOne(s.items), h)
	return Pos(*top)<<indexBits | Pos(len(s.items)-1)
}

// pop removes the last item of a bucket, and returns it with the place it had.
func (w *Wheel[H]) pop(b bucketID) (h H, from Pos) {
	top := w.top(b)
	id := *top
	s := &w.segments[id]
	s.items, h = cutLast(s.items)
	from = Pos(id)<<indexBits | Pos(len(s.items))
	if len(s.items) == 0 {
		if *top = s.next; s.next != 0 {
			w.segments[s.next].earliest = s.earliest
		}
		w.spare = s.items
		*s, w.free = segment[H]{next: w.free}, id
	}
	return h, from
}

// detach turns bucket b into the draining bucket, which is empty.
func (w *Wheel[H]) detach(b bucketID) {
	top := w.top(b)
	w.draining, *top = *top, 0
	for id := w.draining; id != 0; id = w.segments[id].next {
		w.segments[id].bucket = drainingBucket
	}
}

func (w *Wheel[H]) newSegment() segmentID {
	if id := w.free; id != 0 {
		w.free = w.segments[id].next
		return id
	}
	if w.segments == nil {
		w.segments = make([]segment[H], 1, minCap)
	}
	w.segments = append(w.segments, segment[H]{})
	return segmentID(len(w.segments) - 1)
}

// roomForOne grows a full slice by less than append would: unused capacity is
// most of what a wheel wastes.
func roomForOne[H any](s []H) []H {
	switch n := len(s); {
	case n < cap(s):
		return s
	case n < smallCap:
		return withCap(s, max(2*n, minCap))
	default:
		return withCap(s, n+n/8)
	}
}

// cutLast removes the last element, and gives memory back once most is unused.
func cutLast[H any](s []H) (rest []H, last H) {
	n := len(s) - 1
	last, s[n] = s[n], last
	if cap(s) > smallCap && n < cap(s)/4 {
		return withCap(s[:n], 2*n), last
	}
	return s[:n], last
}

// withCap copies s into the allocator's smallest size that holds n elements.
func withCap[H any](s []H, n int) []H {
	return append(slices.Grow([]H(nil), n), s...)
}

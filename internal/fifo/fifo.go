// Package fifo is a queue of 32-bit items whose memory follows its length.
package fifo

import "iter"

// chunkLen makes a chunk 256 bytes.
const chunkLen = 62

type chunk struct {
	next  *chunk
	items [chunkLen]uint32
}

// A Queue is first in, first out. It never copies itself to grow, and allocates
// nothing while its length is steady. The zero value is empty. It is not safe
// for concurrent use.
type Queue struct {
	head, tail  *chunk // tail.next, if there is one, is a spare
	read, write uint8  // positions in head and in tail
	length      uint32
}

// Len returns the number of items.
func (q *Queue) Len() int { return int(q.length) }

// Push adds an item at the back.
func (q *Queue) Push(item uint32) {
	if q.tail == nil || q.write == chunkLen {
		q.extend()
	}
	q.tail.items[q.write] = item
	q.write++
	q.length++
}

func (q *Queue) extend() {
	if q.tail == nil {
		q.tail = new(chunk)
		q.head = q.tail
		return
	}
	if q.tail.next == nil {
		q.tail.next = new(chunk)
	}
	q.tail, q.write = q.tail.next, 0
}

// Front returns the oldest item. The queue must not be empty.
func (q *Queue) Front() uint32 { return q.head.items[q.read] }

// Pop removes and returns the oldest item. The queue must not be empty.
func (q *Queue) Pop() uint32 {
	item := q.Front()
	q.read++
	q.length--
	switch {
	case q.length == 0:
		q.read, q.write = 0, 0
	case q.read == chunkLen:
		used := q.head
		q.head, q.read = used.next, 0
		used.next = nil
		// Two spares cover a front and a back that cross chunks out of step.
		if spare := q.tail.next; spare == nil {
			q.tail.next = used
		} else if spare.next == nil {
			spare.next = used
		}
	}
	return item
}

// All yields the items, oldest first. The loop must not change the queue.
func (q *Queue) All() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		c, i := q.head, q.read
		for range q.length {
			if i == chunkLen {
				c, i = c.next, 0
			}
			if !yield(c.items[i]) {
				return
			}
			i++
		}
	}
}

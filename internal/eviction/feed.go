package eviction

import (
	"math/bits"
	"sync/atomic"
)

// A Feed carries hits from readers, who hold no lock, to a [Race]. It drops what
// it cannot take at once, and when full it is only read.
type Feed struct {
	written, read atomic.Uint32
	keys          []atomic.Uint32 // each zero until its writer has filled it
}

// NewFeed returns a feed for a race of that capacity. It has room for a loop's
// whole run of hits: shadows that saw only a part would take it for a short loop.
func NewFeed(capacity int) *Feed {
	return &Feed{keys: make([]atomic.Uint32, 1<<bits.Len(uint(max(2*capacity, 16)-1)))}
}

func (f *Feed) at(n uint32) *atomic.Uint32 { return &f.keys[n&uint32(len(f.keys)-1)] }

// Offer adds a key, unless the feed is full or contended. It is safe for
// concurrent use.
func (f *Feed) Offer(key uint32) {
	n := f.written.Load()
	if n-f.read.Load() < uint32(len(f.keys)) && f.written.CompareAndSwap(n, n+1) {
		f.at(n).Store(key)
	}
}

// Drain passes the waiting keys to use, oldest first. It is for one goroutine at
// a time.
func (f *Feed) Drain(use func(key uint32)) {
	from, to := f.read.Load(), f.written.Load()
	if from == to {
		return
	}
	for n := from; n != to; n++ {
		if key := f.at(n).Swap(0); key != 0 {
			use(key)
		}
	}
	f.read.Store(to)
}

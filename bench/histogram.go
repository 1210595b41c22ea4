package main

import (
	"math"
	"math/bits"
	"time"
)

// A histogram counts durations to within 1/64, and allocates nothing.
type histogram struct {
	counts  [58 * 64]int
	total   int
	longest time.Duration
}

func (h *histogram) add(d time.Duration) {
	d = max(d, 0)
	shift := max(bits.Len64(uint64(d))-7, 0)
	h.counts[shift*64+int(d>>shift)]++
	h.total++
	h.longest = max(h.longest, d)
}

func (h *histogram) merge(other *histogram) {
	for i, n := range other.counts {
		h.counts[i] += n
	}
	h.total += other.total
	h.longest = max(h.longest, other.longest)
}

// micros returns, in microseconds, the duration that a share of those counted
// do not exceed.
func (h *histogram) micros(share float64) float64 {
	left := int(math.Ceil(share * float64(h.total)))
	for i, n := range h.counts {
		if left -= n; left <= 0 {
			shift := max(i/64-1, 0)
			return float64(min(time.Duration(i-shift*64+1)<<shift-1, h.longest)) / 1e3
		}
	}
	return float64(h.longest) / 1e3
}

package exec

import (
	"math"
	"runtime/metrics"
)

// softThreshold is the share of GOMEMLIMIT from which the live heap is near it.
const softThreshold = 0.8

// heap is the state of the garbage collector.
type heap struct {
	collections, live, limit uint64
}

func readHeap() heap {
	samples := []metrics.Sample{
		{Name: "/gc/cycles/total:gc-cycles"},
		{Name: "/gc/heap/live:bytes"},
		{Name: "/gc/gomemlimit:bytes"},
	}
	metrics.Read(samples)
	return heap{samples[0].Value.Uint64(), samples[1].Value.Uint64(), samples[2].Value.Uint64()}
}

// HeapLimited reports whether GOMEMLIMIT is set, without which no soft entry is given up.
func HeapLimited() bool { return readHeap().limit != math.MaxInt64 }

func (h heap) nearLimit() bool { return float64(h.live) >= softThreshold*float64(h.limit) }

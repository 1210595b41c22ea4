package store

import (
	"context"

	"github.com/larder-cache/larder/spi"
)

// A Usage is how full one tier is. Package manager documents the fields.
type Usage struct {
	Len           int
	Weight, Limit int64
}

// Usage returns that of each tier, nearest first. lastLen is from [Stack.Len], or -1.
func (s *Stack) Usage(lastLen int) (all []Usage) {
	ctx := context.Background()               // no shared store is called
	_ = s.within(ctx, func(st *state) error { // closed: it is not known
		for _, l := range st.leaves()[:st.lastTier()] {
			n := -1
			if l.base().listable() == nil {
				if live, _, err := l.count(ctx, s.now()); err == nil {
					n = live
				}
			}
			all = append(all, usageOf(l, n))
		}
		all = append(all, usageOf(st.destination(), lastLen))
		return nil
	})
	return all
}

// usageOf is for a leaf that has n entries.
func usageOf(l leaf, n int) Usage {
	b := l.base()
	u := Usage{Len: n, Weight: int64(n), Limit: b.limit.Load()}
	if b.spec.Unit != spi.UnitEntries {
		u.Weight = weightOf(l)
	}
	return u
}

// weightOf returns -1 for a byte store that does not report its weight.
func weightOf(l leaf) int64 {
	if o, ok := l.(*Objects); ok {
		return o.totalWeight()
	}
	if scale, ok := l.base().store.(spi.WeightReporter); ok {
		return scale.Weight()
	}
	return -1
}

package store

import (
	"cmp"
	"context"
	"slices"
)

// Due yields, in batches and under no lock, the keys whose timers have run
// out. yield answers how many of a batch it has left in place, and whether to
// go on. Expired copies in near tiers are dropped along the way.
func (s *Stack) Due(yield func([]Key) (remaining int, more bool)) {
	st := s.state.Load()
	if st.near != nil {
		st.near.sweep()
	}
	st.authority.due(yield)
}

// Dead returns the keys of dead entries that have no timer to find them: the
// collected ones, and the expired or invalidated ones of a shared store. It visits every entry.
func (s *Stack) Dead(ctx context.Context, now int64) (keys []Key, _ error) {
	visit := func(key Key, r *Record) {
		if r.Invalidated || r.Present && !r.Live(now) {
			keys = append(keys, key)
		}
	}
	err := s.within(ctx, func(st *state) error {
		switch l := st.destination().(type) {
		case *shared:
			if l.listable() == nil { // or they are left to the server
				return l.scan(ctx, func(key Key, r *Record, _ int) { visit(key, r) })
			}
		case *Objects:
			if l.spec.WeakKeys || l.spec.WeakValues {
				l.scan(visit)
			}
		}
		return nil
	})
	return keys, err
}

// Coldest returns the given share of the keys of a soft store, rounded up, the
// least recently used first.
func (s *Stack) Coldest(ctx context.Context, share float64) ([]Key, error) {
	type use struct {
		key Key
		at  int64
	}
	var uses []use
	err := s.within(ctx, func(st *state) error {
		if o, ok := st.destination().(*Objects); ok && o.spec.Soft {
			o.scan(func(key Key, r *Record) {
				uses = append(uses, use{key, o.richOf(entryOf(r.ID.entry)).extras.used.Load()})
			})
		}
		return nil
	})
	slices.SortFunc(uses, func(a, b use) int { return cmp.Compare(a.at, b.at) })

	keys := make([]Key, min(len(uses), int(float64(len(uses))*share)+1))
	for i := range keys {
		keys[i] = uses[i].key
	}
	return keys, err
}

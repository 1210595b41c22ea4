package store

import (
	"cmp"
	"context"
	"slices"
)

// Due yields, in batches and under no lock, the keys whose timers have run
// out. yield answers how many of a batch it has left in place, and whether to
// go on. Expired copies in near tiers are dropped along the way.
func (s *Stack[K, V]) Due(yield func([]Key[K]) (remaining int, more bool)) {
	st := s.state.Load()
	if st.near != nil {
		st.near.sweep()
	}
	st.authority.due(yield)
}

// Dead returns the keys of dead entries that have no timer to find them: the
// collected ones, and the expired ones of a shared store. It reads every entry.
func (s *Stack[K, V]) Dead(ctx context.Context, now int64) (keys []Key[K], _ error) {
	visit := func(key Key[K], r *Record[V]) {
		if !r.Live(now) {
			keys = append(keys, key)
		}
	}
	err := s.within(ctx, func(st *state[K, V]) error {
		switch l := st.authority.(type) {
		case *shared[K, V]:
			return l.scan(ctx, visit)
		case *Objects[K, V]:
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
func (s *Stack[K, V]) Coldest(ctx context.Context, share float64) ([]Key[K], error) {
	type use struct {
		key Key[K]
		at  int64
	}
	var uses []use
	err := s.within(ctx, func(st *state[K, V]) error {
		if o, ok := st.authority.(*Objects[K, V]); ok && o.spec.Soft {
			o.scan(func(key Key[K], r *Record[V]) {
				uses = append(uses, use{key, entryOf[K, V](r.ID.entry).rich().extras.used.Load()})
			})
		}
		return nil
	})
	slices.SortFunc(uses, func(a, b use) int { return cmp.Compare(a.at, b.at) })

	keys := make([]Key[K], min(len(uses), int(float64(len(uses))*share)+1))
	for i := range keys {
		keys[i] = uses[i].key
	}
	return keys, err
}

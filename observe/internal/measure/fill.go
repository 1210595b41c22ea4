package measure

import (
	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// The units of a limit.
const (
	Entries = "entries"
	Bytes   = "bytes"
	Weight  = "weight"
)

// A Fill is how full a cache is. With tiers, it is that of the last.
type Fill struct {
	Unit  string
	Used  int64 // -1 if it is not known
	Limit int64 // -1 if there is none
}

// FillOf returns the fill of a cache.
func FillOf(s *manager.Status) Fill {
	def := &s.Definition
	store := config.Tier{MaxEntries: def.MaxEntries, MaxBytes: def.MaxBytes, MaxWeight: def.MaxWeight}
	if n := len(def.Tiers); n > 0 {
		store = def.Tiers[n-1]
	}
	if !s.Bound {
		return fillOf(store, manager.TierStatus{Len: -1, Weight: -1})
	}
	return fillOf(store, manager.TierStatus{Len: s.Len, Weight: s.Weight, Limit: s.Limit})
}

func fillOf(store config.Tier, is manager.TierStatus) Fill {
	f := Fill{Entries, int64(is.Len), store.MaxEntries}
	switch {
	case store.MaxBytes == config.Auto:
		f = Fill{Bytes, is.Weight, is.Limit}
	case store.MaxBytes > 0 || store.MaxBytes == config.Off:
		f = Fill{Bytes, is.Weight, store.MaxBytes}
	case store.MaxWeight > 0 || store.MaxWeight == config.Off:
		f = Fill{Weight, is.Weight, store.MaxWeight}
	}
	switch {
	case f.Limit == config.Off:
		f.Limit = 0
	case f.Limit <= 0:
		f.Limit = -1
	}
	return f
}

// ratio reports false if the use is not known, or there is no limit to compare it with.
func (f Fill) ratio() (float64, bool) {
	return float64(f.Used) / float64(f.Limit), f.Used >= 0 && f.Limit > 0
}

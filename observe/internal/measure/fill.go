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

	f := Fill{Entries, int64(s.Len), store.MaxEntries}
	switch {
	case store.MaxBytes > 0 || store.MaxBytes == config.Off:
		f = Fill{Bytes, s.Weight, store.MaxBytes}
	case store.MaxWeight > 0 || store.MaxWeight == config.Off:
		f = Fill{Weight, s.Weight, store.MaxWeight}
	}
	switch {
	case f.Limit == config.Off:
		f.Limit = 0
	case f.Limit <= 0:
		f.Limit = -1
	}
	if !s.Bound {
		f.Used = -1
	}
	return f
}

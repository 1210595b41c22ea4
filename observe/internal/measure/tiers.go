package measure

import (
	"github.com/larder-cache/larder/manager"
)

// A Tier is one store of a tiered cache.
type Tier struct {
	Provider string
	Len      int // -1 if it is not known
	Fill     Fill
	Hits     *uint64 // nil without statistics
}

// TiersOf returns the tiers of a cache, nearest first, or nil if it has none.
func TiersOf(s *manager.Status) (tiers []Tier) {
	// The lists can differ in length for an instant, during a reload.
	for i, def := range s.Definition.Tiers {
		is := manager.TierStatus{Len: -1, Weight: -1}
		if len(s.Tiers) == len(s.Definition.Tiers) {
			is = s.Tiers[i]
		}
		t := Tier{Provider: def.Provider, Len: is.Len, Fill: fillOf(def, is)}
		if Counts(s) && i < len(s.Stats.TierHits) {
			t.Hits = &s.Stats.TierHits[i]
		}
		tiers = append(tiers, t)
	}
	return tiers
}

// A TierMetric has a value for each tier. Its Metric has no Value function.
type TierMetric struct {
	Metric
	Of func(Tier) (float64, bool)
}

// TierMetrics lists the metrics that also have the labels of a tier.
var TierMetrics = []TierMetric{
	{Metric{"larder_cache_tier_hits_total", "larder.cache.tier_hits", "{lookup}", "Hits by the tier that answered. Tier 0 is the nearest.", true, nil},
		func(t Tier) (float64, bool) {
			if t.Hits == nil {
				return 0, false
			}
			return float64(*t.Hits), true
		}},
	{gauge("tier_entries", "tier_entries", "{entry}", "Entries in a tier.", nil),
		func(t Tier) (float64, bool) { return float64(t.Len), t.Len >= 0 }},
	{gauge("tier_size_bytes", "tier_size", "By", "Bytes in use in a tier, under maxBytes.", nil),
		func(t Tier) (float64, bool) { return float64(t.Fill.Used), t.Fill.Unit == Bytes && t.Fill.Used >= 0 }},
	{gauge("tier_fill_ratio", "tier_fill", "1", "The share of a tier's limit that is in use, whatever its unit.", nil),
		func(t Tier) (float64, bool) { return t.Fill.ratio() }},
}

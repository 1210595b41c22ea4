package status

import (
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/observe/internal/measure"
)

// A budgetReport is in bytes.
type budgetReport struct {
	Share int64 `json:"share"`
	Total int64 `json:"total"`
}

type adviceReport struct {
	Tier      int              `json:"tier"`
	Unit      string           `json:"unit"`
	Estimates []estimateReport `json:"estimates"` // empty until the cache has seen enough
}

type estimateReport struct {
	Limit    int64   `json:"limit"`
	HitRatio float64 `json:"hitRatio"`
}

func reportBudget(s *manager.Status) *budgetReport {
	if s.Budget == 0 {
		return nil
	}
	return &budgetReport{s.Share, s.Budget}
}

func reportAdvice(s *manager.Status) *adviceReport {
	fill := measure.FillOf(s)
	if tiers := measure.TiersOf(s); s.AdvisedTier < len(tiers) {
		fill = tiers[s.AdvisedTier].Fill
	}
	if asked := s.Definition.SizeAdvice || s.Budget > 0; !asked || !s.Bound || fill.Limit <= 0 {
		return nil
	}
	r := &adviceReport{Tier: s.AdvisedTier, Unit: fill.Unit, Estimates: []estimateReport{}}
	for _, estimate := range s.SizeAdvice {
		r.Estimates = append(r.Estimates, estimateReport(estimate))
	}
	return r
}

package manager

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/advice"
	"github.com/larder-cache/larder/internal/budget"
	"github.com/larder-cache/larder/internal/memlimit"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// A SizeEstimate is the hit ratio that a cache would have with some limit.
type SizeEstimate struct {
	Limit    int64   // in the unit of the cache's limit
	HitRatio float64 // from 0 to 1
}

// SizeAdvice returns the hit ratio that recent traffic would have at a quarter, a half, one, two
// and four times the cache's limit, in that order. It is empty unless the cache has sizeAdvice or
// maxBytes: auto, and until it has seen enough.
//
// With tiers, sizeAdvice is about the last that has a limit, and auto about the last that is auto.
// A hit is then a lookup that gets no further than that tier.
func (a Admin) SizeAdvice() []SizeEstimate {
	if c := a.bound(); c != nil {
		return c.sizeAdvice(c.setup.Load())
	}
	return nil
}

func (c *engine) sizeAdvice(s *setup) []SizeEstimate {
	if len(s.advised) == 0 || c.x.Closed() {
		return nil
	}
	advisor := c.x.Stack.Advisor(slices.Max(s.advised))
	if advisor == nil { // the stores have yet to take s
		return nil
	}
	limit, ratios, ok := advisor.HitRatios()
	if !ok {
		return nil
	}
	estimates := make([]SizeEstimate, len(ratios))
	for i, scale := range advice.Scales {
		estimates[i] = SizeEstimate{math.MaxInt64, ratios[i]}
		if scale == 1 {
			estimates[i].Limit = limit
		} else if scaled := scale * float64(limit); scaled < math.MaxInt64 {
			estimates[i].Limit = max(int64(scaled), 1)
		}
	}
	return estimates
}

// storeParts is how many parts of its share a tier has, beside those of resilience.
const storeParts = 7

// planSizing gives the specs of s their advisors and shares. The caller holds m.building.
func (c *engine) planSizing(s *setup, specs []store.Spec) {
	tiers, wanted := tiersOf(s.def), s.def.SizeAdvice
	for i := len(specs) - 1; i >= 0 && !c.standsIn; i-- {
		spec, auto, authority := &specs[i], tiers[i].MaxBytes == config.Auto, i == len(specs)-1
		if spec.Limit == 0 || !auto && !wanted {
			continue
		}
		wanted, s.advised = false, append(s.advised, i)
		z := &store.Sizing{Advice: &advice.Settings{Clock: c.m.steady, Counts: func() (uint64, uint64) { return c.lookupsPast(i, len(tiers)) }}}
		spec.Sizing = z
		if idle := s.ops.Life.AfterAccess; authority && idle != expiry.Forever {
			z.Advice.Idle = idle
		}
		if !auto {
			continue
		}
		z.Share, z.Parts = c.share(len(specs)-1-i), storeParts
		if s.shares = append(s.shares, z.Share); authority { // a near tier's miss is seldom a load
			z.Loads = c.loads
		}
	}
	s.ops.Advised = len(s.advised) > 0
	s.counts = s.counts || s.ops.Advised
}

// share returns that of the tier so far in front of the last. It outlasts changes of definition.
func (c *engine) share(distance int) *budget.Share {
	for len(c.shares) <= distance {
		c.shares = append(c.shares, c.m.budget.NewShare())
	}
	return c.shares[distance]
}

// lookupsPast counts the cache's lookups, and those that one of its tiers has not ended.
func (c *engine) lookupsPast(tier, tiers int) (lookups, past uint64) {
	t := c.x.Stats.Tally()
	past = t[stats.Misses]
	for further := tier + 1; further < tiers; further++ {
		past += t[stats.TierHits+stats.Counter(further)]
	}
	return t[stats.Hits] + t[stats.Misses], past
}

func (c *engine) loads() (uint64, time.Duration) {
	t := c.x.Stats.Tally()
	return t[stats.Loads] + t[stats.LoadFailures], time.Duration(t[stats.LoadTime])
}

// notesSpec returns what the memory of resilience takes its limit from. That is the authority, or
// the share of the tier in front if the authority is shared.
func (s *setup) notesSpec(authority store.Spec) store.Spec {
	auto := authority.Sizing != nil && authority.Sizing.Share != nil
	switch authority.Sizing = nil; {
	case auto && s.def.Resilience.StaleFor > 0: // in an outage, every entry becomes a note
		authority.Sizing = &store.Sizing{Share: s.shares[0], Parts: storeParts}
	case auto || s.ops.Shared && len(s.shares) > 0:
		authority.Unit, authority.Limit = spi.UnitBytes, budget.Nothing
		authority.Sizing = &store.Sizing{Share: s.shares[0], Parts: 1}
	}
	return authority
}

func (c *engine) sizingStatus(s *setup, status *Status) {
	if len(s.advised) > 0 {
		status.SizeAdvice, status.AdvisedTier = c.sizeAdvice(s), slices.Max(s.advised)
	}
	for _, share := range s.shares {
		status.Share, status.Budget = status.Share+share.Bytes(), c.m.budget.Total()
	}
}

func (c *engine) tendAdvisors() {
	for _, tier := range c.setup.Load().advised {
		if advisor := c.x.Stack.Advisor(tier); advisor != nil {
			advisor.Tend()
		}
	}
}

func (c *engine) cleanUp(ctx context.Context) error {
	if c.x.Usable(ctx) == nil {
		c.m.reportResizing(c.m.budget.Step())
	}
	return c.x.CleanUp(ctx)
}

// reportResizing logs an error of the budget, which tries again at its next step.
func (m *Manager) reportResizing(err error) {
	if err != nil && !errors.Is(err, store.ErrClosed) {
		m.log.Warn("a store has not taken its share of the memory budget", "error", err)
	}
}

// planBudget returns the size that the budget is to have under a resolved configuration. Without
// one it stays as it is, for the sake of caches that are in use and are not in the file.
func (m *Manager) planBudget(cfg config.Config) (int64, error) {
	total := cfg.MemoryBudget.Bytes
	switch percent := cfg.MemoryBudget.Percent; {
	case percent > 0:
		if total = int64(min(float64(memlimit.Bytes())*percent/100, 1<<62)); total == 0 {
			return 0, budgetMistake(cfg, "is a percentage, and this process has neither GOMEMLIMIT nor a container's limit; set GOMEMLIMIT, or write a size")
		}
	case total == 0:
		return m.budget.Total(), nil
	}
	if err := m.budget.Check(total); err != nil {
		return 0, budgetMistake(cfg, err.Error())
	}
	return total, nil
}

// budgetMistake has the place in the file, if loading has warned of it.
func budgetMistake(cfg config.Config, message string) error {
	p := config.Problem{Key: "memoryBudget"}
	for _, warning := range cfg.Warnings {
		if warning.Key == p.Key && warning.File != "" {
			p = warning
		}
	}
	p.Message = message
	return &config.Error{Problems: []config.Problem{p}}
}

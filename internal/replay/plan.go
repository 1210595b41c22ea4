// Package replay plays a trace against the caches of a configuration, with
// several providers and sizes, and reports the hit ratios.
//
// It opens only stores in this process. A cache is rebuilt from the settings
// that decide what it holds, so nothing that a file names is needed or called.
package replay

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/units"
	"github.com/larder-cache/larder/spi"
)

// Options selects what is replayed. Empty lists mean the defaults.
type Options struct {
	// Caches names caches of the configuration. The default is all.
	Caches []string

	// Providers names types or instances. The default is a cache's own, and
	// then every registered one that keeps to a limit in this process.
	Providers []string

	// Sizes defaults to a range around a cache's own limit.
	Sizes []Size

	// EntryBytes turns a limit in bytes into entries. It is positive.
	EntryBytes int64

	// Rate is the accesses per second on the caches' clock. At zero the clock
	// stands still.
	Rate float64

	// Progress, if set, is told the share of the work that is done. Calls do
	// not overlap.
	Progress func(share float64)
}

// A planner decides what to replay.
type planner struct {
	Options
	cfg        config.Config
	registered map[string]spi.Provider
	keys       int // in the trace
}

// A plan is a cache's part of the report, before the hit ratios are in.
type plan struct {
	CacheReport
	expiry   config.Expiry
	capacity int
	stacks   [][]config.Tier // for each provider; the last tier takes each size
}

// Check reports whether the options fit the configuration, which does not
// depend on the trace.
func Check(cfg config.Config, opts Options) error {
	_, _, err := makePlans(cfg, opts, 1)
	return err
}

func makePlans(cfg config.Config, opts Options, keys int) (plans []plan, skipped []Skipped, err error) {
	p := planner{Options: opts, cfg: cfg, keys: keys}
	if p.registered, err = spi.Registered(); err != nil {
		return nil, nil, err
	}
	for _, name := range opts.Providers {
		if why := p.unfit(strings.ToLower(name)); why != "" {
			return nil, nil, fmt.Errorf("provider %q %s; choose from %s", name, why, strings.Join(p.localProviders(), ", "))
		}
	}
	names, err := p.cacheNames()
	if err != nil {
		return nil, nil, err
	}
	skipped = []Skipped{}
	for _, name := range names {
		if plan, why := p.plan(name, cfg.Caches[name]); why != "" {
			skipped = append(skipped, Skipped{name, why})
		} else {
			plans = append(plans, plan)
		}
	}
	if len(plans) == 0 {
		err = errors.New("no cache can be replayed")
		for _, s := range skipped {
			err = fmt.Errorf("%w\n%s", err, s)
		}
		return nil, nil, err
	}
	return plans, skipped, nil
}

func (p planner) cacheNames() (names []string, err error) {
	declared := slices.Sorted(maps.Keys(p.cfg.Caches))
	if len(declared) == 0 {
		return nil, errors.New("the file declares no cache")
	}
	if len(p.Caches) == 0 {
		return declared, nil
	}
	for _, name := range p.Caches {
		i := slices.IndexFunc(declared, func(d string) bool { return strings.EqualFold(d, name) })
		if i < 0 {
			return nil, fmt.Errorf("no cache is named %q; the file has %q", name, declared)
		}
		if !slices.Contains(names, declared[i]) {
			names = append(names, declared[i])
		}
	}
	return names, nil
}

// unfit says why a provider type or instance cannot be replayed, if it cannot.
func (p planner) unfit(name string) string {
	provider := p.registered[strings.ToLower(cmp.Or(p.cfg.Providers[name].Type, name))]
	switch {
	case provider == nil:
		return "is not known"
	case provider.Traits().Kind == spi.KindShared:
		return "is a shared store, which replay never touches"
	case provider.Traits().Persistent:
		return "is not known to replay, which never touches a store that outlives its process"
	case provider.Traits().Unbounded:
		return "keeps to no limit"
	}
	return ""
}

func (p planner) localProviders() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(p.registered)), func(name string) bool { return p.unfit(name) != "" })
}

// plan returns the plan for a cache, or why there is none.
func (p planner) plan(name string, def config.Cache) (pl plan, why string) {
	pl = plan{CacheReport: CacheReport{Name: name, Notes: []string{}}, expiry: def.Expiry, capacity: def.InitialCapacity}
	pl.expiry.Policy = ""
	tiers := def.Tiers
	if len(tiers) == 0 {
		tiers = []config.Tier{{Provider: def.Provider, MaxEntries: def.MaxEntries, MaxBytes: def.MaxBytes, MaxWeight: def.MaxWeight}}
	}
	var own []config.Tier
	for _, tier := range tiers {
		if unfit := p.unfit(tier.Provider); unfit != "" {
			why = fmt.Sprintf("provider %q %s", tier.Provider, unfit)
			pl.note("A tier is left out: %s. A hit here is one that does not reach it.", why)
			continue
		}
		own = append(own, config.Tier{Provider: tier.Provider, MaxEntries: p.entries(tier, &pl), KeepFor: tier.KeepFor})
	}
	if len(own) == 0 {
		return pl, why
	}

	last := &own[len(own)-1]
	if last.KeepFor > 0 { // It was a near tier.
		if pl.expiry.AfterWrite == 0 || pl.expiry.AfterWrite == config.Unbounded || last.KeepFor < pl.expiry.AfterWrite {
			pl.expiry.AfterWrite, pl.expiry.Jitter = last.KeepFor, 0
		}
		last.KeepFor = 0
	}
	pl.Provider, pl.Limit = stackName(own), max(last.MaxEntries, 0)
	if last.MaxEntries == config.Off {
		pl.note("The file turns this cache off with a limit of 0.")
	}
	if len(own) > 1 {
		pl.note("With tiers, the size is that of the last. The nearer ones keep their limits, up to that size.")
	}
	p.noteLifetimes(def, &pl)

	providers := p.Providers
	if len(providers) == 0 {
		pl.stacks, pl.Providers, providers = [][]config.Tier{own}, []string{pl.Provider}, p.localProviders()
	}
	for _, provider := range providers {
		if provider = strings.ToLower(provider); !slices.Contains(pl.Providers, provider) {
			pl.stacks, pl.Providers = append(pl.stacks, []config.Tier{{Provider: provider}}), append(pl.Providers, provider)
		}
	}
	sizes, err := p.sizes(pl.Limit)
	if err != nil {
		return pl, err.Error()
	}
	for _, size := range sizes {
		pl.Rows = append(pl.Rows, Row{Size: size, Providers: map[string]float64{}})
	}
	return pl, ""
}

// entries returns a tier's limit in entries, or Off or Unbounded.
func (p planner) entries(tier config.Tier, pl *plan) int64 {
	switch {
	case tier.MaxBytes == config.Auto:
		pl.note("A share of the budget depends on the other caches, so auto is replayed at the sizes of a cache without a limit.")
		return config.Unbounded
	case tier.MaxBytes > 0:
		n := max(tier.MaxBytes/p.EntryBytes, 1)
		pl.note("A trace has no sizes: %s is taken as %d entries of %s (--entry-size).", units.FormatSize(tier.MaxBytes), n, units.FormatSize(p.EntryBytes))
		return n
	case tier.MaxWeight > 0:
		pl.note("A trace has no weights: each entry weighs 1.")
	}
	return cmp.Or(tier.MaxEntries, tier.MaxBytes, tier.MaxWeight, config.Unbounded)
}

func (p planner) noteLifetimes(def config.Cache, pl *plan) {
	switch e := pl.expiry; {
	case slices.Contains([]int64{int64(e.AfterCreate), int64(e.AfterWrite), int64(e.AfterAccess)}, config.Off):
		pl.note("The file turns this cache off with a lifetime of 0.")
	case max(e.AfterCreate, e.AfterWrite, e.AfterAccess) <= 0:
	case p.Rate == 0:
		pl.note("A trace has no times: nothing expires (--rate).")
	default:
		pl.note("Entries expire as at %v accesses a second, but not for LRU and the optimum.", p.Rate)
	}
	if def.Expiry.Policy != "" {
		pl.note("The expiry policy %q is code, and is left out.", def.Expiry.Policy)
	}
	if def.RefreshAfter > 0 && p.Rate > 0 {
		pl.note("There is no loader, so refreshAfter renews nothing.")
	}
	if def.WeakKeys || def.WeakValues || def.SoftValues {
		pl.note("The garbage collector takes no entry.")
	}
}

func (pl *plan) note(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(pl.Notes, note) {
		pl.Notes = append(pl.Notes, note)
	}
}

func stackName(tiers []config.Tier) string {
	names := make([]string, len(tiers))
	for i, tier := range tiers {
		names[i] = tier.Provider
	}
	return strings.Join(names, "+")
}

// definition returns the cache that stands for one provider at one size.
func (pl *plan) definition(stack []config.Tier, size int64, keys int) config.Cache {
	def := config.Cache{Expiry: pl.expiry, InitialCapacity: min(pl.capacity, keys), NoStatistics: true}
	if len(stack) == 1 {
		def.Provider, def.MaxEntries = stack[0].Provider, size
		return def
	}
	def.Tiers = slices.Clone(stack)
	for i := range def.Tiers {
		if tier := &def.Tiers[i]; i == len(stack)-1 || tier.MaxEntries == config.Unbounded || tier.MaxEntries > size {
			tier.MaxEntries = size
		}
	}
	return def
}

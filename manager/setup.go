package manager

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// A setup is what a definition comes to. It never changes: a cache that is
// given another definition gets another setup.
type setup struct {
	// The fast paths. Each is nil unless it is the whole of the operation.
	hits, puts  *store.Objects
	byteHits    bool // by Stack.Hit
	clock       *clock.Source
	putLifetime time.Duration
	watchful    bool // a hit can renew the entry, or start a refresh
	counts      bool
	readThrough bool

	heedsReads    bool
	leastRenewal  int64 // a read does not renew an entry by less
	trustsNear    bool  // a near tier can answer a read
	authorityTier uint8 // the position of the last tier
	shared        bool
	tolerant      bool // a failed read of the store is a miss
	copies        bool // readers get copies of values

	def      config.Cache
	provider string // as it is shown
	life     lifetimes
	source   source
	setbacks *setbacks // nil without resilience
}

// slowDown turns the fast paths off, in a setup that is not yet published.
func (s *setup) slowDown() { s.hits, s.puts, s.byteHits = nil, nil, false }

// missSource returns what a miss loads from, which may be nothing.
func (s *setup) missSource() source {
	if !s.readThrough {
		return source{}
	}
	return s.source
}

// tolerates reports whether a read goes on in spite of err.
func (s *setup) tolerates(err error) bool { return s.tolerant && errors.Is(kindOf(err), ErrStore) }

// aged reports whether a value that was written then is due for a refresh.
func (s *setup) aged(written, now int64) bool {
	return s.def.RefreshAfter > 0 && now-written >= int64(s.def.RefreshAfter)
}

// timeFor returns the time, or zero if r is live at any time.
func (s *setup) timeFor(r *store.Record) int64 {
	if r.Deadline == clock.Never {
		return 0
	}
	return s.clock.Now()
}

// width returns how many keys of a bulk operation go to the store at once.
func (s *setup) width() int {
	if s.shared {
		return remoteWidth
	}
	return 1
}

// bulkSize returns how many keys background work gives a bulk loader at once.
func (s *setup) bulkSize() int { return cmp.Or(s.def.LoadBatch.Size, loadAllBatch) }

// newSetup checks a resolved definition against the cache's types and options.
func (c *engine) newSetup(def config.Cache, providers *backends) (*setup, store.Layout, error) {
	named, given := c.m.named, &c.given
	loader, loaderErr := choose(named, roleLoader, def.Loader, given.source, given.source.exists(), c.types)
	policy, policyErr := choose(named, rolePolicy, def.Expiry.Policy, given.policy, given.policy != nil, c.types)
	weigher, weigherErr := choose(named, roleWeigher, def.Weigher, given.weigher, given.weigher != nil, c.types)
	if err := errors.Join(loaderErr, policyErr, weigherErr); err != nil {
		return nil, store.Layout{}, c.fail(ErrInvalid, err)
	}

	s := &setup{
		def: def, life: newLifetimes(def.Expiry, policy), source: loader,
		counts: !def.NoStatistics, readThrough: loader.exists() && !def.NoReadThrough,
	}
	s.heedsReads, s.trustsNear = s.life.heedsReads(), s.life.policy.Access == nil
	s.watchful = s.heedsReads || def.RefreshAfter != 0
	s.putLifetime = s.life.afterWrite

	layout, err := c.newLayout(s, providers, weigher)
	if err == nil {
		err = errors.Join(s.checkLoading(), checkWeakness(def, c.types))
	}
	if err == nil && def.Codec != "" && given.codecAsGiven != nil {
		err = fmt.Errorf("the definition names the codec %q, and Options gives one too", def.Codec)
	}
	return s, layout, c.fail(ErrInvalid, err)
}

func (s *setup) checkLoading() error {
	var errs []error
	need := func(set, have bool, setting, what string) {
		if set && !have {
			errs = append(errs, fmt.Errorf("%s needs %s", setting, what))
		}
	}
	loads := s.source.exists()
	need(s.def.RefreshAfter != 0, loads, "refreshAfter", "a loader")
	need(s.def.LoadBeforeConditional, loads, "loadBeforeConditional", "a loader")
	need(s.def.Resilience != config.Resilience{}, loads, "resilience", "a loader")
	need(s.def.LoadBatch.Size > 0, s.source.many != nil, "loadBatch", "a bulk loader, which has a LoadAll method")
	return errors.Join(errs...)
}

func checkWeakness(def config.Cache, of types) error {
	if t := of.key; def.WeakKeys && t.Kind() != reflect.Pointer {
		return fmt.Errorf("weakKeys needs keys of a pointer type, and these are %v", t)
	}
	if t := of.value; def.WeakValues && t.Kind() != reflect.Pointer {
		return fmt.Errorf("weakValues needs values of a pointer type, and these are %v", t)
	}
	return nil
}

// tiersOf returns the stores of a resolved definition, nearest first.
func tiersOf(def config.Cache) []config.Tier {
	if len(def.Tiers) > 0 {
		return def.Tiers
	}
	return []config.Tier{{Provider: def.Provider, MaxEntries: def.MaxEntries, MaxBytes: def.MaxBytes, MaxWeight: def.MaxWeight}}
}

// providerOf returns the name of a definition's provider, or those of its tiers.
func providerOf(def config.Cache) string {
	var names []string
	for _, tier := range tiersOf(def) {
		names = append(names, tier.Provider)
	}
	return strings.Join(names, "+")
}

// newLayout returns the stores of s, and sets what follows from them.
func (c *engine) newLayout(s *setup, providers *backends, weigher func(any, any) int64) (layout store.Layout, _ error) {
	var specs []store.Spec
	var counted, weighed bool
	for _, tier := range tiersOf(s.def) {
		spec, err := newSpec(s.def, tier, providers, weigher)
		if err != nil {
			return layout, err
		}
		counted, weighed = counted || tier.MaxEntries > 0, weighed || spec.Unit != spi.UnitEntries
		specs = append(specs, spec)
	}
	if weigher != nil && counted && !weighed {
		return layout, errors.New("a weigher needs maxWeight or maxBytes, and the limit is maxEntries")
	}

	last := len(specs) - 1
	layout = store.Layout{Authority: specs[last], Linger: s.def.Resilience.StaleFor, Clock: c.m.steady}
	layout.Codec = func() (codec.Codec[any], error) { return c.typing.newCodec(s.def.Codec) }
	layout.Authority.InitialCapacity = s.def.InitialCapacity
	if a := &layout.Authority; a.Backend.Traits.Kind == spi.KindObjects {
		a.Renewable, a.Span = s.heedsReads, s.life.span
	}
	var brief time.Duration
	if idle := s.life.afterAccess; idle != expiry.Forever && last > 0 {
		brief = max(min(idle/100, 100*time.Millisecond), 1)
	}
	for _, spec := range specs[:last] {
		if brief > 0 { // a read of a copy does not renew the entry
			spec.KeepFor = min(cmp.Or(spec.KeepFor, brief), brief)
		}
		layout.Near = append(layout.Near, spec)
	}

	s.provider, s.authorityTier = providerOf(s.def), uint8(last)
	s.copies = layout.Authority.Copies()
	s.shared = layout.Authority.Backend.Traits.Kind == spi.KindShared && !layout.Authority.Off
	s.tolerant = s.def.OnStoreError == config.StoreErrorMiss || s.def.OnStoreError == "" && s.shared
	if s.shared {
		layout.Clock = c.m.wall
		s.leastRenewal = int64(brief) // each renewal drops every process's copies
	}
	s.clock = layout.Clock
	return layout, nil
}

func newSpec(def config.Cache, tier config.Tier, providers *backends, weigher func(any, any) int64) (spec store.Spec, err error) {
	if spec.Backend, err = providers.get(tier.Provider); err != nil {
		return spec, err
	}
	spec.KeepFor = tier.KeepFor
	spec.ByValue, spec.WeakKeys, spec.WeakValues, spec.Soft = def.StoreByValue, def.WeakKeys, def.WeakValues, def.SoftValues

	switch limit := cmp.Or(tier.MaxEntries, tier.MaxBytes, tier.MaxWeight); {
	case limit == config.Off:
		spec.Off = true
	case limit == config.Unbounded:
	case tier.MaxEntries != 0:
		spec.Limit = limit
	case tier.MaxBytes != 0:
		spec.Limit, spec.Unit, spec.Weigher, spec.WeigherName = limit, spi.UnitBytes, weigher, def.Weigher
	case weigher == nil:
		return spec, errors.New("maxWeight needs a weigher")
	default:
		spec.Limit, spec.Unit, spec.Weigher, spec.WeigherName = limit, spi.UnitWeight, weigher, def.Weigher
	}
	return spec, nil
}

// publish makes s the cache's setup, with the fast paths if fast. The fast paths
// of the setup before must be off by the time that the stack starts to change.
func (c *engine) publish(s setup, fast bool) {
	c.mu.Lock()
	defer c.mu.Unlock()

	s.slowDown()
	if fast && !c.closed.Load() && c.typing.plainHash && !s.def.Timings {
		hits, puts, byteHits := c.stack.Direct()
		if s.life.policy.Access == nil {
			s.hits, s.byteHits = hits, byteHits && !s.watchful
		}
		if c.writer == nil && s.setbacks == nil && s.life.blind() && s.life.jitter == 0 && !s.heedsReads {
			s.puts = puts
		}
	}
	c.stats.on.Store(s.counts)
	c.background.SetLimit(s.def.LoadConcurrency)
	c.setup.Store(&s)
}

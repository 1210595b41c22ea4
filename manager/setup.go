package manager

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/budget"
	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/lifetime"
	"github.com/larder-cache/larder/internal/loading"
	"github.com/larder-cache/larder/internal/resilience"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// A setup is what a definition comes to. It never changes: a cache that is
// given another definition gets another setup.
type setup struct {
	// The fast paths. Each is off unless it is the whole of the operation.
	store.Direct
	watchful bool // a hit has more to do: it ages, or an advisor hears of it
	ages     bool // a hit can renew the entry, or start a refresh
	counts   bool

	ownsKeys bool // see [store.Shape.OwnsKeys]

	ops      exec.Settings
	loads    loading.Settings
	def      config.Cache
	provider string           // as it is shown
	backends []*store.Backend // of the tiers, and then via
	via      *store.Backend   // of the bus, or nil
	advised  []int            // the tiers that have advisors
	shares   []*budget.Share  // of the tiers that are auto, the last first
}

// newSetup checks a resolved definition against the cache's types and options.
func (c *engine) newSetup(def config.Cache, providers *backends) (*setup, store.Layout, error) {
	named, given := c.m.named, &c.given
	loader, loaderErr := choose(named, roleLoader, def.Loader, given.source, given.source.Exists(), c.types)
	policy, policyErr := choose(named, rolePolicy, def.Expiry.Policy, given.policy, given.policy != nil, c.types)
	weigher, weigherErr := choose(named, roleWeigher, def.Weigher, given.weigher, given.weigher != nil, c.types)
	if err := errors.Join(loaderErr, policyErr, weigherErr); err != nil {
		return nil, store.Layout{}, c.fail(ErrInvalid, err)
	}

	s := &setup{
		def: def, counts: !def.NoStatistics,
		ops: exec.Settings{
			Life: rulesOf(def.Expiry, policy), RefreshAfter: def.RefreshAfter, StaleFor: def.Resilience.StaleFor, NotFoundFor: def.Resilience.NotFoundFor,
			Weak: def.WeakKeys || def.WeakValues, Soft: def.SoftValues, Timings: def.Timings, Loads: loader.Exists(),
		},
		loads: loading.Settings{
			Source: loader, ReadThrough: loader.Exists() && !def.NoReadThrough, Timeout: max(def.LoadTimeout, 0),
			Concurrency: def.LoadConcurrency, BatchSize: def.LoadBatch.Size, BatchWait: def.LoadBatch.Wait,
			MaxCalls: max(def.MaxConcurrentLoads, 0), ServeStaleAfter: def.Resilience.ServeStaleAfter,
		},
	}
	s.ages = s.ops.Life.HeedsReads() || def.RefreshAfter != 0

	layout, err := c.newLayout(s, providers, weigher)
	if err == nil {
		err = errors.Join(s.checkLoading(), checkWeakness(def, c.types), c.planBus(s, providers))
	}
	if err == nil && def.Codec != "" && given.codecAsGiven != nil {
		err = fmt.Errorf("the definition names the codec %q, and Options gives one too", def.Codec)
	}
	return s, layout, c.fail(ErrInvalid, err)
}

func rulesOf(def config.Expiry, policy *expiry.Policy[any, any]) lifetime.Rules {
	limit := func(d time.Duration) time.Duration {
		switch d {
		case 0, config.Unbounded:
			return expiry.Forever
		case config.Off:
			return 0
		}
		return d
	}
	rules := lifetime.Rules{
		AfterCreate: limit(def.AfterCreate), AfterWrite: limit(def.AfterWrite), AfterAccess: limit(def.AfterAccess),
		Jitter: def.Jitter,
	}
	if policy != nil {
		rules.Policy = *policy
	}
	return rules
}

// remember gives s its resilience memory, which takes over from prev unless that is nil.
func (c *engine) remember(ctx context.Context, s *setup, authority store.Spec, prev *resilience.Memory) (err error) {
	def := s.def.Resilience
	rules := resilience.Rules{StaleFor: def.StaleFor, RetryAfter: def.RetryAfter, MaxRetryAfter: def.MaxRetryAfter, NotFoundFor: def.NotFoundFor, KeySize: c.typing.keySize}
	s.ops.Memory, err = resilience.New(ctx, rules, s.notesSpec(authority), s.ops.Clock, c.env(), prev)
	return c.x.StoreError(ctx, err)
}

func (c *engine) env() store.Env {
	return store.Env{Name: c.name(), Logger: c.x.Log, Hash: c.typing.hash, Form: c.typing.form, Tags: c.invalidated, StandIn: c.standsIn}
}

func (s *setup) checkLoading() error {
	var errs []error
	need := func(set, have bool, setting, what string) {
		if set && !have {
			errs = append(errs, fmt.Errorf("%s needs %s", setting, what))
		}
	}
	loads := s.loads.Source.Exists()
	need(s.def.RefreshAfter != 0, loads, "refreshAfter", "a loader")
	need(s.def.LoadBeforeConditional, loads, "loadBeforeConditional", "a loader")
	need(s.def.Resilience != config.Resilience{}, loads, "resilience", "a loader")
	need(s.def.LoadBatch.Size > 0, s.loads.Source.Many != nil, "loadBatch", "a bulk loader, which has a LoadAll method")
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
		s.ownsKeys = s.ownsKeys || spec.OwnsKeys()
		specs, s.backends = append(specs, spec), append(s.backends, spec.Backend)
	}
	if weigher != nil && counted && !weighed {
		return layout, errors.New("a weigher needs maxWeight or maxBytes, and the limit is maxEntries")
	}

	c.planSizing(s, specs)
	last := len(specs) - 1
	layout = store.Layout{Authority: specs[last], Linger: s.def.Resilience.StaleFor, Clock: c.m.steady}
	layout.Codec = func() (codec.Codec[any], error) { return c.typing.newCodec(s.def.Codec) }
	if s.def.Snapshot.Directory != "" {
		layout.Encodes = "a snapshot"
	} else if s.def.Writer.Journal != "" {
		layout.Encodes = "a journal"
	}
	layout.Authority.InitialCapacity = s.def.InitialCapacity
	if a := &layout.Authority; a.Backend.Traits.Kind == spi.KindObjects {
		a.Renewable, a.Span = s.ops.Life.HeedsReads(), s.ops.Life.Span()
	}
	var brief time.Duration
	if idle := s.ops.Life.AfterAccess; idle != expiry.Forever && last > 0 {
		brief = max(min(idle/100, 100*time.Millisecond), 1)
	}
	for _, spec := range specs[:last] {
		if brief > 0 { // a read of a copy does not renew the entry
			spec.KeepFor = min(cmp.Or(spec.KeepFor, brief), brief)
		}
		layout.Near = append(layout.Near, spec)
	}

	s.provider, s.ops.LastTier = providerOf(s.def), uint8(last)
	s.ops.Copies = layout.Authority.Copies()
	s.ops.Shared = layout.Authority.Backend.Traits.Kind == spi.KindShared && !layout.Authority.Off
	s.ops.Tolerant = s.def.OnStoreError == config.StoreErrorMiss || s.def.OnStoreError == "" && s.ops.Shared
	if s.ops.Shared {
		layout.Clock = c.m.wall
		s.ops.LeastRenewal = brief // each renewal drops every process's copies
	}
	s.ops.Clock = layout.Clock
	return layout, nil
}

func newSpec(def config.Cache, tier config.Tier, providers *backends, weigher func(any, any) int64) (spec store.Spec, err error) {
	if spec.Backend, err = providers.get(tier.Provider); err != nil {
		return spec, err
	}
	spec.KeepFor, spec.ServeAloneFor = tier.KeepFor, min(tier.ServeAloneFor, cmp.Or(tier.KeepFor, tier.ServeAloneFor))
	spec.ByValue, spec.WeakKeys, spec.WeakValues, spec.Soft = def.StoreByValue, def.WeakKeys, def.WeakValues, def.SoftValues

	switch limit := cmp.Or(tier.MaxEntries, tier.MaxBytes, tier.MaxWeight); {
	case limit == config.Off:
		spec.Off = true
	case limit == config.Unbounded:
	case tier.MaxEntries != 0:
		spec.Limit = limit
	case limit == config.Auto:
		spec.Limit, spec.Unit, spec.Weigher, spec.WeigherName = budget.Nothing, spi.UnitBytes, weigher, def.Weigher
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

	s.Direct = store.Direct{}
	if life := &s.ops.Life; fast && !c.x.Closed() {
		direct := c.x.Stack.Direct()
		if c.x.Queue == nil { // where a key that lies in an entry would keep that alive
			s.Keys = direct.Keys
		}
		typed := c.typing.plainHash && !s.def.Timings
		if typed && life.Policy.Access == nil {
			s.Hits, s.Bytes = direct.Hits, direct.Bytes && !s.ages
			s.Advisor = direct.Advisor
		}
		if typed && c.x.Writer == nil && s.via == nil && s.ops.Memory == nil && life.Blind() && life.Jitter == 0 && !life.HeedsReads() {
			s.Puts = direct.Puts
		}
	}
	s.watchful = s.ages || s.Advisor != nil
	c.setup.Store(&s) // first, so that no fast path outlasts the settings that allowed it
	c.statsMask.Switch(&c.x.Stats, s.def.NoStatistics && s.counts)
	c.x.Stats.Switch(s.counts)
	c.x.Configure(&s.ops)
	c.loader.Configure(&s.loads)
}

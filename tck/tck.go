package tck

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

const (
	defaultTimeout = 30 * time.Second

	// maxHangs is how many cases may hang before the rest fail without running.
	maxHangs = 5
)

// An Option changes how [Run] checks a provider.
type Option func(*suite)

// WithNearTiers puts tiers, nearest first, in front of the provider in every
// cache. Their providers must be registered. The cases that call the provider
// directly are left out, since tiers make no difference to them.
func WithNearTiers(tiers ...config.Tier) Option {
	return func(s *suite) { s.near = slices.Clone(tiers) }
}

// WithTimeout sets how long a case waits for something that has to happen, by
// default 30 seconds. A whole case may take twice that. Only a failing case
// waits so long.
func WithTimeout(d time.Duration) Option {
	return func(s *suite) { s.timeout = d }
}

// WithSeed chooses other random operations than the default seed of 1 does.
func WithSeed(seed uint64) Option {
	return func(s *suite) { s.seed = seed }
}

// Run checks provider, with one subtest of t for each case. A provider that
// takes options is passed already configured, and Run does not close it.
//
// Every store gets a name that no other run uses, and a shared store is cleared
// when its case ends.
func Run(t *testing.T, provider spi.Provider, opts ...Option) {
	t.Helper()
	s, err := newSuite(provider, opts...)
	if err != nil {
		t.Fatal(err)
	}

	var ran, failed int
	var skipped []string
	for _, c := range s.cases() {
		t.Run(c.name, func(t *testing.T) {
			if lacks := s.lacks(c.needs); lacks != "" {
				skipped = append(skipped, fmt.Sprintf("\n\t%s: %s", c.name, lacks))
				t.Skip(lacks)
			}
			ran++
			if err := s.try(c); err != nil {
				failed++
				t.Error(err)
			}
		})
	}
	t.Logf("%d cases ran, %d failed, %d skipped%s", ran, failed, len(skipped), strings.Join(skipped, ""))
}

// A suite is one run of the kit.
type suite struct {
	provider spi.Provider
	traits   spi.Traits
	near     []config.Tier
	timeout  time.Duration
	seed     uint64

	id    string // sets this run's store names apart on a shared server
	names atomic.Int64
	hangs int
	optional
}

// optional says which optional interfaces the provider's stores have.
type optional struct {
	resizer, sizeLimiter, scale, batchGetter, watcher, unwrapper, emptyKeeper, restorer bool

	headerRanger, headerSwapper, locator bool
}

func newSuite(provider spi.Provider, opts ...Option) (*suite, error) {
	s := &suite{provider: provider, timeout: defaultTimeout, seed: 1, id: rand.Text()[:10]}
	for _, opt := range opts {
		if opt != nil {
			opt(s)
		}
	}
	switch {
	case provider == nil:
		return nil, errors.New("tck: the provider is nil")
	case s.timeout <= 0:
		return nil, fmt.Errorf("tck: the timeout is %v, and must be positive", s.timeout)
	}
	return s, s.try(testCase{
		rule: "Open returns a store of the kind that Traits names.",
		run: func(t *trial) {
			s.traits = provider.Traits()
			store := t.openStore(spi.Config{}).raw
			_, s.resizer = store.(spi.Resizer)
			_, s.unwrapper = store.(spi.Unwrapper)
			if !s.objects() {
				_, s.sizeLimiter = store.(spi.SizeLimiter)
				_, s.scale = store.(spi.WeightReporter)
				_, s.batchGetter = store.(spi.BatchGetter)
			}
			if s.shared() {
				_, s.watcher = store.(spi.Watcher)
				_, s.locator = store.(spi.Locator)
				keeper, ok := store.(spi.EmptyKeeper)
				s.emptyKeeper = ok && keeper.KeepsEmpty()
				s.headerRanger, s.headerSwapper = dealsInHeaders(t.ctx, store)
				// A failure is for the cases to report.
				if l, _, err := store.(spi.SharedStore).Lease(t.ctx, "k", spi.LeaseWrite); err == nil {
					_, s.restorer = l.(spi.Restorer)
					_ = l.Release(t.ctx)
				}
			}
		},
	})
}

func (s *suite) objects() bool { return s.traits.Kind == spi.KindObjects }
func (s *suite) shared() bool  { return s.traits.Kind == spi.KindShared }
func (s *suite) tiered() bool  { return len(s.near) > 0 }

// A testCase is one named rule, and the code that checks it.
type testCase struct {
	name  string
	needs ability
	rule  string
	run   func(*trial)
}

// An ability is a set of things that a provider can declare it lacks.
type ability int

const (
	always ability = 0

	limits ability = 1 << iota
	notices
	pinning
	sweeping
)

// lacks says which declaration rules out a case with these needs, if any does.
func (s *suite) lacks(needs ability) string {
	switch {
	case needs&limits != 0 && s.traits.Unbounded:
		return "the provider declares Unbounded"
	case needs&notices != 0 && s.traits.SilentEvictions:
		return "the provider declares SilentEvictions"
	case needs&pinning != 0 && s.traits.NoPinning:
		return "the provider declares NoPinning"
	case needs&sweeping != 0 && s.shared():
		return "the provider declares Shared, which has no background sweep"
	}
	return ""
}

// cases lists the cases that belong to the provider's kind and interfaces.
func (s *suite) cases() []testCase {
	direct := !s.tiered()
	return slices.Concat(
		when(direct, storeCases(s)...),
		when(direct && !s.shared(), persistentCases()...),
		when(direct, limitCases()...),
		when(direct && s.objects(), objectCases()...),
		when(direct && !s.objects(), byteCases(s)...),
		when(direct && s.shared(), sharedCases()...),
		when(direct && s.shared(), leaseCases()...),
		when(direct && s.watcher, watcherCases()...),
		when(direct, optionalCases(s)...),
		when(s.emptyKeeper, emptyCases(s)...),
		when(s.restorer, restoreCases(s)...),
		when(direct && s.locator, locatorCase()),
		when(direct && s.headerRanger, headerRangerCases()...),
		when(direct && s.headerSwapper, headerSwapperCases()...),

		tableCases(), orderCases(), expiryCases(), loadCases(), writeCases(s), eventCases(),
		failureCases(s), lifecycleCases(), typeCases(s), sizeCases(s), refreshCases(), viewCases(),
		adminCases(), weakCases(s), modelCases(),
		outdatedCases(s), tagCases(s),
		when(s.shared(), fleetCases(s)...),
		when(direct && s.shared(), renewalCases()...),
		when(s.tiered(), tierCases(s)...),
		when(s.tiered() && s.shared(), aloneCases(s)...),
	)
}

func when(applies bool, cases ...testCase) []testCase {
	if !applies {
		return nil
	}
	return cases
}

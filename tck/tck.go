package tck

import (
	"slices"
	"sync"
	"testing"

	"github.com/larder-cache/larder/spi"
)

// Run checks provider, with one subtest of t for each case. A provider that
// takes options is passed already configured, and Run does not close it. One
// that is a [spi.Bus] is checked as that too.
//
// Every store gets a name that no other run uses, and a shared store is cleared
// when its case ends.
func Run(t *testing.T, provider spi.Provider, opts ...Option) {
	t.Helper()
	run(t, newSuite(provider, opts...))
}

// RunBus is [Run] for a provider that only carries messages, and opens no store.
func RunBus(t *testing.T, provider spi.Provider, opts ...Option) {
	t.Helper()
	s := newSuite(provider, opts...)
	s.busOnly = true
	run(t, s)
}

func run(t *testing.T, s *suite) {
	t.Helper()
	defer func() {
		if err := s.tearDown(); err != nil {
			t.Error(err)
		}
	}()
	if err := s.setUp(); err != nil {
		t.Fatal(err)
	}

	var outcomes journal[outcome]
	check := func(c testCase) {
		t.Run(c.name, func(t *testing.T) {
			if lacks := s.lacks(c.needs); lacks != "" {
				outcomes.add(outcome{name: c.name, skipped: lacks})
				t.Skip(lacks)
			}
			err := s.try(c)
			if outcomes.add(outcome{name: c.name, failed: err != nil}); err != nil {
				t.Error(err)
			}
		})
	}
	// Not t.Parallel, which runs only as many at once as there are processors, and after Run has returned.
	var waiting sync.WaitGroup
	for _, c := range s.cases() {
		if c.needs&realTime != 0 {
			waiting.Go(func() { check(c) })
		} else {
			waiting.Wait()
			check(c)
		}
	}
	waiting.Wait()
	t.Log(s.summary(outcomes.take()))
}

// A testCase is one named rule, and the code that checks it.
type testCase struct {
	name  string
	needs ability
	rule  string
	run   func(*trial)
}

// An ability is a set of things that a case needs of the provider or the run.
type ability int

const (
	always ability = 0

	limits ability = 1 << iota
	notices
	pinning
	sweeping
	listing
	scanning   // CleanUp finds the expired entries
	persisting // as the provider declares
	reopening  // declared or not
	instances
	discarding
	leaseTiming
	pausing

	// realTime marks a case that mostly waits. Such cases run side by side where they follow
	// one another.
	realTime
)

// lacks says what rules out a case with these needs, if anything does.
func (s *suite) lacks(needs ability) string {
	switch {
	case needs&persisting != 0 && !s.traits.Persistent, needs&reopening != 0 && !s.reopens:
		return "the provider does not declare Persistent"
	case needs&limits != 0 && s.traits.Unbounded:
		return "the provider declares Unbounded"
	case needs&notices != 0 && s.traits.SilentEvictions:
		return "the provider declares SilentEvictions"
	case needs&pinning != 0 && s.traits.NoPinning:
		return "the provider declares NoPinning"
	case needs&sweeping != 0 && s.shared():
		return "the provider declares Shared, which has no background sweep"
	case needs&listing != 0 && s.traits.Unlisted, needs&scanning != 0 && s.traits.Unlisted && s.shared():
		return "the provider declares Unlisted"
	case needs&discarding != 0 && s.discardDelay == nil:
		return "the run has no WithDiscardDelay"
	case needs&leaseTiming != 0 && s.leaseTime == nil:
		return "the run has no WithLeaseTime"
	case needs&instances != 0 && s.another == nil:
		return "the run has no WithAnother"
	case needs&pausing != 0 && s.pause == nil:
		return "the run has no WithPause"
	}
	return ""
}

// cases lists the cases that belong to the provider's kind and interfaces.
func (s *suite) cases() []testCase {
	_, configurable := s.provider.(spi.Configurable)
	if s.busOnly {
		return slices.Concat(when(configurable, configureCase()), busCases())
	}
	direct := !s.tiered()
	return slices.Concat(
		when(direct, storeCases(s)...),
		when(direct && s.traits.Kind == spi.KindBytes, persistentCases()...),
		when(direct, limitCases()...),
		when(direct && s.objects(), objectCases()...),
		when(direct && !s.objects(), slices.Concat(byteCases(s), copyCases(), contextCases())...),
		when(direct && s.shared(), slices.Concat(sharedCases(), leaseCases(), atomicCases(s), timeCases())...),
		when(direct && s.watcher, watcherCases()...),
		when(direct, optionalCases(s)...),
		when(direct && configurable, configureCase()),
		when(s.emptyKeeper, emptyCases(s)...),
		when(s.restorer, restoreCases(s)...),
		when(direct && s.locator, locatorCase()),
		when(direct && s.headerRanger, headerRangerCases(s)...),
		when(direct && s.headerSwapper, headerSwapperCases()...),
		when(direct && s.bus, busCases()...),

		tableCases(), orderCases(), expiryCases(), loadCases(), writeCases(s), eventCases(),
		failureCases(s), lifecycleCases(s), typeCases(s), sizeCases(s), refreshCases(), viewCases(),
		adminCases(s), weakCases(s), modelCases(),
		outdatedCases(s), tagCases(s),
		when(s.traits.Unlisted, unlistedCases()...),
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

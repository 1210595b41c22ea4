package tck

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/spi"
)

// A fault is a provider that is broken in one way, the case that names that
// way, and what the case has to say.
type fault struct {
	name, caught, says string
	provider           spi.Provider
}

func TestBrokenProvidersAreCaught(t *testing.T) {
	ctx := t.Context()
	var waiting sync.WaitGroup
	for _, f := range slices.Concat(byteFaults(ctx), objectFaults(), sharedFaults(), faultsUnderAManager(ctx), persistentFaults(), busFaults(ctx), remoteFaults()) {
		s := mustSuite(t, f.provider)
		c := find(t, s, f.caught)
		run := func() { t.Run(f.name, func(t *testing.T) { f.check(t, s, c) }) }
		if c.needs&realTime != 0 {
			waiting.Go(run)
		} else {
			run()
		}
	}
	waiting.Wait()
}

func (f fault) check(t *testing.T, s *suite, c testCase) {
	if lacks := s.lacks(c.needs); lacks != "" {
		t.Fatalf("%s is skipped: %s", c.name, lacks)
	}
	// Some faults show only by a wait that runs out, so the timeout starts short. On a busy machine
	// that can strike before the fault does, and a race or a moment can be missed, so it tries again.
	var err error
	for s.timeout = 200 * time.Millisecond; s.timeout < 2*defaultTimeout; s.timeout *= 4 {
		s.hangs.Store(0)
		if err = s.try(c); err == nil && c.needs&realTime == 0 {
			break
		}
		if err != nil && strings.Contains(err.Error(), f.says) && strings.Contains(err.Error(), c.rule) {
			t.Log(strings.SplitN(err.Error(), "\n  at: ", 2)[0])
			return
		}
	}
	t.Fatalf("%s does not fail with its rule and %q: %v", c.name, f.says, err)
}

func TestRunEndsWhenEveryCaseHangs(t *testing.T) {
	s := mustSuite(t, byteProvider)
	s.timeout = 10 * time.Millisecond
	hang := testCase{run: func(*trial) { <-t.Context().Done() }}
	for i := range maxHangs + 1 {
		want := "timed out"
		if i == maxHangs {
			want = "not run"
		}
		if err := s.try(hang); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("hang %d gave %v, want %q", i, err, want)
		}
	}
}

func TestSkipsFollowTraits(t *testing.T) {
	for _, test := range []struct {
		traits  spi.Traits
		skipped string
		runs    string
	}{
		{spi.Traits{Unbounded: true}, "limit/entries", "limit/none"},
		{spi.Traits{SilentEvictions: true}, "limit/evictions-are-reported", "limit/entries"},
		{spi.Traits{Unlisted: true}, "store/range", "store/clear"},
		{spi.Traits{}, "store/reopened", "store/same-name"},
		{spi.Traits{NoPinning: true}, "limit/pinned", "limit/weights"},
	} {
		s := mustSuite(t, provider{test.traits, byteProvider.open})
		if s.lacks(find(t, s, test.skipped).needs) == "" || s.lacks(find(t, s, test.runs).needs) != "" {
			t.Errorf("%+v must skip %s and run %s", test.traits, test.skipped, test.runs)
		}
	}
	for _, p := range []spi.Provider{onDisk("", persistent).with(WithPause(func() func() { return nil })), objectProvider} {
		s := mustSuite(t, p)
		names := map[string]bool{}
		for _, c := range s.cases() {
			if names[c.name] || c.rule == "" || s.lacks(c.needs) != "" {
				t.Errorf("%s is repeated, has no rule, or is skipped with nothing lacking", c.name)
			}
			names[c.name] = true
		}
	}
}

func TestAMistakeInTheSetUpIsOneFailure(t *testing.T) {
	with := func(p spi.Provider, opts ...Option) configured { return configured{p, opts} }
	another := func(p spi.Provider) Option { return WithAnother(func() spi.Provider { return p }) }
	tier := func(name string) Option { return WithNearTiers(config.Tier{Provider: name}) }
	broker := onBroker(t.Context(), "")
	for says, p := range map[string]spi.Provider{
		"is nil":                     nil,
		"must be positive":           with(byteProvider, WithTimeout(0)),
		"not a store of kind":        provider{spi.Traits{Kind: spi.KindShared}, byteProvider.open},
		"panic: no backend":          provider{open: func(spi.Config) spi.Store { panic("no backend") }},
		"entries are on the heap":    provider{spi.Traits{Kind: spi.KindObjects, Persistent: true}, objectProvider.open},
		"needs keepFor":              onServer("", time.Second).with(tier("native")),
		"unheard-of":                 with(byteProvider, tier("unheard-of")),
		"returned nil":               with(new(memshared.Server), another(nil)),
		"traits of another instance": with(new(memshared.Server), another(byteProvider)),
		"different backends":         with(new(memshared.Server), another(new(memshared.Server))),
		"only for a shared store":    with(byteProvider, WithLeaseTime(time.Second)),
		"at most 30s":                with(new(memshared.Server), WithDiscardDelay(time.Hour)),
		"is checked with RunBus":     broker.Provider,
		"is not a spi.Bus":           with(byteProvider, broker.opts...),
	} {
		if err := suiteOf(p).setUp(); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got the error %v, want %q", err, says)
		}
	}
}

// A closable provider counts those that are open.
type closable struct {
	spi.Provider
	open *atomic.Int32
}

func (c *closable) Close() error {
	c.open.Add(-1)
	return nil
}

func TestTheKitClosesOnlyTheInstancesThatItAskedFor(t *testing.T) {
	for name, backend := range map[string]spi.Provider{"shared/same-entries": new(memshared.Server), "store/reopened": onDisk("", persistent).Provider} {
		var open, made atomic.Int32
		another := func() spi.Provider { made.Add(1); open.Add(1); return &closable{backend, &open} }
		s := mustSuite(t, configured{another(), []Option{WithAnother(another)}})
		if err := errors.Join(s.try(find(t, s, name)), s.tearDown()); err != nil || made.Load() < 2 || open.Load() != 1 {
			t.Errorf("%s left %d of %d instances open, want only the first, and gave the error %v", name, open.Load(), made.Load(), err)
		}
	}
}

func TestSummary(t *testing.T) {
	s := mustSuite(t, wrapShared(func(s headerless) watchedStore { return s }))
	outcomes := []outcome{{name: "store/a"}, {name: "store/b", failed: true}, {name: "fleet/c"}}
	for _, name := range []string{"limit/entries", "limit/bytes", "shared/ttl/discards"} {
		outcomes = append(outcomes, outcome{name: name, skipped: s.lacks(find(t, s, name).needs)})
	}
	got := s.summary(outcomes)
	for _, want := range []string{
		"3 cases ran, 1 failed, 3 skipped\nfix first: store/b\nchecked: store 2, fleet 1\n",
		"because the provider declares Unbounded: limit/entries, limit/bytes\n",
		"because the run has no WithDiscardDelay: shared/ttl/discards\n",
		"WithAnother would", "WithDiscardDelay would", "WithLeaseTime would", "WithPause would", "HeaderRanger, HeaderSwapper, EmptyKeeper",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("the summary lacks %q:\n%s", want, got)
		}
	}
	if got := mustSuite(t, byteProvider).summary(nil); !strings.Contains(got, "Traits.Persistent would") || strings.Contains(got, "WithLeaseTime") {
		t.Errorf("the summary for a local store is:\n%s", got)
	}
	if got := mustSuite(t, onServer("", time.Second)).summary(nil); strings.Count(got, "would check") != 1 {
		t.Errorf("with every option but tiers, the summary is:\n%s", got)
	}
}

func suiteOf(p spi.Provider) *suite {
	if c, ok := p.(configured); ok {
		return newSuite(c.Provider, c.opts...)
	}
	return newSuite(p)
}

func mustSuite(t *testing.T, p spi.Provider) *suite {
	t.Helper()
	s := suiteOf(p)
	if err := s.setUp(); err != nil {
		t.Fatal(err)
	}
	return s
}

func find(t *testing.T, s *suite, name string) testCase {
	t.Helper()
	for _, c := range s.cases() {
		if c.name == name {
			return c
		}
	}
	t.Fatalf("there is no case %s", name)
	return testCase{}
}

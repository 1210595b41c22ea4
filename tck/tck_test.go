package tck

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/spi"
)

// A fault is a provider that is broken in one way, the case that names that
// way, and what the case has to say.
type fault struct {
	name, caught, says string
	provider           spi.Provider
}

// Only these faults show by something not happening, so only they wait.
var waitedFor = []string{"timed out", "outlive", "still reachable"}

func TestBrokenProvidersAreCaught(t *testing.T) {
	for _, f := range slices.Concat(byteFaults(t.Context()), objectFaults(), sharedFaults(), faultsUnderAManager(t.Context())) {
		t.Run(f.name, func(t *testing.T) {
			s := mustSuite(t, f.provider)
			c := find(t, s, f.caught)
			// On a busy machine a short timeout can strike before the fault does.
			if slices.Contains(waitedFor, f.says) {
				s.timeout = 200 * time.Millisecond
			}
			for {
				s.hangs = 0
				err := s.try(c)
				if err == nil {
					t.Fatalf("%s passed", f.caught)
				}
				if strings.Contains(err.Error(), f.says) && strings.Contains(err.Error(), c.rule) {
					return
				}
				if s.timeout *= 4; s.hangs == 0 || s.timeout > defaultTimeout {
					t.Fatalf("%s does not state its rule and %q: %v", f.caught, f.says, err)
				}
			}
		})
	}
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
		{spi.Traits{NoPinning: true}, "limit/pinned", "limit/weights"},
	} {
		s := mustSuite(t, provider{test.traits, byteProvider.open})
		if s.lacks(find(t, s, test.skipped).needs) == "" || s.lacks(find(t, s, test.runs).needs) != "" {
			t.Errorf("%+v must skip %s and run %s", test.traits, test.skipped, test.runs)
		}
	}
	for _, p := range []spi.Provider{byteProvider, objectProvider} {
		s := mustSuite(t, p)
		names := map[string]bool{}
		for _, c := range s.cases() {
			if names[c.name] || c.rule == "" || s.lacks(c.needs) != "" {
				t.Errorf("%s is repeated, has no rule, or is skipped with nothing declared", c.name)
			}
			names[c.name] = true
		}
	}
}

func TestUnusableProviders(t *testing.T) {
	for says, p := range map[string]spi.Provider{
		"is nil":              nil,
		"not a store of kind": provider{spi.Traits{Kind: spi.KindShared}, byteProvider.open},
		"panic: no backend":   provider{open: func(spi.Config) spi.Store { panic("no backend") }},
	} {
		if _, err := newSuite(p); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got the error %v, want %q", err, says)
		}
	}
}

func mustSuite(t *testing.T, p spi.Provider) *suite {
	t.Helper()
	s, err := newSuite(p)
	if err != nil {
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

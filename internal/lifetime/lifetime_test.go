package lifetime_test

import (
	"cmp"
	"reflect"
	"testing"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/lifetime"
	"github.com/larder-cache/larder/internal/store"
)

// limits returns l with no limit in place of each zero.
func limits(l lifetime.Rules) *lifetime.Rules {
	for _, d := range []*time.Duration{&l.AfterCreate, &l.AfterWrite, &l.AfterAccess} {
		*d = cmp.Or(*d, expiry.Forever)
	}
	return &l
}

// write returns the record of a write over old, which can be nil.
func write(t *testing.T, l *lifetime.Rules, old *store.Record, now int64) *store.Record {
	t.Helper()
	term, err := l.OnWrite("k", "v", old, now)
	r := &store.Record{Written: now}
	if l.Stamp(r, term); err != nil || l.BoundsOf(r) != term.Bounds {
		t.Errorf("the bounds %v come back as %v, with the error %v", term.Bounds, l.BoundsOf(r), err)
	}
	return r
}

func TestAFixedTermIsWhatTheRulesComeTo(t *testing.T) {
	each := []time.Duration{0, 10, 20, expiry.Forever}
	for i := range 128 {
		l := lifetime.Rules{AfterCreate: each[i%4], AfterWrite: each[i/4%4], AfterAccess: each[i/16%4], Jitter: time.Duration(i / 64)}
		fixed := store.Record{Written: 100}
		if !l.StampFixed(&fixed) {
			continue
		}
		if want := write(t, &l, nil, 100); !reflect.DeepEqual(&fixed, want) {
			t.Errorf("%+v gives %+v, want %+v", l, fixed, want)
		}
	}
}

func TestTheEarliestLimitWins(t *testing.T) {
	for name, c := range map[string]struct {
		rules   lifetime.Rules
		want    [3]int64 // the deadline after a creation at 100, an update at 110 and a read at 120
		bounded bool     // the settings do not imply the bounds
	}{
		"none":             {lifetime.Rules{}, [3]int64{clock.Never, clock.Never, clock.Never}, false},
		"create":           {lifetime.Rules{AfterCreate: 50}, [3]int64{150, 150, 150}, false},
		"write":            {lifetime.Rules{AfterWrite: 50}, [3]int64{150, 160, 160}, false},
		"access":           {lifetime.Rules{AfterAccess: 50}, [3]int64{150, 160, 170}, false},
		"write and access": {lifetime.Rules{AfterWrite: 55, AfterAccess: 50}, [3]int64{150, 160, 165}, false},
		"create and write": {lifetime.Rules{AfterCreate: 55, AfterWrite: 50}, [3]int64{150, 155, 155}, true},
		"a policy":         {lifetime.Rules{Policy: *expiry.Accessed[any, any](50)}, [3]int64{150, 150, 170}, false},
		"policy and write": {lifetime.Rules{AfterWrite: 45, Policy: *expiry.Accessed[any, any](50)}, [3]int64{145, 150, 155}, true},
	} {
		l := limits(c.rules)
		created := write(t, l, nil, 100)
		updated := write(t, l, created, 110)
		read, err := l.OnRead("k", "v", updated, 120)
		if got := [3]int64{created.Deadline, updated.Deadline, read.Deadline}; got != c.want || updated.Bounded() != c.bounded || err != nil {
			t.Errorf("%s: got %v, want %v; bounded: %t; error: %v", name, got, c.want, updated.Bounded(), err)
		}
	}
}

func TestAReadDoesNotMoveAHardDeadline(t *testing.T) {
	idle, set := limits(lifetime.Rules{AfterAccess: 500}), &store.Record{Written: 100}
	idle.Stamp(set, idle.Until(150, 100))
	for name, r := range map[string]*store.Record{
		"that the user has set": set,
		"of earlier settings":   write(t, limits(lifetime.Rules{AfterWrite: 50}), nil, 100),
	} {
		if term, _ := idle.OnRead("k", "v", r, 120); term.Deadline != 150 {
			t.Errorf("a deadline %s has moved to %d", name, term.Deadline)
		}
	}
}

func TestJitterShortensButNeverToNothing(t *testing.T) {
	l, seen := limits(lifetime.Rules{AfterWrite: 3, Jitter: time.Hour}), map[int64]bool{}
	for range 200 { // which miss one of three values less than once in 10^34 runs
		seen[write(t, l, nil, 100).Deadline] = true
	}
	if len(seen) != 3 || !seen[101] || !seen[103] {
		t.Errorf("the deadlines are %v, want 101 to 103", seen)
	}
}

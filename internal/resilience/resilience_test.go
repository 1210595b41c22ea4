package resilience_test

import (
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/resilience"
	"github.com/larder-cache/larder/internal/store"
)

var (
	key       = store.Key{Key: "k", Hash: 1}
	errLoader = fault.Cache("test").Fail(fault.ErrLoader, errors.New("boom"))
	rules     = resilience.Rules{StaleFor: 30, RetryAfter: 2, MaxRetryAfter: 7, NotFoundFor: 5}
)

// A rig is a memory on a manual clock.
type rig struct {
	*resilience.Memory
	t     *testing.T
	clock *expiry.ManualClock
}

func open(t *testing.T) *rig {
	r := &rig{t: t, clock: expiry.NewManualClock()}
	r.configure(rules)
	return r
}

func (r *rig) configure(rules resilience.Rules) {
	env := store.Env{Form: store.FormOf[string, string](), Logger: slog.New(slog.DiscardHandler), Hash: func(any) uint64 { return key.Hash }}
	m, err := resilience.New(r.t.Context(), rules, store.Spec{}, clock.New(r.clock), env, r.Memory)
	if err = errors.Join(err, m.Fit(r.t.Context(), r.Memory)); err != nil {
		r.t.Fatal(err)
	}
	r.Memory = m
}

func (r *rig) failing() bool { return r.Failure(key, 0) != nil }
func (r *rig) stale() bool   { return r.Stale(key, 0) != nil }

// expire remembers a value that expired that long ago.
func (r *rig) expire(ago int64) {
	r.KeepStale(key, &store.Record{Value: "v", Deadline: r.clock.Now().UnixNano() - ago}, 0, 0)
}

// lasts advances the clock for as long as cond holds, which has to be for want.
func (r *rig) lasts(cond func() bool, want time.Duration) {
	r.t.Helper()
	var got time.Duration
	for ; got <= want && cond(); got++ {
		r.clock.Advance(1)
	}
	if got != want {
		r.t.Errorf("it has lasted %v, want %v", got, want)
	}
}

func TestFailuresInARowDoubleThePause(t *testing.T) {
	r := open(t)
	for _, pause := range []time.Duration{2, 4, 7, 7} {
		r.Remember(key, errLoader, 0)
		r.lasts(r.failing, pause)
	}
	r.clock.Advance(rules.MaxRetryAfter) // which ends the row
	r.Remember(key, errLoader, 0)
	r.lasts(r.failing, 2)
}

func TestAStaleValueOutlastsAFailureButNotAnAbsence(t *testing.T) {
	r := open(t)
	r.expire(10)
	r.Remember(key, errLoader, 0)
	r.lasts(r.stale, rules.StaleFor-10)

	r.expire(0)
	r.Remember(key, fault.ErrNotFound, 0)
	r.lasts(r.stale, 0)
	r.lasts(r.failing, rules.NotFoundFor)
}

func TestOnlyTheLoadersFailuresAreRemembered(t *testing.T) {
	r := open(t)
	r.Remember(key, fault.Cache("test").Fail(fault.ErrStore, errLoader), 0)
	r.lasts(r.failing, 0)
}

func TestNotesAreForgotten(t *testing.T) {
	for name, c := range map[string]struct {
		do    func(*rig)
		epoch store.Epoch
		kept  bool
	}{
		"by Forget":        {func(r *rig) { r.Forget(key) }, 0, false},
		"by Clear":         {func(r *rig) { r.Clear() }, 0, false},
		"in a later epoch": {func(*rig) {}, 1, false},
		"without rules":    {func(r *rig) { r.configure(resilience.Rules{}) }, 0, false},
		"under new rules":  {func(r *rig) { r.configure(resilience.Rules{StaleFor: 1, MaxRetryAfter: 1}) }, 0, true},
	} {
		r := open(t)
		r.expire(0)
		r.Remember(key, errLoader, 0)
		c.do(r)
		if stale, err := r.Stale(key, c.epoch), r.Failure(key, c.epoch); (stale != nil) != c.kept || (err != nil) != c.kept {
			t.Errorf("%s: the memory has %v and %v, want them kept: %t", name, stale, err, c.kept)
		}
	}
}

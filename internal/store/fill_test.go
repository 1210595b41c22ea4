package store_test

import (
	"errors"
	"testing"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

func (r *rig) beginFill() (*store.Fill, error) {
	f := &store.Fill{Epoch: r.Epoch()}
	r.t.Cleanup(func() { f.End(r.t.Context()) })
	return f, r.BeginFill(r.t.Context(), f, r.key("k"), 0, new(store.Record))
}

// endFill tries to store "loaded" by the right of f.
func (r *rig) endFill(f *store.Fill) error {
	var txn store.Txn
	defer txn.End(r.t.Context())
	if err := r.Resume(r.t.Context(), &txn, r.key("k"), f); err != nil {
		return err
	}
	record := &store.Record{Value: "loaded", Written: r.now(), Deadline: clock.Never}
	r.check(txn.Prepare(record))
	_, err := txn.Commit(r.t.Context(), record, r.now())
	return err
}

func TestAFillIsNotStoredOverALaterChange(t *testing.T) {
	shared := func() spi.Provider { return new(memshared.Server) }
	local := func() spi.Provider { return native.Provider{} }
	for name, c := range map[string]struct {
		provider  func() spi.Provider
		meanwhile func(r, other *rig)
		want      string
	}{
		"nothing":           {local, func(_, _ *rig) {}, "loaded"},
		"a Clear":           {local, func(r, _ *rig) { r.check(r.Clear(t.Context())) }, "absent"},
		"nothing elsewhere": {shared, func(_, _ *rig) {}, "loaded"},
		"another's put":     {shared, func(_, o *rig) { o.put("k", "put", clock.Never) }, "put"},
		"another's removal": {shared, func(_, o *rig) { o.commit("k", nil) }, "absent"},
		"another's Clear":   {shared, func(_, o *rig) { o.check(o.Clear(t.Context())) }, "absent"},
		// Its lease revokes the fill's, but the value is as it was.
		"another's look": {shared, func(_, o *rig) {
			var txn store.Txn
			o.check(o.Begin(t.Context(), &txn, o.key("k"), store.Exclusive, 0))
			txn.End(t.Context())
		}, "loaded"},
	} {
		t.Run(name, func(t *testing.T) {
			provider := c.provider()
			r, other := open(t, provider, store.Spec{}, nil), open(t, provider, store.Spec{}, nil)
			r.put("k", "old", clock.Never)
			f, err := r.beginFill()
			c.meanwhile(r, other)
			r.check(errors.Join(err, r.endFill(f)))
			if got := r.value(r.read("k")); got != c.want {
				t.Errorf("the key has %q, want %q", got, c.want)
			}
		})
	}
}

func TestOneFillAtATimeHasTheLease(t *testing.T) {
	r := open(t, new(memshared.Server), store.Spec{}, nil)
	first, err := r.beginFill()
	r.check(err)
	second, err := r.beginFill()
	if resumed := r.endFill(second); !errors.Is(err, spi.ErrLeased) || !errors.Is(resumed, store.ErrNoLease) {
		t.Errorf("a second fill began with %v, and resumed with %v", err, resumed)
	}
	first.End(t.Context())
	third, err := r.beginFill()
	r.check(err)

	// The lease is of no use in another store.
	if err := open(t, native.Provider{}, store.Spec{}, nil).endFill(third); !errors.Is(err, store.ErrMoved) {
		t.Errorf("a fill resumed in another store with %v", err)
	}
}

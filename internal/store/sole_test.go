package store_test

import (
	"testing"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/providers/native"
)

func TestAHintNeverBringsAnEntryBack(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile func(*rig)
		want      string
	}{
		"nothing":   {func(*rig) {}, "old"},
		"a removal": {func(r *rig) { r.commit("k", nil) }, "absent"},
		"a Clear":   {func(r *rig) { r.check(r.Clear(t.Context())) }, "absent"},
		"a new entry": {func(r *rig) {
			r.commit("k", nil)
			r.put("k", "new", clock.Never)
		}, "new"},
		"a pending removal": {func(r *rig) { r.RemoveLater(r.key("k"), r.now(), store.Announced, false) }, "absent"},
		"another store": {func(r *rig) {
			r.Stack = open(t, native.Provider{}, store.Spec{}, r.hash).Stack
		}, "absent"},
	} {
		r := open(t, native.Provider{}, store.Spec{}, nil)
		first := r.Stack
		r.put("k", "old", clock.Never)
		key, hint, found := store.Locate[string, string](r.Direct().Keys, r.hash("k"), "k")
		c.meanwhile(r)

		txn := store.Txn{Hint: hint}
		r.check(r.Begin(t.Context(), &txn, key, store.Exclusive, store.Forever))
		if txn.LoadValue(); !found || r.value(txn.Old) != c.want {
			t.Errorf("after %s the transaction finds %s, want %s", name, r.value(txn.Old), c.want)
		}
		r.Stack = first
	}
}

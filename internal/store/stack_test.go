package store_test

import (
	"slices"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

// expect checks the number of live entries, and the keys that are due.
func (r *rig) expect(live int, due ...string) {
	r.t.Helper()
	n, err := r.Len(r.t.Context(), r.now(), true)
	r.check(err)
	var got []string
	r.Due(func(keys []store.Key) (int, bool) {
		for _, key := range keys {
			got = append(got, key.Key.(string))
		}
		return len(keys), true
	})
	if slices.Sort(got); n != live || !slices.Equal(got, due) {
		r.t.Errorf("%d entries are live and %q are due, want %d and %q", n, got, live, due)
	}
}

func TestKeysWithOneHashDisplaceEachOther(t *testing.T) {
	for name, spec := range map[string]store.Spec{
		"plain":    {},
		"by value": {Shape: store.Shape{ByValue: true}},
		"in bytes": {Shape: store.Shape{Unit: spi.UnitBytes}, Limit: 1 << 20},
	} {
		t.Run(name, func(t *testing.T) {
			r := open(t, native.Provider{}, spec, func(any) uint64 { return 42 })
			holds := func(when, a, b string, dropped ...string) {
				t.Helper()
				if gotA, gotB := r.value(r.read("a")), r.value(r.read("b")); gotA != a || gotB != b || !slices.Equal(r.dropped, dropped) {
					t.Errorf("%s: a is %s, b is %s and %q were dropped; want %s, %s and %q", when, gotA, gotB, r.dropped, a, b, dropped)
				}
			}
			r.put("a", "apricot", clock.Never)
			r.put("a", "apple", clock.After(r.now(), time.Minute))
			holds("after two puts of a", "apple", "absent")
			r.commit("b", nil)
			holds("after a removal of b", "apple", "absent")
			r.put("b", "bean", clock.Never)
			holds("after a put of b", "absent", "bean", "a=apple")

			r.clock.Advance(time.Hour)
			r.expect(1) // the timer of a went with it
			r.commit("b", nil)
			holds("at the end", "absent", "absent", "a=apple")
			if weight, _ := r.Weight(); weight != 0 {
				t.Errorf("the empty store weighs %d", weight)
			}
		})
	}
}

func TestAPersistentStoresEntriesAreIndexedOnOpen(t *testing.T) {
	d := disk{}
	t.Run("first life", func(t *testing.T) {
		r := open(t, d, store.Spec{}, nil)
		r.put("past", "v", r.now()-1)
		r.put("minute", "v", clock.After(r.now(), time.Minute))
		r.put("hour", "v", clock.After(r.now(), time.Hour))
		r.put("eternal", "v", clock.Never)
	})

	r := open(t, d, store.Spec{}, nil) // with other hashes
	r.expect(3, "past")
	r.clock.Advance(time.Minute - 1)
	r.expect(3, "past")
	r.clock.Advance(1)
	r.expect(2, "minute", "past")
	if record := r.read("minute"); !record.Present || record.Live(r.now()) {
		t.Errorf("at its deadline, the entry is %+v", record)
	}

	r.commit("past", nil)
	r.commit("minute", nil)
	r.expect(2)
	r.clock.Advance(1000 * time.Hour)
	r.expect(1, "hour")
}

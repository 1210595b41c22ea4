package manager_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/spi"
)

// batchRecorder notes the number of keys in each GetMany.
type batchRecorder struct {
	watchedShared
	batches *[]int
}

func (s batchRecorder) GetMany(ctx context.Context, keys []string) ([][]byte, error) {
	*s.batches = append(*s.batches, len(keys))
	return s.watchedShared.GetMany(ctx, keys)
}

func TestIterationReadsAheadByBytes(t *testing.T) {
	for _, test := range []struct{ entries, size, batch int }{{300, 10, 256}, {25, 100 << 10, 10}, {2, 2 << 20, 1}} {
		var batches []int
		provider := wrap(new(memshared.Server), func(s watchedShared) spi.Store { return batchRecorder{s, &batches} })
		c := newCache[string, string](t, onShared, nil, manager.WithProvider("shared", provider))
		for i := range test.entries {
			check(t, c.Put(t.Context(), fmt.Sprint(i), strings.Repeat("x", test.size)))
		}
		seen := 0
		for _, err := range c.Entries(t.Context()) {
			check(t, err)
			seen++
		}
		if seen != test.entries || slices.Max(batches) != test.batch {
			t.Errorf("%+v: %d entries came in batches of %v", test, seen, batches)
		}
	}
}

func TestKeysAgreesWithLenAboutAValueThatDoesNotDecode(t *testing.T) {
	server := new(memshared.Server)
	old := newCache[string, string](t, onShared, nil, manager.WithProvider("shared", server))
	check(t, old.Put(t.Context(), "k", "no number"))
	c := nodeOn(t, server, onShared, nil)
	var keys []string
	for key, err := range c.Keys(t.Context()) {
		check(t, err)
		keys = append(keys, key)
	}
	if len(keys) != 1 || length(t, c) != 1 {
		t.Errorf("the keys are %q, and Len is %d", keys, length(t, c))
	}
	check(t, c.RemoveEverything(t.Context()))
	wantAbsent(t, old, "k")
}

// A provider that cannot say where its entries are still has them in one place.
func TestACacheCanChangeOnItsOwnProviderDuringAnOutage(t *testing.T) {
	server := new(memshared.Server)
	c := nodeOn(t, server, onShared, nil)
	server.SetDown(true)
	check(t, c.Admin().Update(t.Context(), func(def *config.Cache) { def.StoreByValue = true }))
}

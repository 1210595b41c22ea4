package manager_test

import (
	"context"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// keyCounter loads each key as the number of keys in its call.
type keyCounter struct{}

func (keyCounter) Load(context.Context, string) (int, error) { return 1, nil }

func (keyCounter) LoadAll(_ context.Context, keys []string) (map[string]int, error) {
	values := map[string]int{}
	for _, key := range keys {
		values[key] = len(keys)
	}
	return values, nil
}

func TestABatchAsksForAKeyOnce(t *testing.T) {
	def := config.Cache{LoadBatch: config.LoadBatch{Size: 2, Wait: time.Hour}}
	c := newCache(t, def, &manager.Options[string, int]{Loader: keyCounter{}})
	c.Async().Get(t.Context(), "k")
	_, err := c.Invalidate(t.Context(), "k") // so that the next miss does not join
	check(t, err)
	wantValue(t, c, "k", 1)
}

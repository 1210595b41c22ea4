package redis_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
)

var servingAlone = config.Cache{Tiers: []config.Tier{{Provider: "native", MaxEntries: 1000, ServeAloneFor: time.Hour}, {Provider: "shared"}}}

// countingLoads returns a loader that gives the number of its call.
func countingLoads() *cacheOptions {
	var loads atomic.Int64
	return &cacheOptions{Loader: manager.LoaderFunc[string, int](func(context.Context, string) (int, error) { return int(loads.Add(1)), nil })}
}

func TestATierServesAloneWhileTheServerIsDown(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	server.Kill()
	c := node(t, at(server.Addr), servingAlone, countingLoads())
	for range 1000 {
		wantGet(t, c, "k", 1)
	}
	server.Restart()
	redistest.Eventually(t, "the copy to go", func() bool {
		_, ok, err := c.Peek(t.Context(), "k")
		return !ok && err == nil
	})
}

func TestATierServesAloneWhereTrackingIsForbidden(t *testing.T) {
	t.Parallel()
	rules := strings.Replace(permissions, "+client|tracking", "", 1)
	options := at(redistest.Start(t, redistest.WithUser("app", "hunter2", rules)).Addr)
	options.Username, options.Password = "app", "hunter2"
	c := node(t, options, servingAlone, countingLoads())
	for range 1000 {
		wantGet(t, c, "k", 1)
	}
	if hits := c.Stats().TierHits; hits[0] != 998 { // one Get loads, and one makes the copy
		t.Errorf("the hits by tier are %v", hits)
	}
	check(t, c.Put(t.Context(), "k", 7))
	wantGet(t, c, "k", 7)
}

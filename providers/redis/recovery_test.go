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
	"github.com/larder-cache/larder/providers/redis"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/writers"
)

func putSoon(t *testing.T, c *cache, key string, v int) {
	t.Helper()
	redistest.Eventually(t, "a Put to succeed", func() bool { return c.Put(t.Context(), key, v) == nil })
}

// awaitNearHit returns once the near tier serves want, and so the feed is live.
func awaitNearHit(t *testing.T, c *cache, key string, want int) {
	t.Helper()
	redistest.Eventually(t, "a near hit on "+key, func() bool {
		before := c.Stats().TierHits[0]
		v, _, _ := c.Get(t.Context(), key)
		return v == want && c.Stats().TierHits[0] > before
	})
}

func awaitGet(t *testing.T, c *cache, key string, want int) {
	t.Helper()
	redistest.Eventually(t, "the new state of "+key, func() bool {
		v, _, err := c.Get(t.Context(), key)
		return v == want && err == nil
	})
}

func TestReadsFallToTheLoaderWhileDown(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	server.Kill()
	var source atomic.Int64
	loader := manager.LoaderFunc[string, int](func(context.Context, string) (int, error) { return int(source.Add(1)), nil })
	failing := plain
	failing.OnStoreError = config.StoreErrorFail
	lenient := node(t, at(server.Addr), tiered, &cacheOptions{Loader: loader})
	strict := node(t, at(server.Addr), failing, &cacheOptions{Loader: loader})

	wantGet(t, lenient, "k", 1)
	wantGet(t, lenient, "k", 2)
	if n := lenient.Stats().StoreFailures; n < 2 {
		t.Errorf("%d store failures were counted", n)
	}
	_, _, getErr := strict.Get(t.Context(), "k")
	for _, err := range []error{getErr, lenient.Put(t.Context(), "k", 9), lenient.Mutate(t.Context(), "k", increment)} {
		wantError(t, err, manager.ErrStore)
		wantError(t, err, redis.ErrUnavailable)
	}

	server.Restart()
	putSoon(t, lenient, "probe", 1)
	putSoon(t, strict, "probe", 1)
	wantGet(t, lenient, "k", 3)
	wantGet(t, strict, "k", 3)
}

func TestNearCopiesFollowOtherNodes(t *testing.T) {
	t.Parallel()
	options, ctx := at(redistest.Start(t).Addr), t.Context()
	reader, writer := node(t, options, tiered, nil), node(t, options, tiered, nil)
	for _, c := range []struct {
		change func() error
		want   int
	}{
		{func() error { return writer.Put(ctx, "k", 5) }, 5},
		{func() error { return writer.Mutate(ctx, "k", increment) }, 2},
		{func() error { return writer.RemoveAll(ctx, []string{"k"}) }, 0},
		{func() error { return writer.Clear(ctx) }, 0},
	} {
		check(t, writer.Put(ctx, "k", 1))
		awaitNearHit(t, reader, "k", 1)
		awaitNearHit(t, writer, "k", 1)
		check(t, c.change())
		wantGet(t, writer, "k", c.want)
		awaitGet(t, reader, "k", c.want)
	}
}

// Renewing an entry rewrites it, and the feed reports that. If every read of
// the server renewed, no copy would last until the next read.
func TestNearTierHitsUnderAfterAccess(t *testing.T) {
	t.Parallel()
	server, def := redistest.Start(t), tiered
	def.Expiry.AfterAccess = time.Hour
	c := node(t, at(server.Addr), def, nil)
	putSoon(t, c, "k", 1)
	redistest.Eventually(t, "a run of near hits, with time for reports between them", func() bool {
		before := c.Stats().TierHits[0]
		for range 5 {
			wantGet(t, c, "k", 1)
			server.Do("PING")
		}
		return c.Stats().TierHits[0] >= before+3
	})
}

func TestNothingStaleAfterARestart(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	c := node(t, at(server.Addr), tiered, nil)
	putSoon(t, c, "k", 1)
	awaitNearHit(t, c, "k", 1)

	server.Restart()
	putSoon(t, c, "probe", 1)
	awaitNearHit(t, c, "probe", 1)
	wantGet(t, c, "k", 0)
}

func TestNothingStaleAfterACutFeed(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server)
	reader, writer := node(t, brisk(proxy.Addr), tiered, nil), node(t, at(server.Addr), plain, nil)
	for _, key := range []string{"read", "unread"} {
		putSoon(t, writer, key, 1)
		awaitNearHit(t, reader, key, 1)
	}

	proxy.BlackHoleClient("larder-feed")
	putSoon(t, writer, "read", 2)
	putSoon(t, writer, "unread", 2)
	awaitGet(t, reader, "read", 2)
	for v := 3; v <= 5; v++ { // With the feed known to be broken, nothing lags.
		putSoon(t, writer, "read", v)
		wantGet(t, reader, "read", v)
	}

	proxy.Heal()
	awaitNearHit(t, reader, "read", 5)
	wantGet(t, reader, "unread", 2)
}

func TestNothingStaleAfterASentinelFailover(t *testing.T) {
	t.Parallel()
	set := redistest.StartSentinelSet(t, redistest.WithPassword("admin"), redistest.WithUser("app", "hunter2", permissions))
	options := brisk(set.Addrs()...)
	options.Username, options.Password = "app", "hunter2"
	options.Sentinel = redis.Sentinel{Master: redistest.MasterName, Password: "admin"}
	reader, writer := node(t, options, tiered, nil), node(t, options, plain, nil)
	for _, key := range []string{"kept", "changed"} {
		putSoon(t, writer, key, 1)
		awaitNearHit(t, reader, key, 1)
	}
	redistest.Eventually(t, "replication", func() bool { return set.Replica.Int("DBSIZE") == 2 })

	set.Master.Kill()
	putSoon(t, writer, "changed", 2)
	awaitNearHit(t, reader, "kept", 1)
	wantGet(t, reader, "changed", 2)

	awaitNearHit(t, reader, "changed", 2)
	check(t, writer.Mutate(t.Context(), "changed", increment))
	awaitGet(t, reader, "changed", 3)
}

func TestOldValueIsNotServedAfterTheWriterSucceeded(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server)
	options := brisk(proxy.Addr)
	options.LeaseTime = options.Timeout / 2
	c := node(t, options, plain, &cacheOptions{Writer: writers.Funcs[string, int]{
		WriteFunc: func(_ context.Context, _ string, v int) error {
			if v == 2 {
				proxy.BlackHole()
			}
			return nil
		},
	}})
	putSoon(t, c, "k", 1)
	wantError(t, c.Put(t.Context(), "k", 2), manager.ErrStore)

	proxy.Heal()
	putSoon(t, c, "probe", 1)
	wantGet(t, c, "k", 0)
	awaitGet(t, node(t, at(server.Addr), plain, nil), "k", 0)
}

func TestEntryOverTheLimitIsRefused(t *testing.T) {
	t.Parallel()
	options := at(redistest.Start(t).Addr)
	options.MaxEntryBytes = 1000
	wantError(t, node(t, options, plain, nil).Put(t.Context(), string(make([]byte, spi.MaxKeyBytes/2)), 1), manager.ErrTooLarge)
}

func TestAnInvalidationOutlastsAnOutage(t *testing.T) {
	t.Parallel()
	server, ctx := redistest.Start(t), t.Context()
	proxy := redistest.NewProxy(t, server)
	impatient := at(proxy.Addr)
	impatient.Timeout = 200 * time.Millisecond
	cut, other := node(t, impatient, tiered, nil), node(t, at(server.Addr), tiered, nil)
	for _, key := range []string{"k", "later"} {
		putSoon(t, cut, key, 1)
		awaitNearHit(t, cut, key, 1)
		awaitNearHit(t, other, key, 1)
	}

	proxy.BlackHole()
	for _, key := range []string{"k", "later"} {
		_, err := cut.Invalidate(ctx, key)
		wantError(t, err, manager.ErrStore)
		wantGet(t, cut, key, 0)
	}
	check(t, other.Put(ctx, "later", 2))
	proxy.Heal()
	awaitGet(t, other, "k", 0)
	redistest.Eventually(t, "the removals to be made", func() bool { return cut.Stats().PendingRemovals == 0 })
	awaitGet(t, cut, "later", 2)
}

func TestAClockThatIsOffIsReported(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	for _, serverAhead := range []int64{0, 60, -60} {
		proxy, log := redistest.NewProxy(t, server), new(logBuffer)
		proxy.SetClockAhead(serverAhead)
		c, err := manager.NewCache[string, int](plain, nil, manager.WithProvider("shared", newInstance(t, at(proxy.Addr))), manager.WithLogger(log.logger()))
		check(t, err)
		var offset *time.Duration
		redistest.Eventually(t, "the offset", func() bool {
			offset = c.Manager().Status(t.Context())[0].ClockOffset
			return offset != nil
		})
		check(t, c.Close())
		warned := strings.Contains(log.String(), "synchronize the clocks")
		if offset.Round(time.Minute) != -time.Duration(serverAhead)*time.Second || warned != (serverAhead != 0) {
			t.Errorf("with the server %d s ahead, the offset is %v and the log has %q", serverAhead, *offset, log)
		}
	}
}

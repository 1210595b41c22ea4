package redis_test

import (
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/spi"
)

func TestFeedHearsTheServer(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	instance := newInstance(t, at(server.Addr))
	a := openIn(t, instance, "a", quiet)
	set(t, a, "{expiring}", "v")
	feed := watch(t, a)
	twin, longer := watch(t, openIn(t, instance, "a", quiet)), watch(t, openIn(t, instance, "ab", quiet))

	server.Do("SET", "larder:ab#other", "v")
	server.Do("PEXPIRE", "larder:a#%7Bexpiring%7D", "1")
	longer.awaitChange(t, "other")
	for _, f := range []*recorder{feed, twin} {
		f.awaitChange(t, "{expiring}")
		f.with(func() {
			if len(f.changed) != 1 || f.lives != 1 {
				t.Errorf("the feed heard of %v, and went live %d times", f.changed, f.lives)
			}
		})
	}

	server.Do("FLUSHALL")
	feed.awaitLive(t, 2)
	longer.awaitLive(t, 2)

	check(t, a.Close())
	twin.awaitLive(t, 2)
	server.Do("SET", "larder:a#late", "v")
	twin.awaitChange(t, "late")
	feed.with(func() {
		if feed.changed["late"] {
			t.Error("a closed store's feed was called")
		}
	})
}

func TestEvictionIsReportedAndCostsTheLease(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := open(t, at(server.Addr))
	set(t, s, "plain", "v")
	l := lease(t, s, "leased", spi.LeaseWrite)
	feed := watch(t, s)

	server.Do("CONFIG", "SET", "maxmemory-policy", "allkeys-lru", "maxmemory", "1")
	feed.awaitChange(t, "plain")
	redistest.Eventually(t, "both keys to be evicted", func() bool { return server.Int("DBSIZE") == 0 })
	server.Do("CONFIG", "SET", "maxmemory", "0")
	wantError(t, l.Commit(t.Context(), item("w")), spi.ErrLeaseLost)
}

func TestFeedBreaksAndRecovers(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server)
	s := open(t, brisk(proxy.Addr))
	feed := watch(t, s)

	proxy.Cut()
	feed.awaitLive(t, 2)
	server.Do("SET", "larder:c#after the cut", "v")
	feed.awaitChange(t, "after the cut")

	proxy.BlackHoleClient("larder-feed")
	feed.awaitBroken(t)
	setSoon(t, s, "k", "calls go on without the feed")
	proxy.Heal()
	feed.awaitLive(t, 3)
	server.Do("SET", "larder:c#after the silence", "v")
	feed.awaitChange(t, "after the silence")
}

func TestFeedNeedsPermission(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.WithUser("app", "hunter2", "~* +@all -client|tracking"))
	options := at(server.Addr)
	options.Username, options.Password = "app", "hunter2"
	var log logBuffer
	s, feed := openIn(t, newInstance(t, options), "c", log.logger()), &recorder{}
	s.Watch(feed)
	redistest.Eventually(t, "a warning", func() bool { return strings.Contains(log.String(), "client|tracking") })
	feed.with(func() {
		if feed.lives > 0 {
			t.Error("a feed that tracks nothing went live")
		}
	})
}

func TestClosedStoresAreNotTrackedForEver(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	instance := newInstance(t, at(server.Addr))
	s := openIn(t, instance, "lasting", quiet)
	feed := watch(t, s)
	for _, name := range numbered(100) {
		brief := openIn(t, instance, name, quiet)
		watch(t, brief)
		check(t, brief.Close())
	}
	feed.awaitLive(t, 2)

	check(t, s.Close())
	redistest.Eventually(t, "tracking to end", func() bool {
		return strings.Contains(server.Text("INFO", "stats"), "tracking_total_prefixes:0")
	})
}

package redis_test

import (
	"context"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/redis"
	"github.com/larder-cache/larder/spi"
)

var largeValue = strings.Repeat("x", 100<<10)

type textCache = manager.Cache[string, string]

func newTextCache(t *testing.T, options redis.Options, def config.Cache, opts *manager.Options[string, string], with ...manager.Option) *textCache {
	t.Helper()
	m, err := manager.New(config.Config{}, append(with, manager.WithProvider("shared", newInstance(t, options)), manager.WithLogger(quiet))...)
	check(t, err)
	t.Cleanup(func() { check(t, m.Close()) })
	c, err := manager.CreateCache(m, "c", def, opts)
	check(t, err)
	return c
}

func serverCount(servers []*redistest.Server, name string) (total int) {
	for _, server := range servers {
		n, _ := strconv.Atoi(regexp.MustCompile(name + `:(\d+)`).FindStringSubmatch(server.Text("INFO", "stats"))[1])
		total += n
	}
	return total
}

// transfersAtMost requires that f makes the servers send, or take, no more bytes than that.
func transfersAtMost(t *testing.T, servers []*redistest.Server, direction, what string, most int, f func()) {
	t.Helper()
	name := "total_net_" + direction + "_bytes"
	before := serverCount(servers, name)
	f()
	n := serverCount(servers, name) - before
	if t.Logf("%s: %d bytes of %s", what, n, direction); n > most {
		t.Errorf("%s: want at most %d", what, most)
	}
}

// onLockedDown runs f on a server and on a cluster, with the permissions that the docs give.
func onLockedDown(t *testing.T, f func(*testing.T, []*redistest.Server, redis.Options)) {
	for name, start := range map[string]func(*testing.T) []*redistest.Server{
		"standalone": func(t *testing.T) []*redistest.Server {
			return []*redistest.Server{redistest.Start(t, lockedDown()...)}
		},
		"cluster": func(t *testing.T) []*redistest.Server { return redistest.StartCluster(t, lockedDown()...).Nodes },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			servers := start(t)
			f(t, servers, admitted(at(servers[0].Addr), servers[0].Certs))
		})
	}
}

func TestCountingFetchesNoValue(t *testing.T) {
	t.Parallel()
	onLockedDown(t, func(t *testing.T, servers []*redistest.Server, options redis.Options) {
		ctx, clock := t.Context(), expiry.NewManualClock()
		c := newTextCache(t, options, plain, nil, manager.WithClock(clock))
		for _, key := range numbered(100) {
			check(t, c.Put(ctx, key, largeValue))
		}
		check(t, c.PutWithTTL(ctx, "expired", largeValue, time.Hour))
		clock.Advance(time.Hour)
		other := open(t, options)
		held := lease(t, other, "0", spi.LeaseWrite)
		lease(t, other, "1", spi.LeaseFill)
		lease(t, other, "absent", spi.LeaseFill)

		counts := func(want int) func() {
			return func() {
				keys := 0
				for _, err := range c.Keys(ctx) {
					check(t, err)
					keys++
				}
				if n, err := c.Len(ctx); n != want || keys != want || err != nil {
					t.Errorf("Len = %d, %v, and there are %d keys; want %d", n, err, keys, want)
				}
			}
		}
		transfersAtMost(t, servers, "output", "Len and Keys", len(largeValue), counts(100))
		transfersAtMost(t, servers, "output", "CleanUp, which reads the expired entry", 2*len(largeValue), func() { check(t, c.CleanUp(ctx)) })

		ended, cancel := context.WithCancel(ctx)
		cancel()
		_, err := c.Invalidate(ended, "0")
		wantError(t, err, context.Canceled)
		// Each attempt at the removal is refused its lease, and so fetches nothing.
		transfersAtMost(t, servers, "output", "Len and Keys with a removal pending", len(largeValue), counts(99))
		check(t, held.Release(ctx))
	})
}

func TestARenewalSendsNoValue(t *testing.T) {
	t.Parallel()
	onLockedDown(t, func(t *testing.T, servers []*redistest.Server, options redis.Options) {
		ctx, clock, def := t.Context(), expiry.NewManualClock(), plain
		def.Expiry.AfterAccess = time.Hour
		var term atomic.Int64
		byPolicy := &manager.Options[string, string]{Expiry: &expiry.Policy[string, string]{
			Access: func(string, string, time.Duration) time.Duration { return time.Duration(term.Add(-1)) + time.Hour },
		}}
		for name, c := range map[string]*textCache{
			"afterAccess": newTextCache(t, options, def, nil, manager.WithClock(clock)),
			"a policy":    newTextCache(t, options, plain, byPolicy, manager.WithClock(clock)),
		} {
			check(t, c.Put(ctx, "k", largeValue))
			transfersAtMost(t, servers, "input", "100 hits under "+name, len(largeValue), func() {
				for range 100 {
					if got, _, err := c.Get(ctx, "k"); got != largeValue || err != nil {
						t.Fatalf("Get gave %d bytes and %v", len(got), err)
					}
					clock.Advance(time.Minute)
				}
			})
			clock.Advance(time.Hour)
			transfersAtMost(t, servers, "input", "removing the expired entry", len(largeValue)/2, func() { check(t, c.CleanUp(ctx)) })
			wantLen(t, open(t, options), 0)
		}
	})
}

func TestSwapHeaderKeepsTheLayout(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := open(t, at(server.Addr))
	check(t, s.Set(t.Context(), "k", spi.Item{Value: []byte("head:rest"), TTL: time.Minute}))
	for ttl, lasts := range map[time.Duration]func(int64) bool{
		time.Hour: func(seconds int64) bool { return seconds > 3000 },
		0:         func(seconds int64) bool { return seconds == -1 },
	} {
		_, err := s.(spi.HeaderSwapper).SwapHeader(t.Context(), "k", []byte("head"), spi.Item{Value: []byte("head"), TTL: ttl})
		check(t, err)
		if got, left := server.Text("GET", "larder:c#k"), server.Int("TTL", "larder:c#k"); got != "head:rest" || !lasts(left) {
			t.Errorf("with a TTL of %v the server has %q for %d s", ttl, got, left)
		}
	}
}

func TestLenEvictsNothingFromAFullServer(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.WithConfig("maxmemory 32mb", "maxmemory-policy allkeys-lru"))
	c := newTextCache(t, at(server.Addr), plain, nil)
	for _, key := range numbered(400) {
		check(t, c.Put(t.Context(), key, largeValue))
	}
	before := server.Int("DBSIZE")
	n, err := c.Len(t.Context())
	check(t, err)
	// The script and the requests take a little room too.
	if after := server.Int("DBSIZE"); before == 400 || after < before-3 || int64(n) < after {
		t.Errorf("Len = %d, and took the server from %d keys to %d", n, before, after)
	}
}

func TestAMoveOutStopsWhenTheNewStoreIsFull(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	for name, limit := range map[string]config.Cache{"entries": {MaxEntries: 10}, "bytes": {MaxBytes: 1 << 20}} {
		c := newTextCache(t, at(server.Addr), plain, nil)
		for _, key := range numbered(300) {
			check(t, c.Put(t.Context(), key, largeValue))
		}
		// Ten or eleven fill it, and 32 are fetched at a time.
		transfersAtMost(t, []*redistest.Server{server}, "output", "a move limited by "+name, 45*len(largeValue), func() {
			check(t, c.Admin().Update(t.Context(), func(def *config.Cache) {
				def.Provider, def.MaxEntries, def.MaxBytes = "native", limit.MaxEntries, limit.MaxBytes
			}))
		})
		if n, err := c.Len(t.Context()); n < 9 || err != nil || server.Int("DBSIZE") != 300 {
			t.Errorf("%s: Len = %d, %v, and the server has %d keys", name, n, err, server.Int("DBSIZE"))
		}
	}
}

package redis_test

import (
	"context"
	"maps"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
)

// byTenant gives each value two tags.
func byTenant(_ string, n int) []string { return []string{"all", "tenant:" + strconv.Itoa(n%10)} }

func fillTenants(t *testing.T, c *cache, n int) {
	entries := map[string]int{}
	for i := 1; i <= n; i++ {
		entries[strconv.Itoa(i)] = i
	}
	check(t, c.PutAll(t.Context(), entries))
}

func TestWhatTagsCostInCommands(t *testing.T) {
	t.Parallel()
	proxy := redistest.NewProxy(t, redistest.Start(t))
	c := node(t, at(proxy.Addr), plain, &cacheOptions{
		Tags:   byTenant,
		Loader: manager.LoaderFunc[string, int](func(context.Context, string) (int, error) { return 1, nil }),
	})
	fillTenants(t, c, 1000)
	wantGet(t, c, "loaded", 1) // which starts the log
	check(t, c.InvalidateTags(t.Context(), "which loads the scripts"))
	redistest.Eventually(t, "a hit to be one command", func() bool {
		proxy.ResetSent()
		wantGet(t, c, "7", 7)
		return maps.Equal(proxy.Sent(), map[string]int{"GET": 1})
	})

	proxy.ResetSent()
	check(t, c.InvalidateTags(t.Context(), "tenant:7"))
	if got, want := proxy.Sent(), (map[string]int{"GET": 1, "EVALSHA": 1, "GETDEL": 1}); !maps.Equal(got, want) {
		t.Errorf("an invalidation sent %v, want %v", got, want)
	}
	if n, err := c.Len(t.Context()); n != 901 || err != nil {
		t.Errorf("Len = %d, %v; want 901", n, err)
	}
}

func TestWhatTagsKeepOnTheServerExpires(t *testing.T) {
	t.Parallel()
	server, def := redistest.Start(t), plain
	def.Expiry.AfterWrite = time.Hour
	c := node(t, at(server.Addr), def, &cacheOptions{Tags: byTenant})
	fillTenants(t, c, 20)
	_, _, err := c.GetFunc(t.Context(), "loaded", func(context.Context, string) (int, error) { return 1, nil })
	check(t, err)
	check(t, c.InvalidateTags(t.Context(), numbered(200)...))
	check(t, c.InvalidateTags(t.Context(), "tenant:7"))

	kept := server.Strings("KEYS", "larder:c%1Ftags#*")
	if len(kept) != 12 { // ten tokens, and two pages of the log
		t.Errorf("the server keeps %q", kept)
	}
	for _, key := range kept {
		if ttl := server.Int("TTL", key); ttl <= 0 || ttl > 25*3600 {
			t.Errorf("%s has the TTL %d", key, ttl)
		}
	}
	if check(t, c.Clear(t.Context())); server.Int("DBSIZE") != 0 {
		t.Errorf("Clear leaves %q", server.Strings("KEYS", "*"))
	}
}

func TestNoEvictionBringsATaggedValueBack(t *testing.T) {
	t.Parallel()
	server, random := redistest.Start(t), rand.New(rand.NewPCG(1, 1))
	evict := func() {
		for _, key := range server.Strings("KEYS", "larder:c%1Ftags#*") {
			if random.IntN(2) == 0 {
				server.Do("DEL", key)
			}
		}
	}
	a, b := node(t, at(server.Addr), plain, &cacheOptions{Tags: byTenant}), node(t, at(server.Addr), plain, &cacheOptions{Tags: byTenant})
	for range 20 {
		check(t, a.Put(t.Context(), "put", 7))
		_, _, err := a.GetFunc(t.Context(), "loaded", func(context.Context, string) (int, error) {
			evict()
			defer evict()
			return 7, b.InvalidateTags(t.Context(), "tenant:7")
		})
		check(t, err)
		check(t, b.Put(t.Context(), "later", 17))
		wantGet(t, b, "put", 0)
		wantGet(t, b, "loaded", 0)
	}
}

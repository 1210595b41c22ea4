package status

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/bigcache"
	"github.com/larder-cache/larder/writers"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func parse(t testing.TB, yaml string) config.Config {
	t.Helper()
	cfg, err := config.Read(strings.NewReader(yaml), "caches.yaml")
	check(t, err)
	return cfg
}

func newManager(t testing.TB, cfg config.Config, opts ...manager.Option) *manager.Manager {
	t.Helper()
	m, err := manager.New(cfg, append(opts, manager.WithLogger(slog.New(slog.DiscardHandler)))...)
	check(t, err)
	t.Cleanup(func() { check(t, m.Close()) })
	return m
}

func bind(t testing.TB, m *manager.Manager, name string, opts *manager.Options[int, string]) *manager.Cache[int, string] {
	t.Helper()
	c, err := manager.GetCache(m, name, opts)
	check(t, err)
	return c
}

// stillHandler returns a handler that takes no samples by itself.
func stillHandler(t testing.TB, m *manager.Manager, opts *Options) *Handler {
	t.Helper()
	h, err := NewHandler(m, opts)
	check(t, err)
	check(t, h.Close())
	return h
}

const shopYAML = `
caches:
  carts:
    maxEntries: 5000
    expiry: {afterAccess: 30m}
    writer: {mode: behind, delay: 1h, batchSize: 200}
  exchange-rates:
    maxEntries: 200
    expiry: {afterWrite: 20s}
  pages:
    maxBytes: 8MiB
  products:
    expiry: {afterWrite: 1h, jitter: 5m}
    tiers:
      - {provider: native, maxEntries: 100, keepFor: 30s}
      - {provider: bigcache, maxEntries: 1500}
  recommendations:
`

// shop returns a handler that has watched ten minutes of seeded traffic, in which
// products is cleared once and the source of exchange-rates has an outage.
func shop(t *testing.T, lookupsPerInterval int) *Handler {
	ctx, clock := t.Context(), expiry.NewManualClock()
	m := newManager(t, parse(t, shopYAML), manager.WithClock(clock))
	random := rand.New(rand.NewPCG(1, 2))

	var outage bool
	source := func(name string, median time.Duration, size int) *manager.Options[int, string] {
		return &manager.Options[int, string]{Loader: manager.LoaderFunc[int, string](func(_ context.Context, key int) (string, error) {
			spread := rand.New(rand.NewPCG(3, uint64(key))).NormFloat64()
			clock.Advance(time.Duration(float64(median) * math.Exp(0.8*spread)))
			if outage && name == "rates" {
				return "", errors.New("the source is down")
			}
			return strings.Repeat("x", size), nil
		})}
	}
	cartOptions := source("carts", time.Millisecond, 10)
	cartOptions.Writer = writers.Funcs[int, string]{}
	carts := bind(t, m, "carts", cartOptions)
	rates := bind(t, m, "exchange-rates", source("rates", 40*time.Millisecond, 10))
	pages := bind(t, m, "pages", source("pages", 12*time.Millisecond, 1500))
	products := bind(t, m, "products", source("products", 3*time.Millisecond, 10))

	h := stillHandler(t, m, &Options{Title: "Shop"})
	h.history = history{}
	now := time.Now().Add(-maxSamples * defaultInterval)
	h.history.record(now, m.Status(ctx))
	read := func(c *manager.Cache[int, string], n int, skew float64, keys uint64) {
		zipf := rand.NewZipf(random, skew, 2, keys)
		for range n + random.IntN(n/4+1) {
			if _, _, err := c.Get(ctx, int(zipf.Uint64())); !outage {
				check(t, err)
			}
		}
	}
	for i := range maxSamples {
		if outage = i >= 84 && i < 93; i == 48 {
			check(t, products.Clear(ctx))
		}
		read(products, lookupsPerInterval, 1.05, 1800)
		read(pages, lookupsPerInterval/3, 1.1, 5000)
		read(carts, lookupsPerInterval/4, 1.3, 3000)
		read(rates, lookupsPerInterval/6, 1.5, 8)
		check(t, carts.Put(ctx, i%37, "changed"))

		clock.Advance(defaultInterval)
		now = now.Add(defaultInterval)
		h.history.record(now, m.Status(ctx))
	}
	return h
}

package prometheus_test

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	prom "github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/observe/prometheus"
	_ "github.com/larder-cache/larder/providers/bigcache"
	"github.com/larder-cache/larder/writers"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func parse(t *testing.T, yaml string) config.Config {
	t.Helper()
	cfg, err := config.Read(strings.NewReader(yaml), "caches.yaml")
	check(t, err)
	return cfg
}

func observed(t *testing.T, cfg config.Config) (*manager.Manager, *prom.Registry) {
	t.Helper()
	m, err := manager.New(cfg, manager.WithLogger(slog.New(slog.DiscardHandler)))
	check(t, err)
	t.Cleanup(func() { check(t, m.Close()) })
	registry := prom.NewPedanticRegistry()
	check(t, registry.Register(prometheus.NewCollector(m)))
	return m, registry
}

func bind(t *testing.T, m *manager.Manager, name string, opts *manager.Options[int, string]) *manager.Cache[int, string] {
	t.Helper()
	c, err := manager.GetCache(m, name, opts)
	check(t, err)
	return c
}

func get(t *testing.T, c *manager.Cache[int, string], keys ...int) {
	t.Helper()
	for _, key := range keys {
		_, _, err := c.Get(t.Context(), key)
		check(t, err)
	}
}

func scrape(registry *prom.Registry) string {
	w := httptest.NewRecorder()
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
	return w.Body.String()
}

// expect looks for each line in a scrape. "!text" means that text is nowhere in it.
func expect(t *testing.T, registry *prom.Registry, lines ...string) {
	t.Helper()
	text := scrape(registry)
	for _, line := range lines {
		if absent, ok := strings.CutPrefix(line, "!"); ok && strings.Contains(text, absent) ||
			!ok && !strings.Contains(text, "\nlarder_cache_"+line+"\n") {
			t.Fatalf("want %s in:\n%s", line, text)
		}
	}
}

func TestValuesAndLint(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, registry := observed(t, parse(t, `
caches:
  users: {maxEntries: 8, timings: true, writer: {mode: behind, delay: 1h}}
  pages: {maxBytes: 1KiB}
  trees: {maxWeight: 10}
  tiered: {tiers: [{maxEntries: 10}, {provider: bigcache, maxEntries: 100}]}
  quiet: {statistics: off, maxEntries: unbounded}
  disabled: {maxEntries: 0}
  idle:`))
		users := bind(t, m, "users", &manager.Options[int, string]{
			Writer: writers.Funcs[int, string]{},
			Loader: manager.LoaderFunc[int, string](func(_ context.Context, key int) (string, error) {
				time.Sleep(time.Duration(key) * time.Millisecond)
				if key > 10_000 {
					return "", errors.New("too slow")
				}
				return "found", nil
			}),
		})
		get(t, users, 5, 495, 5, 5, 5)
		if _, _, err := users.Get(t.Context(), 20_000); err == nil {
			t.Fatal("the load did not fail")
		}
		check(t, users.PutAll(t.Context(), map[int]string{1: "a", 2: "b"}))

		byLength := &manager.Options[int, string]{Weigher: func(_ int, v string) int64 { return int64(len(v)) }}
		for name, opts := range map[string]*manager.Options[int, string]{"pages": byLength, "trees": byLength, "tiered": nil, "quiet": nil, "disabled": nil} {
			c := bind(t, m, name, opts)
			check(t, c.Put(t.Context(), 1, "four"))
			get(t, c, 1, 1, 1)
		}

		const u = `{cache="users",provider="native"`
		expect(t, registry,
			`hits_total`+u+`} 3`, `misses_total`+u+`} 3`, `puts_total`+u+`} 2`,
			`loads_total`+u+`} 2`, `load_failures_total`+u+`} 1`, `store_failures_total`+u+`} 0`,
			`queued_writes`+u+`} 2`, `entries`+u+`} 4`, `max_entries`+u+`} 8`, `fill_ratio`+u+`} 0.5`,
			`get_seconds_total`+u+`} 0`, `!get_seconds_total{cache="pages"`,
			`load_duration_seconds_bucket`+u+`,le="0.0025"} 0`, `load_duration_seconds_bucket`+u+`,le="0.005"} 1`,
			`load_duration_seconds_bucket`+u+`,le="10"} 2`, `load_duration_seconds_bucket`+u+`,le="+Inf"} 3`,
			`load_duration_seconds_sum`+u+`} 20.5`, `!load_duration_seconds_sum{cache="pages"`,

			`size_bytes{cache="pages",provider="native"} 4`, `max_size_bytes{cache="pages",provider="native"} 1024`,
			`weight{cache="trees",provider="native"} 4`, `fill_ratio{cache="trees",provider="native"} 0.4`,
			`!max_entries{cache="pages"`, `!size_bytes{cache="trees"`,

			`tier_hits_total{cache="tiered",provider="native+bigcache",tier="0",tier_provider="native"} 2`,
			`tier_hits_total{cache="tiered",provider="native+bigcache",tier="1",tier_provider="bigcache"} 1`,
			`tier_entries{cache="tiered",provider="native+bigcache",tier="0",tier_provider="native"} 1`,
			`tier_fill_ratio{cache="tiered",provider="native+bigcache",tier="1",tier_provider="bigcache"} 0.01`, `!tier_size_bytes`,
			`max_entries{cache="tiered",provider="native+bigcache"} 100`,

			`entries{cache="quiet",provider="native"} 1`, `!_total{cache="quiet"`, `!max_entries{cache="quiet"`,
			`max_entries{cache="disabled",provider="native"} 0`, `!fill_ratio{cache="disabled"`,
			`in_use{cache="idle",provider="native"} 0`, `!_total{cache="idle"`, `!cache_entries{cache="idle"`)

		problems, err := testutil.GatherAndLint(registry)
		check(t, err)
		if len(problems) > 0 {
			t.Error(problems)
		}
	})
}

func TestReload(t *testing.T) {
	m, registry := observed(t, parse(t, "caches: {users: , old: }"))
	users := bind(t, m, "users", nil)
	get(t, users, 1, 2, 3)
	expect(t, registry, `misses_total{cache="users",provider="native"} 3`, `in_use{cache="old",provider="native"} 0`)

	check(t, m.Apply(t.Context(), parse(t, "caches: {users: {provider: bigcache, maxEntries: 7}, new: }")))
	get(t, users, 4)
	get(t, bind(t, m, "new", nil), 1)
	expect(t, registry, `misses_total{cache="users",provider="bigcache"} 1`, `max_entries{cache="users",provider="bigcache"} 7`,
		`misses_total{cache="new",provider="native"} 1`, `!cache="old"`, `!cache="users",provider="native"`)

	get(t, users, 6)
	users.Admin().ResetStats()
	get(t, users, 5)
	expect(t, registry, `misses_total{cache="users",provider="bigcache"} 3`)

	check(t, users.Close())
	expect(t, registry, `in_use{cache="users",provider="bigcache"} 0`, `!_total{cache="users"`, `in_use{cache="new",provider="native"} 1`)
	check(t, m.Close())
	expect(t, registry, `!larder_cache`)
}

func TestScrapesDuringReloads(t *testing.T) {
	m, registry := observed(t, parse(t, "caches: {users: }"))
	users := bind(t, m, "users", nil)
	var scrapers sync.WaitGroup
	defer scrapers.Wait()
	for range 2 {
		scrapers.Go(func() {
			for range 50 {
				if _, err := registry.Gather(); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for i := range 30 {
		get(t, users, i)
		def := []string{"{}", "{tiers: [{maxEntries: 5}, {}]}", "{tiers: [{}, {}, {}]}"}[i%3]
		check(t, m.Apply(t.Context(), parse(t, "caches: {users: "+def+"}")))
	}
}

func TestOddNamesStayText(t *testing.T) {
	cfg := config.Config{Caches: map[string]config.Cache{}}
	for _, name := range []string{"a\"} 1\nforged_metric{x=\"y", `back\slash\n`, "com.acme.users", "com_acme_users", "商品 🍯", " # HELP", "\x00"} {
		cfg.Caches[name] = config.Cache{}
	}
	_, registry := observed(t, cfg)

	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(scrape(registry)))
	check(t, err)
	var names []string
	for _, metric := range families["larder_cache_in_use"].GetMetric() {
		names = append(names, metric.GetLabel()[0].GetValue())
	}
	if want := slices.Sorted(maps.Keys(cfg.Caches)); !slices.Equal(names, want) || families["forged_metric"] != nil {
		t.Errorf("the names are %q, want %q", names, want)
	}
}

func TestTwoManagers(t *testing.T) {
	registry := prom.NewPedanticRegistry()
	for _, name := range []string{"a", "b"} {
		m, _ := observed(t, parse(t, "caches: {users: }"))
		check(t, prom.WrapRegistererWith(prom.Labels{"manager": name}, registry).Register(prometheus.NewCollector(m)))
	}
	expect(t, registry, `in_use{cache="users",manager="a",provider="native"} 0`, `in_use{cache="users",manager="b",provider="native"} 0`)
}

func TestNilManager(t *testing.T) {
	if err := prom.NewRegistry().Register(prometheus.NewCollector(nil)); !errors.Is(err, manager.ErrInvalid) {
		t.Errorf("got %v", err)
	}
}

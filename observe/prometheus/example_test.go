package prometheus_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	larderprom "github.com/larder-cache/larder/observe/prometheus"
)

func ExampleNewCollector() {
	m, err := manager.New(config.Config{Caches: map[string]config.Cache{"users": {MaxEntries: 500}}})
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()

	registry := prometheus.NewRegistry()
	registry.MustRegister(larderprom.NewCollector(m))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))

	users, err := manager.GetCache[int, string](m, "users", nil)
	if err != nil {
		log.Fatal(err)
	}
	_, _, _ = users.Get(context.Background(), 42)

	response := httptest.NewRecorder()
	mux.ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for line := range strings.Lines(response.Body.String()) {
		if strings.HasPrefix(line, "larder_cache_m") {
			fmt.Print(line)
		}
	}
	_ = m.Close()
	// Output:
	// larder_cache_max_entries{cache="users",provider="native"} 500
	// larder_cache_misses_total{cache="users",provider="native"} 1
}

package manager_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/manager"
)

func ExampleManager_Admin() {
	ctx, clock := context.Background(), expiry.NewManualClock()
	m, err := manager.New(config.Config{Caches: map[string]config.Cache{"orders": {}}}, manager.WithClock(clock))
	if err != nil {
		log.Fatal(err)
	}
	orders, err := manager.GetCache(m, "orders", &manager.Options[int, Order]{
		Tags: func(_ int, o Order) []string { return []string{"tenant:" + o.Tenant} },
	})
	if err != nil {
		log.Fatal(err)
	}
	if err := orders.Put(ctx, 42, Order{"acme"}); err != nil {
		log.Fatal(err)
	}
	clock.Advance(3 * time.Hour)

	admin, err := m.Admin("orders")
	if err != nil {
		log.Fatal(err)
	}
	found, err := admin.Inspect(ctx, "42")
	if err != nil {
		log.Fatal(err)
	}
	for _, tier := range found.Tiers {
		fmt.Println(tier.Provider, tier.State, tier.Age, tier.Tags)
	}
	fmt.Println(admin.Invalidate(ctx, "42"))

	if err := m.Close(); err != nil {
		log.Fatal(err)
	}
	// Output:
	// native live 3h0m0s [tenant:acme]
	// true <nil>
}

func ExampleManager_Ping() {
	m, err := manager.New(config.Config{Caches: map[string]config.Cache{"orders": {}}})
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /ready", func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		if err := m.Ping(ctx); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})

	answer := httptest.NewRecorder()
	mux.ServeHTTP(answer, httptest.NewRequestWithContext(context.Background(), http.MethodGet, "/ready", nil))
	fmt.Println(answer.Code)
	if err := m.Close(); err != nil {
		log.Fatal(err)
	}
	// Output: 200
}

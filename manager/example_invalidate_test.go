package manager_test

import (
	"context"
	"fmt"
	"log"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

type Order struct{ Tenant string }

func ExampleCache_InvalidateTags() {
	ctx := context.Background()
	m, err := manager.New(config.Config{Caches: map[string]config.Cache{"orders": {}}})
	if err != nil {
		log.Fatal(err)
	}
	orders, err := manager.GetCache(m, "orders", &manager.Options[int, Order]{
		Tags: func(_ int, o Order) []string { return []string{"tenant:" + o.Tenant} },
	})
	if err != nil {
		log.Fatal(err)
	}
	if err := orders.PutAll(ctx, map[int]Order{1: {"acme"}, 2: {"acme"}, 3: {"globex"}}); err != nil {
		log.Fatal(err)
	}

	err = orders.InvalidateTags(ctx, "tenant:acme") // or m.InvalidateTags, for every cache
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(orders.PeekAll(ctx, []int{1, 2, 3}))
	if err := m.Close(); err != nil {
		log.Fatal(err)
	}
	// Output: map[3:{globex}] <nil>
}

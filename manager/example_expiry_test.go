package manager_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/manager"
)

func ExampleWithClock() {
	ctx := context.Background()

	clock := expiry.NewManualClock()
	def := config.Cache{Expiry: config.Expiry{AfterWrite: time.Minute}}
	stock, err := manager.NewCache[string, int](def, nil, manager.WithClock(clock))
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = stock.Close() }()

	if err := stock.Put(ctx, "flour", 5); err != nil {
		log.Panic(err)
	}
	clock.Advance(time.Minute)
	fmt.Println(stock.Get(ctx, "flour")) // 0 false <nil>
	// Output: 0 false <nil>
}

// The policy and afterWrite both apply, and the earlier deadline wins.
func ExampleOptions_expiry() {
	ctx := context.Background()

	lifetime := func(_ string, inStock int) time.Duration {
		if inStock < 10 {
			return time.Second
		}
		return expiry.Forever
	}
	opts := &manager.Options[string, int]{
		Expiry: &expiry.Policy[string, int]{
			Create: lifetime,
			Update: func(item string, inStock int, _ time.Duration) time.Duration { return lifetime(item, inStock) },
		},
	}
	stock, err := manager.NewCache(config.Cache{Expiry: config.Expiry{AfterWrite: time.Hour}}, opts,
		manager.WithClock(expiry.NewManualClock()))
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = stock.Close() }()

	for _, inStock := range []int{500, 3} {
		if err := stock.Put(ctx, "flour", inStock); err != nil {
			log.Panic(err)
		}
		e, _, err := stock.PeekEntry(ctx, "flour")
		fmt.Println(e.Value, e.Expires.Sub(e.Written), err)
	}
	// Output:
	// 500 1h0m0s <nil>
	// 3 1s <nil>
}

// A lifetime of the entry's own can be longer than afterWrite.
func ExampleCache_PutWithTTL() {
	ctx := context.Background()
	stock, err := manager.NewCache[string, int](config.Cache{Expiry: config.Expiry{AfterWrite: time.Minute}}, nil,
		manager.WithClock(expiry.NewManualClock()))
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = stock.Close() }()

	if err := stock.PutWithTTL(ctx, "salt", 2, time.Hour); err != nil {
		log.Panic(err)
	}
	e, _, err := stock.PeekEntry(ctx, "salt")
	fmt.Println(e.Expires.Sub(e.Written), err)
	// Output: 1h0m0s <nil>
}

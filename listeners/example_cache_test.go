package listeners_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
)

func Example() {
	ctx, clock := context.Background(), expiry.NewManualClock()
	def := config.Cache{Expiry: config.Expiry{AfterWrite: time.Minute}}
	stock, err := manager.NewCache[string, int](def, nil, manager.WithClock(clock))
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = stock.Close() }()

	registration, err := stock.Listen(func(_ context.Context, e listeners.Event[string, int]) error {
		fmt.Println(e.Type, e.Key, e.OldValue, e.Value)
		return nil
	}, nil)
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = registration.Close() }()

	if err := errors.Join(stock.Put(ctx, "flour", 5), stock.Put(ctx, "flour", 4)); err != nil {
		log.Panic(err)
	}
	clock.Advance(time.Minute)
	if err := stock.CleanUp(ctx); err != nil {
		log.Panic(err)
	}
	// Output:
	// Created flour 0 5
	// Updated flour 5 4
	// Expired flour 4 4
}

// Closing the cache delivers what is in an asynchronous listener's queue.
func Example_async() {
	ctx := context.Background()
	stock, err := manager.NewCache[string, int](config.Cache{}, nil)
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = stock.Close() }()
	reorder := func(_ context.Context, e listeners.Event[string, int]) error {
		fmt.Println("reorder", e.Key)
		return nil
	}

	_, err = stock.Listen(reorder, &listeners.Options[string, int]{
		Types:  []listeners.Type{listeners.Updated},
		Filter: func(e listeners.Event[string, int]) bool { return e.Value == 0 },
		Async:  true,
	})
	if err != nil {
		log.Panic(err)
	}
	for _, n := range []int{5, 4, 0} {
		if err := stock.Put(ctx, "flour", n); err != nil {
			log.Panic(err)
		}
	}
	// Output: reorder flour
}

// A listener of any key and any value fits every cache that names it.
func Example_named() {
	audit := manager.WithNamedListener("audit", func(_ context.Context, e listeners.Event[any, any]) error {
		fmt.Println(e.Cache, e.Type, e.Key)
		return nil
	}, nil)

	m, err := manager.New(config.Config{Caches: map[string]config.Cache{"stock": {Listeners: []string{"audit"}}}}, audit)
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = m.Close() }()
	stock, err := manager.GetCache[string, int](m, "stock", nil)
	if err != nil {
		log.Panic(err)
	}
	if err := stock.Put(context.Background(), "flour", 5); err != nil {
		log.Panic(err)
	}
	// Output: stock Created flour
}

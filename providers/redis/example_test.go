package redis_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/redis"
)

// An instance made in code, under a near tier. It needs a server to run.
func ExampleNew() {
	shared, err := redis.New(redis.Options{
		Addresses: []string{"redis.example.com:6379"},
		Timeout:   250 * time.Millisecond,
	})
	if err != nil {
		log.Print(err)
		return
	}
	defer func() { _ = shared.Close() }()

	m, err := manager.New(config.Config{Caches: map[string]config.Cache{
		"prices": {Tiers: []config.Tier{
			{Provider: "native", MaxEntries: 1000},
			{Provider: "shared"},
		}},
	}}, manager.WithProvider("shared", shared))
	if err != nil {
		log.Print(err)
		return
	}
	defer func() { _ = m.Close() }()

	prices, err := manager.GetCache[string, int](m, "prices", nil)
	if err != nil {
		log.Print(err)
		return
	}
	fmt.Println(prices.Put(context.Background(), "tea", 3))
}

func ExampleOptions_Validate() {
	options := redis.Options{KeyPrefix: "shop", Timeout: 250}
	fmt.Println(options.Validate())
	// Output: timeout must be from 10ms to 1h, not 250ns
}

func ExampleOptions_credentials() {
	shared, err := redis.New(redis.Options{
		URL: "rediss://redis.example.com:6380",
		Credentials: func(context.Context) (username, password string, err error) {
			token, err := os.ReadFile("redis-token")
			return "shop", string(token), err
		},
	})
	fmt.Println(shared, err) // New connects to nothing.
	// Output: redis redis.example.com:6380 <nil>
}

package ristretto_test

import (
	"context"
	"fmt"
	"log"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/ristretto"
)

// A write can be read back at once, which the bare library does not promise.
func Example() {
	scores, err := manager.NewCache[string, int](config.Cache{Provider: "ristretto", MaxEntries: 10_000}, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = scores.Close() }()

	ctx := context.Background()
	fmt.Println(scores.Put(ctx, "ada", 36))
	fmt.Println(scores.Get(ctx, "ada"))
	// Output:
	// <nil>
	// 36 true <nil>
}

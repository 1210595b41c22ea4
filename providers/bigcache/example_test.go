package bigcache_test

import (
	"context"
	"fmt"
	"log"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/bigcache"
)

// A full cache evicts the entry that was written longest ago.
func Example() {
	pages, err := manager.NewCache[string, []byte](config.Cache{Provider: "bigcache", MaxEntries: 2}, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = pages.Close() }()

	ctx := context.Background()
	for _, path := range []string{"/", "/about", "/news"} {
		if err := pages.Put(ctx, path, []byte("<html>")); err != nil {
			fmt.Println(err)
		}
	}
	fmt.Println(pages.Contains(ctx, "/"))
	fmt.Println(pages.Contains(ctx, "/news"))
	// Output:
	// false <nil>
	// true <nil>
}

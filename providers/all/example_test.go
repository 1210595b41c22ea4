package all_test

import (
	"fmt"
	"log"
	"maps"
	"slices"

	_ "github.com/larder-cache/larder/providers/all"
	"github.com/larder-cache/larder/spi"
)

func Example() {
	providers, err := spi.Registered()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(slices.Sorted(maps.Keys(providers)))
	// Output: [bigcache disk native redis ristretto]
}

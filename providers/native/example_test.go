package native_test

import (
	"context"
	"fmt"
	"log"

	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

// Programs reach the provider through package manager. Opening a store directly
// serves to wrap it in a provider of one's own.
func ExampleProvider_Open() {
	ctx := context.Background()
	evicted := 0
	opened, err := native.Provider{}.Open(ctx, spi.Config{
		Limit:        2,
		OnEvictEntry: func(*spi.Entry) { evicted++ },
	})
	if err != nil {
		log.Fatal(err)
	}
	store := opened.(spi.ObjectStore)
	for _, hash := range []uint64{0x9e3779b97f4a7c15, 0x3c6ef372fe94f82a, 0xdaa66d2c7ddf743f} {
		store.Set(&spi.Entry{Hash: hash})
	}
	n, _ := store.Len(ctx)
	fmt.Println(n, "kept,", evicted, "evicted")
	// Output: 2 kept, 1 evicted
}

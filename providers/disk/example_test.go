package disk_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/disk"
)

// A cache opens with the entries that it had when it was closed.
func Example() {
	directory, err := os.MkdirTemp("", "shop")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(directory) }()

	ctx := context.Background()
	run := func() error {
		ssd, err := disk.New(disk.Options{Directory: directory})
		if err != nil {
			return err
		}
		def := config.Cache{Provider: "ssd", MaxBytes: 10 << 30}
		pages, err := manager.NewCache[string, string](def, nil, manager.WithProvider("ssd", ssd))
		if err != nil {
			return err
		}
		defer func() { _ = pages.Close() }()

		page, found, err := pages.GetOrPut(ctx, "/", "<html>")
		fmt.Println(page, found)
		return err
	}
	for range 2 {
		if err := run(); err != nil {
			fmt.Println(err)
		}
	}
	// Output:
	// <html> false
	// <html> true
}

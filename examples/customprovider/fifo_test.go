package main

import (
	"testing"

	"github.com/larder-cache/larder/tck"
)

func TestConformance(t *testing.T) {
	tck.Run(t, Provider{})
}

func Example() {
	main()
	// Output:
	// Hello, Ada
	// Hello, Grace
	// Evicted Ada
	// Hello, Edsger
}

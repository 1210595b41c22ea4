package ristretto_test

import (
	"testing"

	"github.com/larder-cache/larder/providers/ristretto"
	"github.com/larder-cache/larder/tck"
)

func TestConformance(t *testing.T) {
	tck.Run(t, ristretto.Provider{})
}

package tck_test

import (
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/tck"
)

// Go runs no example that needs a testing.T, so these only show the call.

func ExampleRun() {
	test := func(t *testing.T) {
		tck.Run(t, native.Provider{})
	}
	_ = test
}

func ExampleWithNearTiers() {
	provider := native.Provider{}
	test := func(t *testing.T) {
		tck.Run(t, provider,
			tck.WithNearTiers(config.Tier{Provider: "native", MaxEntries: 100}),
			tck.WithTimeout(time.Minute))
	}
	_ = test
}

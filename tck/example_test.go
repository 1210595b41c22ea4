package tck_test

import (
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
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

func ExampleWithAnother() {
	var connect func() spi.Provider // a new client of one test server, with leases of 5 s
	var pauseServer func() (resume func())
	test := func(t *testing.T) {
		tck.Run(t, connect(),
			tck.WithAnother(connect),
			tck.WithDiscardDelay(2*time.Second),
			tck.WithLeaseTime(5*time.Second),
			tck.WithPause(pauseServer))
	}
	_ = test
}

func ExampleRunBus() {
	var connect func() spi.Provider // a new client of one test server
	test := func(t *testing.T) {
		tck.RunBus(t, connect(), tck.WithAnother(connect))
	}
	_ = test
}

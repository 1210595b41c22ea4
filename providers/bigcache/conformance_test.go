package bigcache_test

import (
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/providers/bigcache"
	"github.com/larder-cache/larder/tck"
)

func TestConformance(t *testing.T) {
	tck.Run(t, bigcache.Provider{})
}

func TestConformanceUnderNative(t *testing.T) {
	tck.Run(t, bigcache.Provider{}, tck.WithNearTiers(config.Tier{Provider: "native", MaxEntries: 100}))
}

package redis_test

import (
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/tck"
)

func TestKit(t *testing.T) {
	t.Parallel()
	tck.Run(t, newInstance(t, at(redistest.Start(t).Addr)))
}

func TestKitOnCluster(t *testing.T) {
	t.Parallel()
	tck.Run(t, newInstance(t, at(redistest.StartCluster(t).Addrs()...)))
}

func TestKitUnderNative(t *testing.T) {
	t.Parallel()
	tck.Run(t, newInstance(t, at(redistest.Start(t).Addr)), tck.WithNearTiers(config.Tier{Provider: "native", MaxEntries: 1000}))
}

package redis_test

import (
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/tck"
)

// runKit runs the kit on the servers at addrs, with every option that they suit.
func runKit(t *testing.T, addrs []string, opts ...tck.Option) {
	options := at(addrs...)
	options.LeaseTime = 8 * time.Second // short enough to wait out, and longer than a busy machine stalls
	tck.Run(t, newInstance(t, options), append(opts,
		tck.WithAnother(func() spi.Provider { return newInstance(t, options) }),
		tck.WithLeaseTime(options.LeaseTime),
		tck.WithDiscardDelay(6*time.Second))...) // the server keeps an item five seconds longer than asked
}

func TestKit(t *testing.T) {
	t.Parallel()
	proxy := redistest.NewProxy(t, redistest.Start(t))
	runKit(t, []string{proxy.Addr}, tck.WithPause(func() func() {
		proxy.BlackHole()
		return proxy.Heal
	}))
}

func TestKitOnCluster(t *testing.T) {
	t.Parallel()
	runKit(t, redistest.StartCluster(t).Addrs())
}

func TestKitUnderNative(t *testing.T) {
	t.Parallel()
	runKit(t, []string{redistest.Start(t).Addr}, tck.WithNearTiers(config.Tier{Provider: "native", MaxEntries: 1000}))
}

package disk_test

import (
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/providers/bigcache"
	"github.com/larder-cache/larder/providers/disk"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/tck"
)

func inDirectory(t *testing.T, dir string) spi.Provider {
	t.Helper()
	p, err := disk.New(disk.Options{Directory: dir})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestConformance(t *testing.T) {
	dir := t.TempDir()
	tck.Run(t, inDirectory(t, dir), tck.WithAnother(func() spi.Provider { return inDirectory(t, dir) }))
}

func TestConformanceUnderNative(t *testing.T) {
	tck.Run(t, inDirectory(t, t.TempDir()), tck.WithNearTiers(config.Tier{Provider: "native", MaxEntries: 100}))
}

// The kit names a near tier's provider, so this one is registered. It takes the directory of the test.
var nearTier late

type late struct{ spi.Provider }

func (*late) Traits() spi.Traits { return disk.Provider{}.Traits() }

func init() { spi.Register("near-disk", &nearTier) }

func TestConformanceAsNearTier(t *testing.T) {
	nearTier.Provider = inDirectory(t, t.TempDir())
	tck.Run(t, bigcache.Provider{}, tck.WithNearTiers(config.Tier{Provider: "near-disk", MaxEntries: 100}))
}

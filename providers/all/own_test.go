package all_test

import (
	"os"
	"os/exec"
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/bigcache"
	"github.com/larder-cache/larder/spi"
)

// A registration cannot be undone, so the test runs again in a process of its own.
func TestAProgramsOwnDiskWins(t *testing.T) {
	if os.Getenv("LARDERTEST_OWN_DISK") == "" {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), "LARDERTEST_OWN_DISK=1")
		if out, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return
	}
	spi.Register("disk", bigcache.Provider{})
	cache, err := manager.NewCache[string, string](config.Cache{Provider: "disk"}, nil) // The bundled one would need a directory.
	if err == nil {
		err = cache.Close()
	}
	if err != nil {
		t.Fatal(err)
	}
}

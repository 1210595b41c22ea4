package redis_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
)

func TestReloadDuringAnOutageAppliesUnlessItMoves(t *testing.T) {
	t.Parallel()
	server, other := redistest.Start(t, redistest.WithPassword("right")), redistest.Start(t)
	other.Kill()
	path := filepath.Join(t.TempDir(), "caches.yaml")
	write := func(addr, options string) {
		check(t, os.WriteFile(path, fmt.Appendf(nil, `
providers: {shared: {type: redis, addresses: [%q], %s}}
caches: {c: {provider: shared}}`, addr, options), 0o600))
	}
	write(server.Addr, "password: right, timeout: 20s")
	m, err := manager.Open(path, manager.WithLogger(quiet))
	check(t, err)
	t.Cleanup(func() { check(t, m.Close()) })
	c, err := manager.GetCache[string, string](m, "c", nil)
	check(t, err)
	reload := func(addr, options string) error {
		write(addr, options)
		return m.Reload(t.Context())
	}

	// The server is there, so it is the new options that fail.
	check(t, c.Put(t.Context(), "k", "v"))
	wantError(t, reload(server.Addr, "password: wrong, timeout: 20s"), manager.ErrStore)
	check(t, c.Put(t.Context(), "k", "v"))

	server.Kill()
	wantError(t, reload(other.Addr, "password: right"), manager.ErrStore)
	for _, moves := range []string{"database: 1", "keyPrefix: other", "sentinel: {master: main}"} {
		wantError(t, reload(server.Addr, "password: right, "+moves), manager.ErrStore)
	}
	for _, stays := range []string{"timeout: 10s", "leaseTime: 1m", "keyPrefix: 'larder:'", "timeout: 15s, maxEntryBytes: 1KiB"} {
		check(t, reload(server.Addr, "password: right, "+stays))
	}

	server.Restart()
	redistest.Eventually(t, "a write to succeed", func() bool { return c.Put(t.Context(), "k", "v") == nil })
	wantError(t, c.Put(t.Context(), "k", string(make([]byte, 2000))), manager.ErrTooLarge)
}

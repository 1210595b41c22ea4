package manager

import (
	"context"
	"strings"

	"github.com/larder-cache/larder/internal/snapshot"
	"github.com/larder-cache/larder/spi"
)

// Destroy clears a cache, closes it and forgets its declaration. On a shared
// store or a bus that clears it for every process. If the store cannot be cleared, the
// cache stays open and declared. Its snapshot goes too. Its journal stays, if the source has
// yet to get some of that.
func (m *Manager) Destroy(ctx context.Context, name string) error {
	if ctx == nil {
		return invalid(name, "the context is nil")
	}
	key := strings.ToLower(name)
	destroy := func(c *engine) error {
		if err := c.Clear(ctx); err != nil {
			return err
		}
		m.mu.Lock()
		if d := m.caches[key]; c.standsIn {
			delete(m.caches, key)
			delete(m.standIns, key)
		} else if d.cache == c {
			d.fromCfg = false
			m.caches[key] = d
		}
		m.mu.Unlock()
		c.destroyed.Store(!c.standsIn)
		drain(ctx, c.alone)
		return c.shutdown(ctx)
	}
	return m.reach(ctx, name, errand{destroy, func(declaration, spi.Traits) bool { return true }, snapshot.Destroy})
}

package manager

import (
	"context"
	"errors"
	"strings"

	"github.com/larder-cache/larder/config"
)

// Destroy clears a cache, closes it and forgets its declaration. On a shared
// store that clears it for every process. If the store cannot be cleared, the
// cache stays open and declared.
func (m *Manager) Destroy(ctx context.Context, name string) error {
	if ctx == nil {
		return invalid(name, "the context is nil")
	}
	d, err := m.find(name)
	if err == nil && d.cache == nil {
		d.cache, err = m.destroyUnbound(ctx, name)
	}
	c := d.cache
	if err != nil || c == nil {
		return err
	}
	if err := c.x.Clear(ctx); err != nil {
		return err
	}

	m.mu.Lock()
	if d := m.caches[strings.ToLower(name)]; d.cache == c {
		d.fromCfg = false
		m.caches[strings.ToLower(name)] = d
	}
	m.mu.Unlock()
	c.destroyed.Store(true)
	drain(ctx, c.alone)
	return c.shutdown(ctx)
}

// destroyUnbound is Destroy of a cache that is not in use, whose store can hold
// entries from before. It returns the cache if that has been bound meanwhile.
func (m *Manager) destroyUnbound(ctx context.Context, name string) (bound *engine, _ error) {
	bare := newEngine[string, []byte](nil)
	bound, err := m.ifUnbound(name, func(d declaration) error {
		tiers := tiersOf(d.def)
		def, err := m.resolve(d.name, config.Cache{Provider: tiers[len(tiers)-1].Provider})
		if err != nil {
			return err
		}
		return bare.open(m, d.name, def)
	})
	if bound != nil || err != nil {
		return bound, err
	}
	if err := errors.Join(bare.x.Clear(ctx), bare.shutdown(ctx)); err != nil {
		return nil, err
	}
	return m.ifUnbound(name, func(declaration) error {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.caches, strings.ToLower(name))
		return nil
	})
}

// ifUnbound returns the cache of name if it is bound, and otherwise calls f while
// nobody can bind it.
func (m *Manager) ifUnbound(name string, f func(declaration) error) (*engine, error) {
	m.building.Lock()
	defer m.building.Unlock()
	d, err := m.find(name)
	if err != nil || d.cache != nil {
		return d.cache, err
	}
	return nil, f(d)
}

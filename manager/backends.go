package manager

import (
	"errors"
	"fmt"
	"maps"
	"reflect"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"

	_ "github.com/larder-cache/larder/providers/native" // always there
)

// backends makes the providers of one configuration, each when it is first
// needed. It is guarded by the manager's building.
type backends struct {
	types     map[string]spi.Provider
	instances map[string]config.Provider
	open      map[string]*store.Backend

	// prev is set until a reload has put these in its place. Caches are bound from it meanwhile.
	prev *backends
}

// providerTypes returns the registered providers, and the manager's own.
func (s *settings) providerTypes() (map[string]spi.Provider, error) {
	types, err := spi.Registered()
	maps.Copy(types, s.providers)
	return types, err
}

// successor returns the backends for new instances. It shares those of b that
// are configured as they were.
func (b *backends) successor(instances map[string]config.Provider) *backends {
	return &backends{types: b.types, instances: instances, open: map[string]*store.Backend{}, prev: b}
}

func (b *backends) unchanged(name string) bool {
	return b.prev != nil && reflect.DeepEqual(b.prev.instances[name], b.instances[name])
}

// takeOver ends the use of the backends that b succeeds.
func (b *backends) takeOver() error {
	prev := b.prev
	for name := range prev.open {
		if b.unchanged(name) {
			_, _ = b.get(name) // It has been made, so this cannot fail.
		}
	}
	b.prev = nil
	return prev.release()
}

func (b *backends) get(name string) (backend *store.Backend, err error) {
	if backend := b.open[name]; backend != nil {
		return backend, nil
	}
	if b.unchanged(name) {
		if backend, err = b.prev.get(name); err == nil {
			backend.Hold()
			b.open[name] = backend
		}
		return backend, err
	}
	defer panics.Catch(&err)

	instance, configured := b.instances[name]
	if !configured {
		instance.Type = name
	}
	p := b.types[instance.Type]
	if p == nil {
		return nil, fmt.Errorf("unknown provider %q", instance.Type)
	}
	configurable, owned := p.(spi.Configurable)
	if owned {
		if instance.Options == nil {
			instance.Options = configurable.Options()
		}
		if p, err = configurable.Configure(instance.Options); err != nil {
			return nil, fmt.Errorf("provider %q: %w", name, err)
		}
	}
	b.open[name] = store.NewBackend(name, p, owned)
	return b.open[name], nil
}

// hold keeps the backends of s open, whatever becomes of the configuration, until release is
// called. The caller holds m.building.
func (c *engine) hold(s *setup) (release func()) {
	for _, backend := range s.backends {
		backend.Hold()
	}
	return func() {
		for _, backend := range s.backends {
			if err := panics.Call(backend.Release); err != nil {
				c.x.Log.Error("closing a provider failed", "provider", backend.Name, "error", err)
			}
		}
	}
}

// release lets go of the backends. Those that a cache still uses stay open.
func (b *backends) release() error {
	var errs []error
	for name, backend := range b.open {
		if err := panics.Call(backend.Release); err != nil {
			errs = append(errs, fmt.Errorf("closing provider %q: %w", name, err))
		}
	}
	b.open = map[string]*store.Backend{}
	return errors.Join(errs...)
}

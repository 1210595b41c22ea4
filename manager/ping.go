package manager

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/bus"
	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// Ping checks that each shared store answers and that each bus carries a message, for a
// readiness probe. It covers the caches that are only declared too, and binds none. A provider
// that many caches use is checked once, and all are checked side by side. Nothing is counted.
//
// The error names each provider that has failed, or had not answered when ctx ended, and
// holds [ErrStore].
func (m *Manager) Ping(ctx context.Context) error {
	switch {
	case ctx == nil:
		return fmt.Errorf("cache manager: %w: the context is nil", ErrInvalid)
	case m.life.Err() != nil:
		return errManagerClosed
	}
	probes := m.probes()
	answers := make([]*future.Future, len(probes))
	for i, p := range probes {
		answers[i] = future.Go(func() (any, error) { return nil, m.probe(ctx, p) })
	}
	var errs []error
	for i, p := range probes {
		if _, err := answers[i].Wait(ctx); err != nil {
			errs = append(errs, fmt.Errorf("cache manager: %w: %s %q: %w", ErrStore, p.role, p.provider, err))
		}
	}
	return errors.Join(errs...)
}

// A use is a provider in one of its two roles.
type use struct {
	provider string
	role     string // asStore or asBus
}

const asStore, asBus = "provider", "the bus of provider"

// A probe is a use, and the cache through which it is checked.
type probe struct {
	use
	declaration
}

// probes returns one for each use. It prefers a cache that is bound, which has its connections open.
func (m *Manager) probes() (all []probe) {
	position := map[use]int{}
	for _, d := range m.declarations() {
		if d.cache != nil {
			d.def = d.cache.setup.Load().def
		}
		for _, u := range usesOf(d.def) {
			if i, known := position[u]; !known {
				position[u], all = len(all), append(all, probe{u, d})
			} else if all[i].cache == nil && d.cache != nil {
				all[i].declaration = d
			}
		}
	}
	return all
}

// usesOf leaves out near tiers, which are never shared, and a store that is turned off.
func usesOf(def config.Cache) (uses []use) {
	tiers := tiersOf(def)
	if last := tiers[len(tiers)-1]; cmp.Or(last.MaxEntries, last.MaxBytes, last.MaxWeight) != config.Off {
		uses = append(uses, use{last.Provider, asStore})
	}
	if via := def.Invalidation.Via; via != "" {
		uses = append(uses, use{via, asBus})
	}
	return uses
}

func (m *Manager) probe(ctx context.Context, p probe) (err error) {
	if c := p.cache; c != nil {
		if member := c.bus(); p.role == asBus && member != nil {
			err = member.Flush(ctx)
		} else {
			err = c.x.Stack.Ping(ctx)
		}
		if err == nil || !c.x.Closed() { // or it has closed meanwhile, which says nothing of the server
			return err
		}
	}

	backend, err := m.holdBackend(p.provider)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, panics.Call(backend.Release)) }()
	log := m.log.With("cache", p.name)
	switch carrier, carries := backend.Provider.(spi.Bus); {
	case p.role == asBus && carries:
		return bus.Probe(ctx, carrier, spi.Config{Name: p.name, Logger: log})
	case p.role == asBus:
		return errors.New("it cannot carry messages")
	case backend.Traits.Kind == spi.KindShared:
		return backend.Ping(ctx, store.Env{Name: p.name, Logger: log})
	}
	return nil
}

// holdBackend returns a provider of the present configuration, which the caller has to release.
func (m *Manager) holdBackend(name string) (*store.Backend, error) {
	m.building.Lock()
	defer m.building.Unlock()
	if m.life.Err() != nil {
		return nil, ErrClosed
	}
	backend, err := m.backends.get(name)
	if err == nil {
		backend.Hold()
	}
	return backend, err
}

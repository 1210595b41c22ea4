package manager

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/waits"
)

// Reload reads the file again, and applies it as [Manager.Apply] does.
func (m *Manager) Reload(ctx context.Context) error {
	if m.path == "" {
		return fmt.Errorf("cache manager: %w: Reload needs a manager from Open; use Apply", ErrInvalid)
	}
	return m.reload(ctx, func() error { return nil })
}

// reload applies the file, provided that check passes once it has been read.
func (m *Manager) reload(ctx context.Context, check func() error) error {
	var cfg config.Config
	return m.change(ctx, func() (err error) {
		cfg, err = config.Load(m.path, config.WithProviders(m.providers))
		return cmp.Or(check(), err)
	}, func() ([]change, error) { return m.adopt(ctx, cfg) })
}

// Apply replaces the manager's configuration while its caches go on working.
// If cfg is invalid, or a cache in use cannot take it, nothing changes.
//
// New caches appear, and those in use take their new definitions as by
// [Admin.Update]. One that is in use and no longer declared keeps running, with
// a warning. If ctx ends while entries are moving to another provider, Apply
// returns its error and the move goes on. Called from a listener, loader, writer
// or processor, it does not wait for the caches to take the change.
func (m *Manager) Apply(ctx context.Context, cfg config.Config) error {
	return m.change(ctx, func() error { return nil }, func() ([]change, error) { return m.adopt(ctx, cfg) })
}

// A change is a new definition that a cache is ready to take. Exactly one of
// its functions must be called.
type change struct {
	apply   func() error
	abandon func() error
}

// change waits for its turn, calls prepare, calls plan under m.building, and
// applies what that returns.
func (m *Manager) change(ctx context.Context, prepare func() error, plan func() ([]change, error)) error {
	if ctx == nil {
		return fmt.Errorf("cache manager: %w: the context is nil", ErrInvalid)
	}
	// A change can be waiting for user code, which therefore waits for none.
	nested := waits.From(ctx) != nil || waits.InListener(ctx)
	if err := m.awaitTurn(ctx, nested); err != nil {
		return err
	}
	var changes []change
	defer func() {
		if changes == nil {
			<-m.changing
		}
	}()

	if err := prepare(); err != nil {
		return err
	}
	changes, err := m.planUnderLock(plan)
	if changes == nil {
		return err
	}
	applied := future.Go(func() (any, error) {
		defer func() { <-m.changing }()
		errs := make([]error, len(changes))
		pool.Each(len(changes), len(changes), func(i int) { errs[i] = changes[i].apply() })
		return nil, errors.Join(errs...)
	})
	if !nested {
		_, err = applied.Wait(ctx)
	}
	return err
}

func (m *Manager) awaitTurn(ctx context.Context, nested bool) error {
	select {
	case m.changing <- struct{}{}:
		return nil
	default:
		if nested {
			return fmt.Errorf("cache manager: %w: another change is in progress, and may be waiting for the caller", ErrDeadlock)
		}
	}
	select {
	case m.changing <- struct{}{}:
		return nil
	case <-m.life.Done():
		return errManagerClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (m *Manager) planUnderLock(plan func() ([]change, error)) ([]change, error) {
	m.building.Lock()
	defer m.building.Unlock()
	if m.life.Err() != nil {
		return nil, errManagerClosed
	}
	return plan()
}

// adopt makes cfg the manager's configuration if every cache in use can take
// it, and returns their changes.
func (m *Manager) adopt(ctx context.Context, cfg config.Config) ([]change, error) {
	cfg, err := cfg.Resolve(config.WithProviders(m.providers))
	if err != nil {
		return nil, err
	}
	providers := m.backends.successor(cfg.Providers)

	var changes []change
	var errs []error
	for _, name := range slices.Sorted(maps.Keys(cfg.Caches)) {
		err := m.named.check(name, cfg.Caches[name])
		if c := m.bound(name); c != nil && err == nil {
			var ch change
			if ch, err = c.plan(ctx, cfg.Caches[name], providers); err == nil && ch.apply != nil {
				changes = append(changes, ch)
			}
		}
		errs = append(errs, err)
	}
	if errors.Join(errs...) != nil {
		for _, ch := range changes {
			errs = append(errs, ch.abandon())
		}
		return nil, errors.Join(append(errs, providers.release())...)
	}

	if err := m.backends.release(); err != nil {
		m.log.ErrorContext(ctx, "closing a provider failed", "error", err)
	}
	m.backends = providers
	m.setResolution(cfg.ClockResolution)
	m.logWarnings(cfg.Warnings)
	for _, name := range m.redeclare(cfg) {
		m.log.WarnContext(ctx, "the cache is no longer declared, and keeps running because it is in use", "cache", name)
	}
	return changes, nil
}

func (m *Manager) bound(name string) *engine {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.caches[strings.ToLower(name)].cache
}

// redeclare brings the declarations into line with cfg, and returns the names
// of the caches in use that it has dropped.
func (m *Manager) redeclare(cfg config.Config) (dropped []string) {
	m.mu.Lock()
	defer m.mu.Unlock()

	next := make(map[string]declaration, len(cfg.Caches))
	for name, def := range cfg.Caches {
		d := declaration{name: name, def: def, fromCfg: true}
		if was := m.caches[strings.ToLower(name)]; was.cache != nil {
			d.name, d.cache = was.name, was.cache
		}
		next[strings.ToLower(name)] = d
	}
	for key, d := range m.caches {
		if _, declared := next[key]; !declared && d.cache != nil {
			if d.fromCfg {
				dropped = append(dropped, d.name)
			}
			d.fromCfg = false
			next[key] = d
		}
	}
	m.cfg, m.caches = cfg, next
	return dropped
}

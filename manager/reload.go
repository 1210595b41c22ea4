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
	prepare, plan := m.reloading(ctx, func() error { return nil })
	return m.change(ctx, prepare, plan)
}

// reloading returns the steps that apply the file, provided that check passes once it has been read.
func (m *Manager) reloading(ctx context.Context, check func() error) (prepare func() error, plan func() ([]change, error)) {
	var cfg config.Config
	return func() (err error) {
		cfg, err = config.Load(m.path, config.WithProviders(m.providers))
		return cmp.Or(check(), err)
	}, func() ([]change, error) { return m.adopt(ctx, cfg) }
}

// Apply replaces the manager's configuration while its caches go on working.
// If cfg is invalid, or a cache in use cannot take it, nothing changes.
//
// New caches appear, and those in use take their new definitions as by
// [Admin.Update]. One that is in use and no longer declared keeps running, with
// a warning. If ctx ends while entries are moving to another provider, Apply
// returns its error and the move goes on. It holds up no other cache, and its
// own takes the latest definition when it is over: a call whose definition has been
// replaced by then does not wait, and a store that fails then fails only that cache. Called from a listener, loader, writer
// or processor, it does not wait for the caches to take the change.
func (m *Manager) Apply(ctx context.Context, cfg config.Config) error {
	return m.change(ctx, func() error { return nil }, func() ([]change, error) { return m.adopt(ctx, cfg) })
}

// A change is a new definition that a cache is ready to take. Either commit, under
// m.building, and then apply must be called, or else abandon.
type change struct {
	commit  func()
	apply   func() error
	abandon func() error
}

// insideUserCode reports whether a change may be waiting for the caller, who then waits for none.
func insideUserCode(ctx context.Context) bool { return waits.From(ctx) != nil || waits.InListener(ctx) }

// change is begin, and waits for the caches to take the change.
func (m *Manager) change(ctx context.Context, prepare func() error, plan func() ([]change, error)) error {
	applied, err := m.begin(ctx, prepare, plan)
	if err == nil && applied != nil && !insideUserCode(ctx) {
		_, err = applied.Wait(ctx)
	}
	return err
}

// begin waits for its turn, calls prepare, calls plan under m.building, and starts to
// apply what that returns. The future is nil if that is nothing.
func (m *Manager) begin(ctx context.Context, prepare func() error, plan func() ([]change, error)) (*future.Future, error) {
	if ctx == nil {
		return nil, fmt.Errorf("cache manager: %w: the context is nil", ErrInvalid)
	}
	if err := m.awaitTurn(ctx, m.changing); err != nil {
		return nil, err
	}
	defer func() { <-m.changing }()
	if err := prepare(); err != nil {
		return nil, err
	}
	changes, err := m.planUnderLock(plan)
	if changes == nil {
		return nil, err
	}
	return future.Go(func() (any, error) {
		errs := make([]error, len(changes))
		pool.Each(len(changes), len(changes), func(i int) { errs[i] = changes[i].apply() })
		return nil, errors.Join(errs...)
	}), nil
}

// awaitTurn takes the changing of the manager or of a cache.
func (m *Manager) awaitTurn(ctx context.Context, changing chan<- struct{}) error {
	select {
	case changing <- struct{}{}:
		return nil
	default:
		if insideUserCode(ctx) {
			return fmt.Errorf("cache manager: %w: another change is in progress, and may be waiting for the caller", ErrDeadlock)
		}
	}
	select {
	case changing <- struct{}{}:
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
	changes, err := plan()
	for _, ch := range changes {
		ch.commit()
	}
	return changes, err
}

// adopt makes cfg the manager's configuration if every cache in use can take
// it, and returns their changes.
func (m *Manager) adopt(ctx context.Context, cfg config.Config) ([]change, error) {
	cfg, err := cfg.Resolve(config.WithProviders(m.providers))
	if err != nil {
		return nil, err
	}
	total, err := m.planBudget(cfg)
	if err != nil {
		return nil, err
	}
	providers := m.backends.successor(cfg.Providers)

	changes, errs := m.planAll(ctx, cfg, providers)
	if m.life.Err() != nil {
		errs = append(errs, errManagerClosed)
	}
	if errors.Join(errs...) != nil {
		for _, ch := range changes {
			errs = append(errs, ch.abandon())
		}
		return nil, errors.Join(append(errs, providers.release())...)
	}

	if err := providers.takeOver(); err != nil {
		m.log.ErrorContext(ctx, "closing a provider failed", "error", err)
	}
	m.backends = providers
	m.reportResizing(m.budget.SetTotal(total))
	m.setResolution(cfg.ClockResolution)
	m.logWarnings(cfg.Warnings)
	for _, name := range m.redeclare(cfg) {
		m.log.WarnContext(ctx, "the cache is no longer declared, and keeps running because it is in use", "cache", name)
	}
	return changes, nil
}

// planAll readies each cache in use for cfg. Others can be bound while one opens its stores, so it
// goes round until it finds no more.
func (m *Manager) planAll(ctx context.Context, cfg config.Config, providers *backends) (changes []change, errs []error) {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(cfg.Caches)), func(name string) bool {
		err := m.named.check(name, cfg.Caches[name])
		errs = append(errs, err)
		return err != nil
	})
	planned := map[*engine]bool{}
	for found := true; found; {
		found = false
		for _, name := range names {
			c := m.bound(name)
			if c == nil || planned[c] {
				continue
			}
			planned[c], found = true, true
			ch, err := c.plan(ctx, cfg.Caches[name], providers)
			if errs = append(errs, err); err == nil && ch.apply != nil {
				changes = append(changes, ch)
			}
		}
	}
	return changes, errs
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
	cfg.Caches = nil // the declarations have them
	m.cfg, m.caches = cfg, next
	return dropped
}

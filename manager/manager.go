package manager

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/budget"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/future"
)

// A Manager holds a set of named caches, and the providers that store them. It
// is safe for concurrent use.
type Manager struct {
	settings
	path         string        // empty unless from Open
	steady, wall *clock.Source // for this process's stores, and for shared ones
	budget       *budget.Budget
	closers      closers
	held         []*closer // the named components
	janitor      janitor

	life context.Context // ends when closing has drained the write-behind queues
	end  context.CancelFunc

	// changing is held while a change of definitions is read and planned. It comes
	// before building.
	changing chan struct{}

	// building is held while definitions meet their providers. It comes before mu.
	building sync.Mutex
	backends *backends

	mu      sync.Mutex
	cfg     config.Config
	caches  map[string]declaration // by lower-case name
	used    []*engine              // for inUse; nil if it has to be made again
	closing *future.Future         // nil until closing starts

	// These are by lower-case name too.
	reserved map[string]chan struct{} // see reserve
	standIns map[string]*standIn

	// outdatedSnapshots has the lower-case names of those that have missed an errand, for a fault of the disk.
	outdatedSnapshots sync.Map
}

// A declaration is a cache's name and definition.
type declaration struct {
	name    string
	def     config.Cache
	cache   *engine // nil until it is bound
	fromCfg bool    // it is in the manager's configuration
	dormant bool    // it has been closed, and the next GetCache builds it anew
}

// Open returns a manager for the caches that a file declares. Package config
// describes the file. A mistake in it is a [*config.Error].
func Open(path string, opts ...Option) (*Manager, error) {
	s, err := newSettings(opts)
	if err != nil {
		return nil, err
	}
	content, _ := fingerprint(path) // before the load, so that the watcher misses no change
	cfg, err := config.Load(path, config.WithProviders(s.providers))
	if err != nil {
		return nil, err
	}
	m, err := newManager(cfg, s, path)
	if err == nil && s.watch > 0 {
		m.janitor.run(func() { m.watchFile(content) })
	}
	return m, err
}

// New returns a manager for the caches of cfg, which can be made in code or
// loaded by package config.
func New(cfg config.Config, opts ...Option) (*Manager, error) {
	s, err := newSettings(opts)
	if err != nil {
		return nil, err
	}
	if s.watch > 0 {
		return nil, fmt.Errorf("cache manager: %w option: WithWatch needs a file, and so Open", ErrInvalid)
	}
	return newManager(cfg, s, "")
}

func newManager(cfg config.Config, s settings, path string) (*Manager, error) {
	types, err := s.providerTypes()
	if err != nil {
		return nil, err
	}
	m := &Manager{
		settings: s, path: path, steady: clock.New(s.clock), wall: clock.New(s.clock),
		changing: make(chan struct{}, 1), backends: &backends{types: types}, caches: map[string]declaration{},
		reserved: map[string]chan struct{}{}, standIns: map[string]*standIn{},
	}
	m.budget = budget.New(m.steady)
	m.life, m.end = context.WithCancel(context.Background())
	if err := m.Apply(m.life, cfg); err != nil {
		m.end()
		return nil, err
	}
	for _, byName := range s.named {
		for _, c := range byName {
			m.held = append(m.held, m.closers.hold(c.own)...)
		}
	}
	return m, nil
}

// Names returns the names of the caches, in order.
func (m *Manager) Names() []string {
	var names []string
	for _, d := range m.declarations() {
		if !d.dormant {
			names = append(names, d.name)
		}
	}
	return names
}

func (m *Manager) declarations() []declaration {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.SortedFunc(maps.Values(m.caches), func(a, b declaration) int { return strings.Compare(a.name, b.name) })
}

// inUse returns the caches that are bound, in a slice that nobody changes.
func (m *Manager) inUse() []*engine {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.used == nil {
		for _, d := range m.caches {
			if d.cache != nil {
				m.used = append(m.used, d.cache)
			}
		}
	}
	return m.used
}

func (m *Manager) find(name string) (declaration, error) {
	m.mu.Lock()
	d, ok := m.caches[strings.ToLower(name)]
	m.mu.Unlock()

	switch {
	case m.life.Err() != nil:
		return d, &Error{Cache: name, Kind: ErrClosed}
	case !ok:
		names := m.Names()
		if len(names) > 20 {
			names = append(names[:20], "...")
		}
		return d, fault.Cache(name).Fail(ErrNoCache, fmt.Errorf("the caches are %q", names))
	}
	return d, nil
}

func (m *Manager) startJanitorLocked() {
	if m.life.Err() == nil {
		m.janitor.once.Do(func() { m.janitor.run(m.tendCaches) })
	}
}

// free gives up the name of a cache that has closed.
func (m *Manager) free(name string, c *engine) {
	m.mu.Lock()
	defer m.mu.Unlock()
	key := strings.ToLower(name)
	m.used = nil
	switch d := m.caches[key]; {
	case d.cache != c:
	case d.fromCfg && m.closing == nil:
		d.cache, d.dormant = nil, true
		m.caches[key] = d
	default:
		delete(m.caches, key)
	}
}

// resolve checks a definition made in code against the manager's providers and
// components, and fills in its defaults.
func (m *Manager) resolve(name string, def config.Cache) (config.Cache, error) {
	cfg := m.config()
	alone := config.Config{Providers: cfg.Providers, MemoryBudget: cfg.MemoryBudget, Caches: map[string]config.Cache{name: def}}
	alone, err := alone.Resolve(config.WithProviders(m.providers))
	if err != nil {
		return def, fault.Cache(name).Fail(ErrInvalid, err)
	}
	m.logWarnings(alone.Warnings)
	def = alone.Caches[name]
	return def, m.named.check(name, def)
}

func (m *Manager) logWarnings(warnings []config.Problem) {
	for _, w := range warnings {
		m.log.Warn("the cache configuration has a warning", "problem", w.String())
	}
}

func (m *Manager) config() config.Config {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.cfg
}

// Close is [Manager.Shutdown] within the configuration's shutdownTimeout.
func (m *Manager) Close() error {
	ctx, cancel := m.shutdownContext()
	defer cancel()
	return m.Shutdown(ctx)
}

func (m *Manager) shutdownContext() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), m.config().ShutdownTimeout)
}

// Shutdown drains the write-behind queues while every cache still works. It then closes
// the caches as [Cache.Close] does, the providers and the named components. If ctx ends first it stops waiting, and the error has
// what was not written. It can be repeated, and then waits for the first call
// and returns nil.
func (m *Manager) Shutdown(ctx context.Context) error {
	if ctx == nil {
		return fmt.Errorf("cache manager: %w: the context is nil", ErrInvalid)
	}
	done := future.New()
	m.mu.Lock()
	first := m.closing
	if first == nil {
		m.closing = done
	}
	m.mu.Unlock()
	if first != nil {
		return awaitClosing(ctx, first)
	}
	defer done.Complete(nil, nil)

	drain(ctx, m.inUse)
	m.end()
	m.building.Lock() // a cache that is not declared by the time that this is free closes itself
	caches := m.inUse()
	m.building.Unlock()
	m.mu.Lock()
	for _, s := range m.standIns {
		caches = append(slices.Clip(caches), s.engine)
	}
	opening := slices.Collect(maps.Values(m.reserved))
	m.mu.Unlock()

	errs := closeAll(ctx, caches)
	for _, over := range opening {
		_ = future.Await(ctx, over) // closing goes on either way
	}
	m.janitor.wait(ctx)

	m.building.Lock()
	errs = append(errs, m.backends.release())
	m.building.Unlock()
	m.mu.Lock()
	clear(m.caches)
	clear(m.standIns)
	m.mu.Unlock()
	return errors.Join(append(errs, m.closers.release(m.held))...)
}

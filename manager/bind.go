package manager

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/loading"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/writers"
)

// get is GetCache. newEngine makes the cache, if it has to be made.
func (m *Manager) get(name string, want types, hasOptions bool, newEngine func() *engine) (*engine, error) {
	if m == nil {
		return nil, invalid(name, "the manager is nil")
	}
	d, err := m.find(name)
	if err != nil {
		return nil, err
	}
	if d.cache == nil {
		defer m.reserve(name)()
		for d, err = m.find(name); err == nil && d.cache == nil; d, err = m.find(name) {
			if c, err := m.bind(d, name, newEngine()); !errors.Is(err, errRedefined) {
				return c, err
			}
		}
		if err != nil {
			return nil, err
		}
	}

	switch {
	case d.cache.types != want:
		return nil, invalid(d.name, "it is bound as Cache%s, and asked for as Cache%s", d.cache.types, want)
	case hasOptions:
		return nil, invalid(d.name, "it is bound already, and only the first call of GetCache can give options")
	}
	return d.cache, nil
}

// create is CreateCache.
func (m *Manager) create(name string, def config.Cache, newEngine func() *engine) (*engine, error) {
	if m == nil {
		return nil, invalid(name, "the manager is nil")
	}
	defer m.reserve(name)()
	for {
		switch d, err := m.find(name); {
		case err == nil && !d.dormant:
			return nil, &Error{Cache: d.name, Kind: ErrExists}
		case errors.Is(err, ErrClosed):
			return nil, err
		}
		resolved, err := m.resolve(name, def)
		if err != nil {
			return nil, err
		}
		if c, err := m.bind(declaration{name: name, def: resolved}, name, newEngine()); !errors.Is(err, errRedefined) {
			return c, err
		}
	}
}

// createAlone is NewCache.
func createAlone(def config.Cache, newEngine func() *engine, opts []Option) (*engine, error) {
	m, err := New(config.Config{}, opts...)
	if err != nil {
		return nil, err
	}
	c, err := m.create("cache", def, newEngine)
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	c.ownsManager = true
	return c, nil
}

// reserve gives the caller the sole right to open the stores of a name, until it calls release.
// That can take long, so it holds up no other name. It comes before m.building.
func (m *Manager) reserve(name string) (release func()) {
	for key := strings.ToLower(name); release == nil; {
		m.mu.Lock()
		busy := m.reserved[key]
		release = m.tryReserveLocked(key)
		m.mu.Unlock()
		if busy != nil {
			<-busy
		}
	}
	return release
}

// tryReserveLocked returns nil if somebody else has the name.
func (m *Manager) tryReserveLocked(key string) (release func()) {
	if m.reserved[key] != nil {
		return nil
	}
	over := make(chan struct{})
	m.reserved[key] = over
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.reserved, key)
		close(over)
	}
}

// errRedefined says that a reload has changed a cache while it was being opened, so that it
// has to be opened again.
var errRedefined = errors.New("redefined")

// bind makes c, which is fresh from its shell, the cache of a declaration that
// has been asked for by that name. The caller has reserved the name.
func (m *Manager) bind(d declaration, asked string, c *engine) (*engine, error) {
	if err := m.succeed(context.Background(), c, d.name, d.def); err != nil {
		return nil, err
	}
	if err := m.declare(d, c); err != nil {
		ctx, cancel := m.shutdownContext() // its journal may have filled its queue
		defer cancel()
		if closeErr := c.shutdown(ctx); closeErr != nil {
			c.x.Log.Error("closing a cache that was not bound failed", "error", closeErr)
		}
		return nil, err
	}
	if asked != d.name && strings.ToLower(asked) == d.name && c.x.Settings().Shared {
		c.x.Log.Warn("the shared store keeps this cache under its name in lower case, as config.FromViper gives it, "+
			"and so apart from that of a process that spells it otherwise; choose the spelling with config.WithNames", "asked", asked)
	}
	return c, nil
}

// declare records c as the cache of d, unless the manager has closed or its configuration has
// changed for d since c was opened.
func (m *Manager) declare(d declaration, c *engine) error {
	m.building.Lock()
	defer m.building.Unlock()
	now, err := m.find(d.name)
	if errors.Is(err, ErrClosed) {
		return err
	}
	s := c.setup.Load()
	replaced := slices.ContainsFunc(s.backends, func(b *store.Backend) bool { return m.backends.open[b.Name] != b })
	if declared := err == nil && !now.dormant; replaced || d.fromCfg && !reflect.DeepEqual(now.def, d.def) || !d.fromCfg && declared {
		return errRedefined
	}

	c.components = m.closers.hold(c.given.loaderAsGiven, c.given.writerAsGiven, c.given.codecAsGiven)
	c.aim(s)
	d.cache, d.dormant = c, false
	m.mu.Lock()
	defer m.mu.Unlock()
	m.caches[strings.ToLower(d.name)], m.used = d, nil
	m.startJanitorLocked()
	return nil
}

// open is bind without the declaration.
func (c *engine) open(m *Manager, name string, def config.Cache) error {
	c.m, c.changing = m, make(chan struct{}, 1)
	c.x.Init(name, m.log.With("cache", name), def.ConcurrencyLevel)
	c.loader.Init(&c.x)
	if c.loader.Admit = c.typing.admit; m.tracer != nil {
		c.loader.Trace = c.traceLoad
	}
	if c.x.Tags = c.given.tags; c.x.Tags != nil {
		c.invalidated = tags.NewLog(keepTags)
	}
	if err := c.given.check(); err != nil {
		return c.fail(ErrInvalid, err)
	}

	s, layout, release, err := c.firstSetup(def)
	if err != nil {
		return err
	}
	defer release()
	heard, err := c.namedListeners(def)
	if err != nil {
		return err
	}
	if err := c.bindWriter(def.Writer); err != nil {
		return c.fail(ErrInvalid, err)
	}

	ctx := context.Background()
	if err := c.remember(ctx, s, layout.Authority, nil); err != nil {
		return err
	}
	if err := c.x.Open(ctx, &s.ops, c.env(), layout); err != nil {
		return err
	}

	if err := c.start(ctx, s, heard); err != nil {
		return errors.Join(err, c.shutdown(ctx))
	}
	c.advise(layout)
	return nil
}

// start readies a cache whose store is open for its users.
func (c *engine) start(ctx context.Context, s *setup, heard []namedListener) error {
	c.publish(*s, false)
	if err := s.ops.Memory.Fit(ctx, nil); err != nil {
		return c.x.StoreError(ctx, err)
	}
	left, err := c.openQueue(s.def.Writer)
	if err != nil {
		return err
	}
	if err := c.joinBus(s); err != nil { // which empties the cache
		return c.fail(ErrStore, err)
	}
	if err := c.restoreSnapshot(ctx, s.def.Snapshot); err != nil {
		return err
	}
	c.x.Reconcile(ctx, left, c.typing.hash)

	for _, l := range c.given.listeners {
		_, _ = c.subscribe(l) // it has been checked, and the cache is open
	}
	c.hear(heard)
	c.publish(*s, true)
	if left != nil { // last, since the writer may be called at once
		c.x.Queue.Restore(left)
	}
	return nil
}

// firstSetup is newSetup with a hold on its backends, so that the stores can be opened
// outside m.building.
func (c *engine) firstSetup(def config.Cache) (_ *setup, _ store.Layout, release func(), _ error) {
	c.m.building.Lock()
	defer c.m.building.Unlock()
	if c.m.life.Err() != nil {
		return nil, store.Layout{}, nil, c.x.Name.Closed()
	}
	s, layout, err := c.newSetup(def, c.m.backends)
	if err != nil {
		return nil, layout, nil, err
	}
	return s, layout, c.hold(s), nil
}

// parts is [Options] on boxed keys and values.
type parts struct {
	source         loading.Source
	writer         writers.Writer[any, any]
	onWriteFailure func(writers.Op[any, any], error)
	policy         *expiry.Policy[any, any]
	weigher        func(key, value any) int64
	tags           func(key, value any) []string
	equal          func(a, b any) bool
	listeners      []Listener[any, any]

	loaderAsGiven, writerAsGiven, codecAsGiven any
}

func (p *parts) check() error {
	errs := []error{notNil("Loader", p.loaderAsGiven), notNil("Writer", p.writerAsGiven), notNil("Codec", p.codecAsGiven)}
	for i, l := range p.listeners {
		if err := checkListener(l); err != nil {
			errs = append(errs, fmt.Errorf("Options.Listeners[%d]: %w", i, err))
		}
	}
	return errors.Join(errs...)
}

func notNil(field string, x any) error {
	if x != nil && isNil(x) {
		return fmt.Errorf("the field Options.%s is a nil %T", field, x)
	}
	return nil
}

func (c *engine) bindWriter(def config.Writer) error {
	w, err := choose(c.m.named, roleWriter, def.Name, c.given.writer, c.given.writer != nil, c.types)
	switch {
	case err != nil || def.Mode == config.WriteOff:
		return err
	case w == nil && def.Mode != "":
		return fmt.Errorf("writer.mode %q needs a writer", def.Mode)
	case w == nil:
		return nil
	}
	c.x.Writer = c.traceWriter(w)
	return nil
}

// openQueue gives a cache that writes behind its queue, and returns what earlier runs have left for that.
func (c *engine) openQueue(def config.Writer) ([]writing.Change[any, any], error) {
	if def.Mode != config.WriteBehind {
		return nil, nil
	}
	journal, left, err := c.openJournal(def)
	if err != nil {
		return nil, err
	}
	c.x.Queue, err = writing.NewQueue(c.x.Writer, &writing.QueueOptions[any, any]{
		Delay: def.Delay, BatchSize: def.BatchSize, NoCoalescing: def.NoCoalescing, Concurrency: def.Concurrency,
		Size: def.QueueSize, MaxAttempts: def.MaxAttempts, RetryAfter: def.RetryAfter, MaxRetryAfter: def.MaxRetryAfter,
		OnFailure: c.given.onWriteFailure, Written: c.written, Journal: journal, Clock: c.m.clock, Logger: c.x.Log,
		Retract: func(key any, at int64) func() {
			c.written(key) // after a timeout the source may have the change all the same
			return c.x.Retract(store.Key{Key: key, Hash: c.typing.hash(key)}, at)
		},
	})
	return left, c.fail(ErrInvalid, err)
}

// advise logs the settings that are honoured, and may not do what the user hopes.
func (c *engine) advise(layout store.Layout) {
	s := c.setup.Load()
	if s.def.SoftValues && !exec.HeapLimited() {
		c.x.Log.Warn("softValues gives up nothing while GOMEMLIMIT is not set")
	}
	if a := layout.Authority; a.Weigher != nil && a.Backend.Traits.NoPinning {
		c.x.Log.Warn("this provider can evict an entry of weight zero", "provider", a.Backend.Name)
	}
	if s.ops.Life.Policy.Access != nil && len(layout.Near) > 0 {
		c.x.Log.Warn("near tiers go unused, since the expiry policy has to be asked on every read")
	}
}

package manager

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"reflect"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/gate"
	"github.com/larder-cache/larder/internal/keycodec"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/writers"
)

// Options is what a file cannot say about a cache. Every field is optional.
//
// A Loader, Writer or Codec that is an [io.Closer] is closed with the last of
// the manager's caches that uses it.
type Options[K comparable, V any] struct {
	// Loader fetches what is missing. It can also be a [BulkLoader] and a
	// [Reloader].
	Loader Loader[K, V]

	// Writer takes every put and removal to the source. It can also be a
	// [writers.BulkWriter].
	Writer writers.Writer[K, V]

	// OnWriteFailure is told of each write that write-behind gives up. Without
	// it, that is logged.
	OnWriteFailure func(writers.Op[K, V], error)

	// Expiry gives entries lifetimes of their own, beside those in the file.
	Expiry *expiry.Policy[K, V]

	// Weigher gives the weight of an entry for maxWeight, or its size for
	// maxBytes. It is asked when the entry is written, and must not use the
	// cache. An entry of weight zero is never evicted for size.
	Weigher func(K, V) int64

	// Equal compares values for the conditional operations. The default is
	// [reflect.DeepEqual], and identity for weak values. Where values are
	// encoded, the value given is also compared as it would be decoded.
	Equal func(a, b V) bool

	// Codec encodes values wherever they are copied, in place of CBOR.
	Codec codec.Codec[V]

	// Listeners hear the cache's events from the start.
	Listeners []Listener[K, V]
}

// GetCache returns the cache that is declared under name, in any case. opts may
// be nil. The first call binds the cache's types and options, and opens its
// store. A later call with other types, or with options again, is an error.
func GetCache[K comparable, V any](m *Manager, name string, opts *Options[K, V]) (*Cache[K, V], error) {
	if m == nil {
		return nil, invalid(name, "the manager is nil")
	}
	d, err := m.find(name)
	if err != nil {
		return nil, err
	}
	if d.cache == nil {
		m.building.Lock()
		defer m.building.Unlock()
		if d, err = m.find(name); err != nil {
			return nil, err
		}
		if d.cache == nil {
			return bind(m, d, opts)
		}
	}

	c, ok := d.cache.(*Cache[K, V])
	switch {
	case !ok:
		return nil, invalid(d.name, "it is bound as Cache%s, and asked for as Cache%s", d.cache.types(), typesOf[K, V]())
	case opts != nil:
		return nil, invalid(d.name, "it is bound already, and only the first call of GetCache can give options")
	}
	return c, nil
}

// CreateCache declares a cache in code, and returns it. The name must be free.
// The defaults and templates of the manager's file do not apply.
func CreateCache[K comparable, V any](m *Manager, name string, def config.Cache, opts *Options[K, V]) (*Cache[K, V], error) {
	if m == nil {
		return nil, invalid(name, "the manager is nil")
	}
	m.building.Lock()
	defer m.building.Unlock()

	switch d, err := m.find(name); {
	case err == nil && !d.dormant:
		return nil, &Error{Cache: d.name, Kind: ErrExists}
	case errors.Is(err, ErrClosed):
		return nil, err
	}
	def, err := m.resolve(name, def)
	if err != nil {
		return nil, err
	}
	return bind(m, declaration{name: name, def: def}, opts)
}

// NewCache returns a cache named "cache" on a manager of its own, which closing
// the cache closes too.
func NewCache[K comparable, V any](def config.Cache, opts *Options[K, V], managerOpts ...Option) (*Cache[K, V], error) {
	m, err := New(config.Config{}, managerOpts...)
	if err != nil {
		return nil, err
	}
	c, err := CreateCache(m, "cache", def, opts)
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	c.ownsManager = true
	return c, nil
}

// bind builds the cache of a declaration. The caller holds m.building.
func bind[K comparable, V any](m *Manager, d declaration, opts *Options[K, V]) (*Cache[K, V], error) {
	c := &Cache[K, V]{
		name: d.name, m: m, log: m.log.With("cache", d.name), seed: maphash.MakeSeed(),
		checkKey: keycodec.Checker[K](), hasher: keycodec.Hasher[K](),
		applying: gate.New(), loading: gate.New(), sweeping: make(chan struct{}, 1),
	}
	if opts != nil {
		c.options = *opts
	}
	if err := c.options.check(); err != nil {
		return nil, c.fail(ErrInvalid, err)
	}
	c.stats.init()
	c.keys.init(d.def.ConcurrencyLevel)
	c.hub = delivery.NewHub[listeners.Event[K, V]](c.logListener)

	s, layout, err := c.newSetup(d.def, m.backends)
	if err != nil {
		return nil, err
	}
	heard, err := c.namedListeners(d.def)
	if err != nil {
		return nil, err
	}
	if err := c.bindWriter(d.def.Writer); err != nil {
		return nil, c.fail(ErrInvalid, err)
	}

	ctx := context.Background()
	if s.setbacks, err = c.newSetbacks(ctx, s, layout.Authority, nil); err != nil {
		return nil, err
	}
	c.setup.Store(s)
	env := store.Env[K, V]{Name: c.name, Logger: c.log, Hash: c.hash, Dropped: c.dropped}
	if c.stack, err = store.Open(ctx, env, layout); err != nil {
		return nil, c.storeError(ctx, err)
	}

	c.life, c.end = context.WithCancel(ctx)
	c.components = m.closers.hold(c.options.Loader, c.options.Writer, c.options.Codec)
	for _, l := range c.options.Listeners {
		_, _ = c.subscribe(l) // it has been checked, and the cache is open
	}
	c.hear(heard)
	c.publish(*s, true)
	c.advise(layout)

	d.cache, d.dormant = c, false
	m.declare(d)
	return c, nil
}

func (o *Options[K, V]) check() error {
	errs := []error{notNil("Loader", o.Loader), notNil("Writer", o.Writer), notNil("Codec", o.Codec)}
	for i, l := range o.Listeners {
		if err := l.check(); err != nil {
			errs = append(errs, fmt.Errorf("Options.Listeners[%d]: %w", i, err))
		}
	}
	return errors.Join(errs...)
}

func notNil(field string, x any) error {
	if x != nil && isNil(x) {
		return fmt.Errorf("Options.%s is a nil %T", field, x)
	}
	return nil
}

func (c *Cache[K, V]) bindWriter(def config.Writer) error {
	w, err := choose(c.m.named, roleWriter, def.Name, c.options.Writer, typesOf[K, V]())
	switch {
	case err != nil || def.Mode == config.WriteOff:
		return err
	case w == nil && def.Mode != "":
		return fmt.Errorf("writer.mode %q needs a writer", def.Mode)
	case w == nil:
		return nil
	}
	if c.writer = c.traceWriter(w); def.Mode != config.WriteBehind {
		return nil
	}
	c.queue, err = writers.NewQueue(c.writer, &writers.QueueOptions[K, V]{
		Delay: def.Delay, BatchSize: def.BatchSize, NoCoalescing: def.NoCoalescing, Concurrency: def.Concurrency,
		Size: def.QueueSize, MaxAttempts: def.MaxAttempts, RetryAfter: def.RetryAfter, MaxRetryAfter: def.MaxRetryAfter,
		OnFailure: c.options.OnWriteFailure, Clock: c.m.clock, Logger: c.log,
	})
	return err
}

// advise logs the settings that are honoured, and may not do what the user hopes.
func (c *Cache[K, V]) advise(layout store.Layout[K, V]) {
	s := c.setup.Load()
	if s.def.SoftValues && !readHeap().limited() {
		c.log.Warn("softValues gives up nothing while GOMEMLIMIT is not set")
	}
	if a := layout.Authority; a.Weigher != nil && a.Backend.Traits.NoPinning {
		c.log.Warn("this provider can evict an entry of weight zero", "provider", a.Backend.Name)
	}
	if !s.trustsNear && len(layout.Near) > 0 {
		c.log.Warn("near tiers go unused, since the expiry policy has to be asked on every read")
	}
}

// equals compares the stored value with one that the user gave.
func (c *Cache[K, V]) equals(s *setup[K, V], stored, given V) bool {
	switch {
	case c.options.Equal != nil:
		return c.options.Equal(stored, given)
	case s.def.WeakValues:
		return any(stored) == any(given)
	case reflect.DeepEqual(stored, given):
		return true
	}
	// A codec drops what is no part of a value, such as the monotonic reading
	// of a time, and that must not make it differ from itself.
	decoded, err := c.copyOf(given)
	return s.copies && err == nil && reflect.DeepEqual(stored, decoded)
}

package manager

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/gate"
	"github.com/larder-cache/larder/internal/keycodec"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/writers"
)

// A Cache maps keys to values. Get one from [GetCache], [CreateCache] or
// [NewCache]. It is safe for concurrent use, and stays valid when its settings
// or its provider change.
//
// An expired entry is absent, for every method. The rarely needed methods are
// on three views: [Cache.Async], [Cache.Map] and [Cache.Admin].
type Cache[K comparable, V any] struct {
	// What a hit reads comes first, and is seldom written.
	setup atomic.Pointer[setup[K, V]]
	seed  maphash.Seed
	stats counters

	name     string
	m        *Manager
	log      *slog.Logger
	options  Options[K, V]
	checkKey func(K) error                // nil if every K is a key
	hasher   func(maphash.Seed, K) uint64 // nil if maphash.Comparable serves
	stack    *store.Stack[K, V]
	keys     keyTable[K, V]
	hub      *delivery.Hub[listeners.Event[K, V]]
	writer   writers.Writer[K, V] // or nil
	queue    *writers.Queue[K, V] // nil unless writing behind

	ownsManager bool // it is from NewCache

	life     context.Context // ends when closing starts
	end      context.CancelFunc
	closed   atomic.Bool
	applying *gate.Gate    // operations between their writer and their events
	loading  *gate.Gate    // calls of loaders
	sweeping chan struct{} // held by the sweep in progress

	drops       dropList
	changes     changeLog
	background  pool.Pool
	batcher     batcher[K, V]
	collections atomic.Uint64 // the garbage collections that sweeps have seen
	warnings    throttle

	mu         sync.Mutex                        // for publishing a setup, and:
	named      map[string]*delivery.Subscription // the listeners that the definition names
	components []*closer                         // what the cache holds in m.closers
	closing    *Future[struct{}]
}

// Name returns the cache's name, spelled as it was declared.
func (c *Cache[K, V]) Name() string { return c.name }

// Manager returns the manager of the cache.
func (c *Cache[K, V]) Manager() *Manager { return c.m }

// Closed reports whether the cache has been closed.
func (c *Cache[K, V]) Closed() bool { return c.closed.Load() }

// String describes the cache, and shows none of its contents.
func (c *Cache[K, V]) String() string {
	state := c.setup.Load().provider
	if c.Closed() {
		state += ", closed"
	}
	return fmt.Sprintf("Cache%s %q (%s)", c.types(), c.name, state)
}

func (c *Cache[K, V]) types() string { return typesOf[K, V]() }

func (c *Cache[K, V]) hash(key K) uint64 {
	if c.hasher != nil {
		return c.hasher(c.seed, key)
	}
	return maphash.Comparable(c.seed, key)
}

// usable is the first check of every operation that leaves the fast path.
func (c *Cache[K, V]) usable(ctx context.Context) error {
	if c.closed.Load() {
		return c.errClosed()
	}
	if ctx == nil {
		return invalid(c.name, "the context is nil")
	}
	return nil
}

// admit checks the cache and the key, and hashes the key.
func (c *Cache[K, V]) admit(ctx context.Context, key K) (store.Key[K], error) {
	if err := c.usable(ctx); err != nil {
		return store.Key[K]{}, err
	}
	if c.checkKey != nil {
		if err := c.checkKey(key); errors.Is(err, keycodec.ErrTooLong) {
			return store.Key[K]{}, c.fail(ErrTooLarge, err)
		} else if err != nil {
			return store.Key[K]{}, c.fail(ErrInvalid, err)
		}
	}
	return store.Key[K]{Key: key, Hash: c.hash(key)}, nil
}

// admitAll is admit for many keys, of which it drops the repeats. One bad key
// refuses them all.
func (c *Cache[K, V]) admitAll(ctx context.Context, keys []K) ([]store.Key[K], error) {
	admitted := make([]store.Key[K], 0, len(keys))
	seen := make(map[K]struct{}, len(keys))
	for _, key := range keys {
		k, err := c.admit(ctx, key)
		if err != nil {
			return nil, err
		}
		if _, repeat := seen[key]; !repeat {
			seen[key] = struct{}{}
			admitted = append(admitted, k)
		}
	}
	return admitted, c.usable(ctx)
}

// inUserCode reports whether the caller is a loader, writer, processor or
// listener, and so may hold something that others are waiting for.
func (c *Cache[K, V]) inUserCode(ctx context.Context) bool {
	return waits.From(ctx) != nil || c.hub.Active() && delivery.InListener(ctx)
}

// detach returns a context for work that outlives its caller. It has the values
// of ctx, and ends when the cache closes.
func (c *Cache[K, V]) detach(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(c.life, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

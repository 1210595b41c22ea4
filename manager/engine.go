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
	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/writers"
)

// An engine is the whole behaviour of a cache, on boxed keys and values.
//
// Go compiles generic code anew for each pair of types, in each package that
// uses them. A generic engine costs seconds of build time and megabytes of
// binary for each pair, so a [Cache] is a thin typed shell around this one, and
// keeps only the fast paths to itself. The exported methods here are those of
// the shell, which documents them.
type engine struct {
	// What a hit reads comes first, and is seldom written.
	setup atomic.Pointer[setup]
	seed  maphash.Seed
	stats counters

	name   string
	m      *Manager
	log    *slog.Logger
	shell  any // the *Cache[K, V] that this is part of
	typing typing
	types  types
	given  parts
	stack  *store.Stack
	keys   keyTable
	hub    *delivery.Hub[listeners.Event[any, any]]
	writer writers.Writer[any, any] // or nil
	queue  *writing.Queue[any, any] // nil unless writing behind

	ownsManager bool // it is from NewCache

	life      context.Context // ends when closing starts
	end       context.CancelFunc
	closed    atomic.Bool
	destroyed atomic.Bool   // closing also clears the store
	applying  *gate.Gate    // operations between their writer and their events
	loading   *gate.Gate    // calls of loaders
	sweeping  chan struct{} // held by the sweep in progress

	drops       dropList
	changes     changeLog
	background  pool.Pool
	batcher     batcher
	collections atomic.Uint64 // the garbage collections that sweeps have seen
	warnings    throttle

	mu         sync.Mutex                        // for publishing a setup, and:
	named      map[string]*delivery.Subscription // the listeners that the definition names
	components []*closer                         // what the cache holds in m.closers
	closing    *promise
}

func (c *engine) Closed() bool { return c.closed.Load() }

func (c *engine) String() string {
	state := c.setup.Load().provider
	if c.Closed() {
		state += ", closed"
	}
	return fmt.Sprintf("Cache%s %q (%s)", c.types, c.name, state)
}

func (c *engine) hash(key any) uint64 { return c.typing.hash(key) }

// usable is the first check of every operation that leaves the fast path.
func (c *engine) usable(ctx context.Context) error {
	if c.closed.Load() {
		return c.errClosed()
	}
	if ctx == nil {
		return invalid(c.name, "the context is nil")
	}
	return nil
}

// admit checks the cache and the key, and hashes the key.
func (c *engine) admit(ctx context.Context, key any) (store.Key, error) {
	if err := c.usable(ctx); err != nil {
		return store.Key{}, err
	}
	if err := c.typing.checkKey(key); errors.Is(err, keycodec.ErrTooLong) {
		return store.Key{}, c.fail(ErrTooLarge, err)
	} else if err != nil {
		return store.Key{}, c.fail(ErrInvalid, err)
	}
	return store.Key{Key: key, Hash: c.hash(key)}, nil
}

// admitAll is admit for many keys, of which it drops the repeats. One bad key
// refuses them all.
func (c *engine) admitAll(ctx context.Context, keys []any) ([]store.Key, error) {
	admitted := make([]store.Key, 0, len(keys))
	seen := make(map[any]struct{}, len(keys))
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
func (c *engine) inUserCode(ctx context.Context) bool {
	return waits.From(ctx) != nil || c.hub.Active() && delivery.InListener(ctx)
}

// detach returns a context for work that outlives its caller. It has the values
// of ctx, and ends when the cache closes.
func (c *engine) detach(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(c.life, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

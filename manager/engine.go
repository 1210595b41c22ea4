package manager

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/budget"
	"github.com/larder-cache/larder/internal/bus"
	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/journal"
	"github.com/larder-cache/larder/internal/keycodec"
	"github.com/larder-cache/larder/internal/loading"
	"github.com/larder-cache/larder/internal/snapshot"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/tags"
)

// An engine is a cache on boxed keys and values: an executor, a loader, and what they
// were made from.
//
// Go compiles generic code anew for each pair of types, in each package that uses
// them. A generic engine costs seconds of build time and megabytes of binary for each
// pair, so a [Cache] is a thin typed shell around this one. The exported methods here
// are those of the shell, which documents them.
type engine struct {
	// What a hit reads comes first, and is seldom written.
	setup atomic.Pointer[setup]
	seed  maphash.Seed
	x     exec.Executor

	loader loading.Loader

	m           *Manager
	ownsManager bool // it is from NewCache
	standsIn    bool // see standin.go
	shell       any  // the *Cache[K, V] that this is part of
	typing      typing
	types       types
	given       parts
	invalidated *tags.Log        // nil without tags
	journal     *journal.Journal // or nil

	member  atomic.Pointer[bus.Member] // nil until a definition has a bus
	joining sync.Mutex                 // is held while the member joins or leaves, and guards:
	joined  *store.Backend             // of its bus, on which it has a hold; or nil

	statsReset atomic.Pointer[stats.Tally] // at the last reset, or nil
	statsMask  stats.Mask
	shares     []*budget.Share // see share; under m.building
	destroyed  atomic.Bool     // closing also clears the store

	// changing is held from the planning of a change of definition until the cache has taken it.
	// It comes before the manager's, whose holder therefore only tries to take it.
	changing   chan struct{}
	leftShared bool                   // it has moved away from a shared store; for whoever holds changing
	target     atomic.Pointer[target] // changed under m.building

	mu         sync.Mutex                        // for publishing a setup, and:
	named      map[string]*delivery.Subscription // the listeners that the definition names
	components []*closer                         // what the cache holds in m.closers
	closing    *future.Future
	snapshot   *snapshot.Keeper // or nil; it does not change once closing is set
}

func (c *engine) name() string { return string(c.x.Name) }

func (c *engine) String() string {
	state := c.setup.Load().provider
	if c.x.Closed() {
		state += ", closed"
	}
	return fmt.Sprintf("Cache%s %q (%s)", c.types, c.name(), state)
}

// A keyArg is a user's key, or the reason why it cannot be one.
type keyArg struct {
	key  store.Key
	hint store.Hint
	err  error
}

// keyArgs is a keyArg of many keys, without the repeats. One bad key refuses them all.
type keyArgs struct {
	keys []store.Key
	err  error
}

// admit is the first check of an operation on keys, where keyErr is that of its argument.
func (c *engine) admit(ctx context.Context, keyErr error) error {
	switch err := c.x.Usable(ctx); {
	case err != nil || keyErr == nil:
		return err
	case errors.Is(keyErr, keycodec.ErrTooLong):
		return c.fail(ErrTooLarge, keyErr)
	}
	return c.fail(ErrInvalid, keyErr)
}

// run is [exec.Executor.Run] for a call of the user's.
func (c *engine) run(ctx context.Context, k *keyArg, mode store.Mode, intent exec.Intent, decide func(*exec.Op) error) (exec.Result, error) {
	if k.err != nil || ctx == nil || c.x.Closed() {
		return exec.Result{}, c.admit(ctx, k.err)
	}
	r, err := c.x.NewOp(ctx, k.key, k.hint).Run(mode, intent, decide)
	if r.Ended {
		c.loader.RefreshEnded(ctx, k.key)
	}
	return r, err
}

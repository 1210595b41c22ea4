package manager

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/keycodec"
	"github.com/larder-cache/larder/internal/snapshot"
	"github.com/larder-cache/larder/internal/store"
)

// Invalidate is [Cache.Invalidate] for a key that is given as text, in the encoding that byte
// stores use: a string is itself, a number is decimal, and a struct is its fields joined by colons.
// The error for other text shows the form. Keys that have no encoding, such as pointers,
// fail with [errors.ErrUnsupported]. found says nothing of other processes' own entries.
//
// Unlike the cache's own methods, this, [Admin.InvalidateTags] and [Admin.Clear] wait until a bus
// has taken the message, and fail with [ErrStore] if it is away.
//
// A cache that is not in use loses its whole snapshot.
func (a Admin) Invalidate(ctx context.Context, key string) (found bool, _ error) {
	err := a.outdate(ctx, snapshot.Destroy, func(c *engine) error {
		k, err := c.parseKey(ctx, key)
		if err == nil {
			found, err = c.Invalidate(ctx, keyArg{key: k})
		}
		return err
	})
	return found, err
}

// InvalidateTags is [Manager.InvalidateTags] for this cache. It fails if the cache is in use
// without [Options.Tags], and has no bus to pass them on.
func (a Admin) InvalidateTags(ctx context.Context, tags ...string) error {
	names, err := distinctTags(tags)
	if err != nil || len(names) == 0 {
		return fault.Cache(a.name).Fail(ErrTooLarge, err)
	}
	onSnapshot := func(directory, cache string) error { return snapshot.InvalidateTags(directory, cache, names) }
	return a.outdate(ctx, onSnapshot, func(c *engine) error {
		if c.standsIn || c.bus() != nil {
			return c.invalidateTags(ctx, names)
		}
		return c.InvalidateTags(ctx, names)
	})
}

// Clear is [Cache.Clear]. It calls no writer.
func (a Admin) Clear(ctx context.Context) error {
	return a.outdate(ctx, snapshot.Destroy, func(c *engine) error { return c.Clear(ctx) })
}

// outdate drops something from the cache, wherever it has entries, and waits for its bus.
func (a Admin) outdate(ctx context.Context, onSnapshot func(directory, cache string) error, drop func(*engine) error) error {
	return a.reach(ctx, errand{needsStandIn: outlives, onSnapshot: onSnapshot, onCache: func(c *engine) error {
		err := drop(c)
		if member := c.bus(); member != nil && fault.Succeeded(err) {
			if unsent := member.Flush(ctx); unsent != nil {
				return cmp.Or(c.x.Usable(ctx), ctx.Err(), c.fail(ErrStore, fmt.Errorf("the bus is away, so other processes have not been told: %w", unsent)))
			}
		}
		return err
	}})
}

func (a Admin) reach(ctx context.Context, e errand) error {
	switch {
	case ctx == nil:
		return invalid(a.name, "the context is nil")
	case a.fixed != nil:
		return e.onCache(a.fixed)
	}
	return a.m.reach(ctx, a.name, e)
}

// parseKey returns the key that text encodes, if the cache can be used.
func (c *engine) parseKey(ctx context.Context, text string) (k store.Key, err error) {
	if err := c.x.Usable(ctx); err != nil {
		return k, err
	}
	if c.typing.keysErr != nil {
		return k, c.fail(errors.ErrUnsupported, fmt.Errorf("a key of type %v cannot be given as text: invalidate a tag, or clear the cache", c.types.key))
	}
	key, err := c.typing.decodeKey(text)
	if err != nil {
		return k, c.x.Name.Invalid("%w, whose form is %s", err, keycodec.Describe(c.types.key))
	}
	k, err = c.typing.admit(key)
	return k, c.admit(ctx, err)
}

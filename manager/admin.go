package manager

import (
	"cmp"
	"context"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/panics"
)

// Admin is the view of a cache for whoever runs it.
type Admin[K comparable, V any] struct {
	c *Cache[K, V]
}

// Admin returns the view for settings and upkeep.
func (c *Cache[K, V]) Admin() Admin[K, V] { return Admin[K, V]{c} }

// Definition returns a copy of the settings in effect, defaults included.
func (a Admin[K, V]) Definition() config.Cache { return a.c.setup.Load().def.Clone() }

// Update changes the cache's definition while it goes on working, until the
// manager's configuration is next reloaded. edit is given a copy of the
// definition. If the result is refused, nothing changes.
//
// A lower limit evicts at once. New lifetimes apply from an entry's next write
// or read. With another provider the entries move, and keep their deadlines; in
// a shared store they overwrite nothing, and between two shared stores they do
// not move. The writer, the codec, weakKeys and weakValues cannot change.
func (a Admin[K, V]) Update(ctx context.Context, edit func(*config.Cache)) error {
	c := a.c
	if err := c.usable(ctx); err != nil {
		return err
	}
	if edit == nil {
		return invalid(c.name, "the function is nil")
	}
	var def config.Cache
	return c.m.change(ctx, func() error {
		def = a.Definition()
		return c.fail(ErrInvalid, panics.Call(func() error {
			edit(&def)
			return nil
		}))
	}, func() ([]change, error) {
		def, err := c.m.resolve(c.name, def)
		if err != nil {
			return nil, err
		}
		ch, err := c.plan(ctx, def, c.m.backends)
		if err != nil || ch.apply == nil {
			return nil, cmp.Or(err, c.errClosed())
		}
		return []change{ch}, nil
	})
}

// ResetStats sets the counts to zero.
func (a Admin[K, V]) ResetStats() { a.c.resetStats() }

// Flush writes what write-behind had queued before the call, and waits for it.
// If writes are given up, or ctx ends first, the error holds a
// [*writers.UnwrittenError].
func (a Admin[K, V]) Flush(ctx context.Context) error { return a.c.flush(ctx) }

// Unwrap returns the backend's own object, as each provider documents, or nil
// if the cache is closed or turned off. With tiers it is the last one's. Changes
// made through it bypass the cache, and void its guarantees.
func (a Admin[K, V]) Unwrap() any { return a.c.stack.Unwrap() }

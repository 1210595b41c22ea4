package manager

import (
	"context"

	"github.com/larder-cache/larder/config"
)

// Admin is the view of a cache for whoever runs it. It has no type parameters,
// so one piece of code can serve every cache.
type Admin struct {
	e *engine
}

// Admin returns the view for settings and upkeep.
func (c *Cache[K, V]) Admin() Admin { return Admin{&c.e} }

// Definition returns a copy of the settings in effect, defaults included.
func (a Admin) Definition() config.Cache { return a.e.setup.Load().def.Clone() }

// Update changes the cache's definition while it goes on working, until the
// manager's configuration is next reloaded. edit is given a copy of the
// definition, in which a limit or a provider that it sets replaces the one that
// was there. If the result is refused, nothing changes.
//
// A lower limit evicts at once. New lifetimes apply from an entry's next write,
// and afterAccess also from its next read. With another provider the entries move,
// and keep their deadlines; in a shared store they overwrite nothing, and between
// two shared stores they do not move. The writer, the codec, weakKeys and
// weakValues cannot change.
func (a Admin) Update(ctx context.Context, edit func(*config.Cache)) error {
	return a.e.update(ctx, edit)
}

// ResetStats sets the counts of [Cache.Stats] to zero. Exported metrics go on.
func (a Admin) ResetStats() { a.e.statsReset.Store(a.e.tally()) }

// Flush writes what write-behind had queued before the call, and waits for it.
// If writes are given up, or ctx ends first, the error holds a
// [*writers.UnwrittenError].
func (a Admin) Flush(ctx context.Context) error { return a.e.flush(ctx) }

// Unwrap returns the backend's own object, as each provider documents, or nil
// if the cache is closed or turned off. With tiers it is the last one's. Changes
// made through it bypass the cache, and void its guarantees.
func (a Admin) Unwrap() any { return a.e.x.Stack.Unwrap() }

package manager

import (
	"cmp"
	"context"

	"github.com/larder-cache/larder/config"
)

// Admin is the view of a cache for whoever runs it. It has no type parameters,
// so one piece of code can serve every cache.
type Admin struct {
	m     *Manager
	name  string
	fixed *engine // nil if it follows the name; see bound
}

// Admin returns the view for settings and upkeep.
func (c *Cache[K, V]) Admin() Admin { return Admin{c.e.m, c.e.name(), &c.e} }

// Admin returns the view of the cache that is declared under name, in any case. It follows
// the name, so it stays valid when the cache is bound, or closed and bound again.
//
// It binds nothing. While the cache is not in use, the view reaches what that has in a shared
// store, on a disk or in the processes on its bus, and takes keys without checking their form.
func (m *Manager) Admin(name string) (Admin, error) {
	d, err := m.find(name)
	return Admin{m: m, name: cmp.Or(d.name, name)}, err
}

// bound returns nil while the cache is not in use.
func (a Admin) bound() *engine {
	if a.fixed != nil {
		return a.fixed
	}
	return a.m.bound(a.name)
}

// Definition returns a copy of the settings in effect, defaults included.
func (a Admin) Definition() config.Cache {
	if c := a.bound(); c != nil {
		return c.setup.Load().def.Clone()
	}
	d, _ := a.m.find(a.name) // one that has gone has no settings
	return d.def.Clone()
}

// Update changes the cache's definition while it goes on working, until the
// manager's configuration is next reloaded. edit is given a copy of the
// definition, in which a limit or a provider that it sets replaces the one that
// was there. If the result is refused, nothing changes.
//
// A lower limit evicts at once. New lifetimes apply from an entry's next write,
// and afterAccess also from its next read. With another provider the entries move,
// and keep their deadlines; in a shared store they overwrite nothing, and between
// two shared stores they do not move. The writer, the codec, weakKeys and
// weakValues cannot change. The cache has to be in use.
func (a Admin) Update(ctx context.Context, edit func(*config.Cache)) error {
	if c := a.bound(); c != nil {
		return c.update(ctx, edit)
	}
	_, err := a.m.find(a.name)
	return cmp.Or(err, invalid(a.name, "it is not in use, so only Manager.Apply or a reload can change it"))
}

// ResetStats sets the counts of [Cache.Stats] to zero. Exported metrics go on.
func (a Admin) ResetStats() {
	if c := a.bound(); c != nil {
		c.statsReset.Store(c.tally())
	}
}

// Flush writes what write-behind had queued before the call, and waits for it.
// If writes are given up, or ctx ends first, the error holds a
// [*writers.UnwrittenError].
func (a Admin) Flush(ctx context.Context) error {
	if c := a.bound(); c != nil {
		return c.flush(ctx)
	}
	d, err := a.m.find(a.name)
	if err == nil && d.def.Writer.Journal != "" {
		return invalid(a.name, "it is not in use, so it has no writer for what its journal may hold")
	}
	return err
}

// Unwrap returns the backend's own object, as each provider documents, or nil
// if the cache is not in use, or turned off. With tiers it is the last one's. Changes
// made through it bypass the cache, and void its guarantees.
func (a Admin) Unwrap() any {
	if c := a.bound(); c != nil {
		return c.x.Stack.Unwrap()
	}
	return nil
}

package manager

import (
	"context"
	"errors"
	"fmt"

	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/snapshot"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/spi"
)

// keepTags is how many tags can be invalidated during a load that is still to store its value.
const keepTags = 16_384

// InvalidateTags is [Cache.InvalidateTags] in every cache that has [Options.Tags].
//
// It also reaches the caches that are declared and not in use, where those have a bus, a snapshot or a
// store that can outlive the process. To that end it opens them, or waits for whoever is
// doing so, even if ctx has ended. If some caches fail, it goes on to the others.
func (m *Manager) InvalidateTags(ctx context.Context, tags ...string) error {
	names, err := distinctTags(tags)
	switch {
	case ctx == nil:
		return fmt.Errorf("cache manager: %w: the context is nil", ErrInvalid)
	case err != nil:
		return fmt.Errorf("cache manager: %w: %w", ErrTooLarge, err)
	case m.life.Err() != nil:
		return errManagerClosed
	case len(names) == 0:
		return nil
	}
	width := 32                // hides the round trips to shared stores
	if waits.InListener(ctx) { // which other goroutines could not tell
		width = 1
	}
	invalidate := errand{
		onCache:      func(c *engine) error { return c.invalidateTags(ctx, names) },
		needsStandIn: outlives,
		onSnapshot:   func(dir, cache string) error { return snapshot.InvalidateTags(dir, cache, names) },
	}
	all := m.declarations()
	errs := make([]error, len(all))
	pool.Each(len(all), width, func(i int) {
		errs[i] = m.reach(ctx, all[i].name, invalidate)
		if errors.Is(errs[i], ErrNoCache) { // it has gone meanwhile
			errs[i] = nil
		}
	})
	return errors.Join(errs...)
}

// outlives reports whether a cache can have entries while this process does not use it. A byte
// store need not have declared that it is persistent.
func outlives(d declaration, last spi.Traits) bool {
	return d.def.Invalidation.Via != "" || last.Kind != spi.KindObjects
}

var distinctTags = tags.Distinct

func (c *engine) InvalidateTags(ctx context.Context, tags []string) error {
	names, err := distinctTags(tags)
	switch {
	case c.x.Usable(ctx) != nil:
		return c.x.Usable(ctx)
	case err != nil:
		return c.fail(ErrTooLarge, err)
	case !c.x.Stack.Tagged():
		return c.x.Name.Invalid("InvalidateTags needs Options.Tags")
	case len(names) == 0:
		return nil
	}
	return c.invalidateTags(ctx, names)
}

func (c *engine) invalidateTags(ctx context.Context, names []string) error {
	if c.x.Closed() {
		return c.x.Name.Closed()
	}
	if m := c.bus(); m != nil { // where others can have tags, even if this process has none
		m.SendTags(names)
	}
	if !c.x.Stack.Tagged() {
		return nil
	}
	defer c.x.Time(stats.RemoveTime).Stop()
	c.x.Stats.Add(stats.TagInvalidations, uint64(len(names)))
	return c.x.InvalidateTags(ctx, names)
}

func (c *engine) Invalidate(ctx context.Context, k keyArg) (bool, error) {
	defer c.x.Time(stats.RemoveTime).Stop()
	if err := c.admit(ctx, k.err); err != nil {
		return false, err
	}
	return c.x.Invalidate(ctx, k.key)
}

func (c *engine) InvalidateAll(ctx context.Context, ks keyArgs) error {
	defer c.x.Time(stats.RemoveTime).Stop()
	if err := c.admit(ctx, ks.err); err != nil {
		return err
	}
	return c.errorOf(ks.keys, c.x.InvalidateAll(ctx, ks.keys))
}

func (c *engine) Clear(ctx context.Context) error {
	if m := c.bus(); m != nil && c.x.Usable(ctx) == nil {
		m.SendAll()
	}
	return c.x.Clear(ctx)
}

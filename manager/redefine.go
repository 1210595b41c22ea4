package manager

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
)

// A target is the latest definition that a cache has been given, which it may have yet to take.
type target struct {
	*setup
	replaced chan struct{} // closed when there is a later one; nil unless it is being waited for
}

// aim records s as the target of c. The caller holds m.building.
func (c *engine) aim(s *setup) *target {
	if was := c.target.Load(); was != nil && was.replaced != nil {
		close(was.replaced)
	}
	t := &target{setup: s}
	c.target.Store(t)
	return t
}

func (c *engine) tryTurn() bool {
	select {
	case c.changing <- struct{}{}:
		return true
	default:
		return false
	}
}

// plan readies the cache for a resolved definition, and changes nothing yet. A
// closed cache has no change to make. The caller holds m.building, which is let go while stores open.
func (c *engine) plan(ctx context.Context, def config.Cache, providers *backends) (change, error) {
	if c.tryTurn() {
		return c.planInTurn(ctx, def, providers)
	}

	// The cache is still taking an earlier change, which must not hold up the other caches.
	s, _, _, err := c.check(def, providers)
	if t := c.target.Load(); err != nil || reflect.DeepEqual(t.def, def) && slices.Equal(t.backends, s.backends) {
		return change{}, err
	}
	var t *target
	return change{
		commit: func() {
			t = c.aim(s)
			t.replaced = make(chan struct{})
		},
		apply:   func() error { return c.takeLater(t) },
		abandon: func() error { return nil },
	}, nil
}

// takeLater waits for the change in progress, and then takes t, unless that has been replaced.
func (c *engine) takeLater(t *target) error {
	c.x.Log.Warn("the cache is still taking an earlier change, and will take this one after it")
	select {
	case c.changing <- struct{}{}:
	case <-t.replaced:
		return nil
	case <-c.x.Life.Done():
		return nil
	}
	ch, err := func() (change, error) {
		c.m.building.Lock()
		defer c.m.building.Unlock()
		if c.target.Load() != t || c.m.life.Err() != nil {
			<-c.changing
			return change{}, nil
		}
		ch, err := c.planInTurn(c.x.Life, t.def, c.m.backends)
		if err != nil && c.target.Load() == t { // so that the same definition is tried again
			c.aim(c.setup.Load())
		}
		return ch, err
	}()
	if ch.apply == nil {
		return err
	}
	return ch.apply()
}

// check returns what a definition comes to, if the cache can take it.
func (c *engine) check(def config.Cache, providers *backends) (*setup, store.Layout, []namedListener, error) {
	if err := checkFixed(c.setup.Load().def, def); err != nil {
		return nil, store.Layout{}, nil, c.fail(ErrInvalid, err)
	}
	s, layout, err := c.newSetup(def, providers)
	if err != nil {
		return nil, layout, nil, err
	}
	heard, err := c.namedListeners(def)
	return s, layout, heard, err
}

// planInTurn is plan for the holder of c.changing, which passes to the change, if there is one.
func (c *engine) planInTurn(ctx context.Context, def config.Cache, providers *backends) (ch change, _ error) {
	endTurn := func() { <-c.changing }
	defer func() {
		if ch.apply == nil {
			endTurn()
		}
	}()
	if c.x.Closed() {
		return change{}, nil
	}
	prev := c.setup.Load()
	s, layout, heard, err := c.check(def, providers)
	if err != nil {
		return change{}, err
	}
	if err := c.remember(ctx, s, layout.Authority, prev.ops.Memory); err != nil {
		return change{}, err
	}
	release := c.hold(s)
	defer func() {
		if ch.apply == nil {
			release()
		}
	}()
	stores, err := c.planStores(ctx, layout)
	if err != nil {
		return change{}, c.x.StoreError(ctx, err)
	}
	if c.m.life.Err() != nil {
		return change{}, stores.Abandon()
	}
	endSnapshot, err := c.planSnapshot(def.Snapshot)
	if err != nil {
		return change{}, errors.Join(err, stores.Abandon())
	}

	rejoins := s.via != prev.via || def.Invalidation != prev.def.Invalidation || s.via != nil && !c.member.Load().Joined()
	apply := func() error {
		defer endTurn()
		defer release()
		c.warnOfMove(prev, s)
		c.hear(heard)
		c.publish(*s, false)
		err := endSnapshot(true)
		// A member empties its cache, so it must be off the bus while either store is a shared one.
		// Otherwise it rejoins at once, since a move can take long.
		if rejoins {
			err = errors.Join(err, c.leaveBus(c.x.Life))
		}
		if rejoins && !prev.ops.Shared {
			err = errors.Join(err, c.joinBus(s))
		}
		err = errors.Join(err, s.ops.Memory.Fit(c.x.Life, prev.ops.Memory), stores.Apply(c.x.Life, &c.x))
		if rejoins && prev.ops.Shared {
			err = errors.Join(err, c.joinBus(s))
		}
		c.publish(*s, true)
		c.x.AnnounceEvictions(c.x.Life)
		if c.x.Closed() {
			s.ops.Memory.Close() // closing may have seen only the one before
			return nil
		}
		return c.x.StoreError(c.x.Life, err)
	}
	abandon := func() error {
		defer endTurn()
		defer release()
		return errors.Join(endSnapshot(false), stores.Abandon())
	}
	return change{func() { c.aim(s) }, apply, abandon}, nil
}

// planStores opens the stores of a layout. That can take long, so it lets go of m.building meanwhile:
// other caches can be bound, and the manager can begin to close.
func (c *engine) planStores(ctx context.Context, layout store.Layout) (*store.Change, error) {
	c.m.mu.Lock()
	release := c.m.tryReserveLocked(strings.ToLower(c.name())) // so that closing waits for it
	c.m.mu.Unlock()
	if release != nil {
		defer release()
	}
	c.m.building.Unlock()
	defer c.m.building.Lock()
	return c.x.Stack.Plan(ctx, layout)
}

// warnOfMove tells of the entries in a shared store, which miss the writes that a cache takes
// while it is elsewhere. They cannot just be removed: other processes may be using them.
func (c *engine) warnOfMove(from, to *setup) {
	left, entered := from.sharedStore(), to.sharedStore()
	if left == entered {
		return
	}
	if entered != "" && c.leftShared {
		c.x.Log.Warn("the cache moves to a shared store that can have values which it has since overwritten or removed; "+
			"if it has been there before, Clear it once every process has moved", "provider", entered)
	}
	if left != "" {
		c.leftShared = true
		c.x.Log.Warn("the cache leaves its entries in a shared store, where they miss its writes from now on; "+
			"if it ever goes back there, Clear it then", "provider", left)
	}
}

// sharedStore names the shared store of s, as well as that can be told, or is empty.
func (s *setup) sharedStore() (name string) {
	if !s.ops.Shared {
		return ""
	}
	backend := s.backends[s.ops.LastTier]
	name = backend.Name
	if described, ok := backend.Provider.(fmt.Stringer); ok {
		_ = panics.Call(func() error {
			name += " (" + described.String() + ")"
			return nil
		})
	}
	return name
}

// update is [Admin.Update].
func (c *engine) update(ctx context.Context, edit func(*config.Cache)) error {
	if err := c.x.Usable(ctx); err != nil {
		return err
	}
	if edit == nil {
		return c.errNilFunc()
	}
	if err := c.m.awaitTurn(ctx, c.changing); err != nil {
		return err
	}
	planned := false
	defer func() {
		if !planned {
			<-c.changing
		}
	}()

	var def config.Cache
	return c.m.change(ctx, func() error {
		was := c.target.Load().def
		def = was.Clone()
		return c.fail(ErrInvalid, panics.Call(func() error {
			edit(&def)
			preferEdits(was, &def)
			return nil
		}))
	}, func() ([]change, error) {
		def, err := c.m.resolve(c.name(), def)
		if err != nil {
			return nil, err
		}
		planned = true
		ch, err := c.planInTurn(ctx, def, c.m.backends)
		if err != nil || ch.apply == nil {
			return nil, cmp.Or(err, c.x.Name.Closed())
		}
		return []change{ch}, nil
	})
}

// preferEdits lets a limit or a provider that an edit has set replace the one of
// another kind that it left in place, as a later layer of a file does.
func preferEdits(was config.Cache, def *config.Cache) {
	before := []int64{was.MaxEntries, was.MaxBytes, was.MaxWeight}
	limits := []*int64{&def.MaxEntries, &def.MaxBytes, &def.MaxWeight}
	var limited bool
	for i, limit := range limits {
		limited = limited || *limit != 0 && *limit != before[i]
	}
	for i, limit := range limits {
		if limited && *limit == before[i] {
			*limit = 0
		}
	}

	sameTiers := slices.Equal(was.Tiers, def.Tiers)
	switch {
	case def.Provider != was.Provider && def.Provider != "" && sameTiers && len(def.Tiers) > 0:
		if last := def.Tiers[len(def.Tiers)-1]; !limited {
			def.MaxEntries, def.MaxBytes, def.MaxWeight = last.MaxEntries, last.MaxBytes, last.MaxWeight
		}
		def.Tiers = nil
	case len(def.Tiers) == 0:
	case limited && sameTiers:
		last := &def.Tiers[len(def.Tiers)-1]
		last.MaxEntries, last.MaxBytes, last.MaxWeight = 0, 0, 0
	default:
		if def.Provider == was.Provider {
			def.Provider = ""
		}
		if last := def.Tiers[len(def.Tiers)-1]; !limited && cmp.Or(last.MaxEntries, last.MaxBytes, last.MaxWeight) != 0 {
			def.MaxEntries, def.MaxBytes, def.MaxWeight = 0, 0, 0
		}
	}
}

// checkFixed refuses a change to the settings that a cache in use cannot change.
func checkFixed(was, now config.Cache) error {
	var errs []error
	fixed := func(setting string, same bool) {
		if !same {
			errs = append(errs, fmt.Errorf("%s cannot change while the cache is in use", setting))
		}
	}
	was.Writer.Mode, now.Writer.Mode = cmp.Or(was.Writer.Mode, config.WriteThrough), cmp.Or(now.Writer.Mode, config.WriteThrough)
	fixed("writer", was.Writer == now.Writer)
	fixed("codec", cmp.Or(was.Codec, "cbor") == cmp.Or(now.Codec, "cbor"))
	fixed("weakKeys", was.WeakKeys == now.WeakKeys)
	fixed("weakValues", was.WeakValues == now.WeakValues)
	return errors.Join(errs...)
}

// namedListeners returns the listeners that def names, in its order.
func (c *engine) namedListeners(def config.Cache) ([]namedListener, error) {
	heard := make([]namedListener, len(def.Listeners))
	for i, name := range def.Listeners {
		l, err := choose(c.m.named, roleListener, name, Listener[any, any]{}, false, c.types)
		if err != nil {
			return nil, c.fail(ErrInvalid, err)
		}
		heard[i] = namedListener{strings.ToLower(name), l}
	}
	return heard, nil
}

type namedListener struct {
	name string
	Listener[any, any]
}

// hear makes these the named listeners of the cache.
func (c *engine) hear(heard []namedListener) {
	c.mu.Lock()
	defer c.mu.Unlock()

	var next map[string]*delivery.Subscription
	for _, l := range heard {
		sub := cmp.Or(next[l.name], c.named[l.name])
		if sub == nil {
			if sub, _ = c.subscribe(l.Listener); sub == nil { // it has been checked, so the cache is closed
				return
			}
		}
		if next == nil {
			next = map[string]*delivery.Subscription{}
		}
		next[l.name] = sub
	}
	for name, sub := range c.named {
		if next[name] == nil {
			_ = sub.Close() // always nil
		}
	}
	c.named = next
}

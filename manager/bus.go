package manager

import (
	"context"
	"errors"
	"fmt"

	"github.com/larder-cache/larder/internal/bus"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// planBus gives s the provider that carries its invalidations, if it has any.
func (c *engine) planBus(s *setup, providers *backends) (err error) {
	via := s.def.Invalidation.Via
	if via == "" {
		return nil
	}
	if err := c.typing.keysErr; err != nil {
		return fmt.Errorf("invalidation sends encoded keys: %w", err)
	}
	if s.via, err = providers.get(via); err != nil {
		return err
	}
	if _, ok := s.via.Provider.(spi.Bus); !ok {
		return fmt.Errorf("invalidation.via: provider %q cannot carry messages", via)
	}
	s.backends = append(s.backends, s.via)
	c.member.CompareAndSwap(nil, bus.NewMember(inStep{c}, c.x.Log))
	s.ops.Changed = func(key store.Key) { c.member.Load().SendKey(c.typing.encodeKey(key.Key)) }
	return nil
}

// bus returns the cache's member if it has a bus, or nil.
func (c *engine) bus() *bus.Member {
	if c.setup.Load().via == nil {
		return nil
	}
	return c.member.Load()
}

// written tells other processes again of a change that write-behind has taken to the source,
// since they may have loaded the old row meanwhile.
func (c *engine) written(key any) {
	if m := c.bus(); m != nil {
		m.SendKey(c.typing.encodeKey(key))
	}
}

// joinBus joins the bus of s, if it has one.
func (c *engine) joinBus(s *setup) error {
	if s.via == nil {
		return nil
	}
	c.joining.Lock()
	defer c.joining.Unlock()
	if c.x.Closed() {
		return nil
	}
	c.joined = s.via
	s.via.Hold()
	if err := c.member.Load().Join(c.x.Life, s.via.Provider.(spi.Bus), c.name(), s.def.Invalidation.ServeAloneFor); err != nil {
		return fmt.Errorf("joining the bus of provider %q: %w", s.via.Name, err)
	}
	return nil
}

func (c *engine) leaveBus(ctx context.Context) error {
	c.joining.Lock()
	defer c.joining.Unlock()
	via := c.joined
	if c.joined = nil; via == nil {
		return nil
	}
	return errors.Join(c.member.Load().Leave(ctx), panics.Call(via.Release))
}

// inStep is a cache as its member sees it.
type inStep struct {
	*engine
}

func (c inStep) DropKey(encoded string) {
	if key, err := c.typing.decodeKey(encoded); err == nil { // or it is no key of this cache
		c.x.Discard(store.Key{Key: key, Hash: c.typing.hash(key)})
	}
}

func (c inStep) DropTags(names []string) {
	if c.x.Stack.Tagged() {
		c.x.DiscardTags(names)
	}
}

func (c inStep) DropAll()        { c.x.DiscardAll() }
func (c inStep) Suspend(on bool) { c.x.Stack.Suspend(on) }
func (c inStep) Now() int64      { return c.x.Settings().Clock.Now() }

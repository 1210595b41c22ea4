package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/spi"
)

// moveWidth is how many keys move at once. It hides the round trips to a shared
// store, and keeps one slow key from holding up the rest.
const moveWidth = 32

// A Layout describes a whole stack.
type Layout struct {
	Authority Spec
	Near      []Spec
	Clock     *clock.Source

	// Linger is how long a shared store keeps an entry after its deadline.
	Linger time.Duration

	// Codec is called when a store first needs one, and not again.
	Codec func() (codec.Codec[any], error)

	// Encodes, unless it is empty, names what needs encoded keys and values, even if no store does.
	Encodes string
}

// A Change is a new layout whose stores are open, and not yet in use. Either
// Abandon or Apply must follow. A stack has one change at a time.
type Change struct {
	stack      *Stack
	prev, next *state
	layout     Layout
}

// Plan opens what the layout needs. Stores that fit it are kept.
func (s *Stack) Plan(ctx context.Context, layout Layout) (*Change, error) {
	if err := s.findCodecs(layout); err != nil {
		return nil, &Error{fault.ErrCodec, err}
	}
	prev := s.state.Load()
	c := &Change{
		stack: s, prev: prev, layout: layout,
		next: &state{authority: prev.authority, clock: layout.Clock, linger: layout.Linger},
	}
	err := panics.Call(func() error {
		if err := c.planAuthority(ctx, layout.Authority); err != nil {
			return err
		}
		return c.planTiers(ctx, layout.Near)
	})
	if err != nil {
		return nil, errors.Join(err, c.Abandon())
	}
	if local, ok := c.next.authority.(*localBytes); ok && c.next.near == nil && !s.Tagged() {
		c.next.bytes = local.bytes
	}
	return c, nil
}

func (s *Stack) findCodecs(layout Layout) error {
	encodesKeys, encodesValues := layout.Encodes, layout.Encodes != ""
	for _, spec := range append(slices.Clip(layout.Near), layout.Authority) {
		if spec.Backend.Traits.Kind != spi.KindObjects && encodesKeys == "" {
			encodesKeys = fmt.Sprintf("provider %q", spec.Backend.Name)
		}
		encodesValues = encodesValues || spec.Copies()
	}
	if encodesKeys != "" && s.keyCodec == nil {
		keys, err := s.env.Form.keyCodec()
		if err != nil {
			return fmt.Errorf("%s stores encoded keys: %w", encodesKeys, err)
		}
		s.keyCodec = keys
	}
	if encodesValues && s.codec == nil {
		values, err := layout.Codec()
		if err != nil && layout.Encodes != "" {
			return fmt.Errorf("%s stores encoded values: %w", layout.Encodes, err)
		} else if err != nil {
			return fmt.Errorf("values are stored encoded: %w", err)
		}
		s.codec = values
	}
	return nil
}

func (c *Change) planAuthority(ctx context.Context, spec Spec) error {
	if c.prev.authority != nil {
		b := c.prev.authority.base()
		_, resizable := b.store.(spi.Resizer)
		if b.spec.Shape == spec.Shape && (resizable || b.limit.Load() == spec.Limit && spec.Sizing.share() == nil) {
			return nil
		}
	}
	how := afresh
	if c.prev.authority == nil {
		how = resuming
	}
	l, err := c.stack.openLeaf(ctx, spec, how)
	if err != nil {
		return err
	}
	c.next.authority = l

	// A cache may start or stay on a server that is away, but must not move to one.
	if remote, isShared := l.(*shared); isShared && c.prev.authority != nil {
		if err := remote.probe(ctx); err != nil && !remote.sharesOutageWith(ctx, c.prev.authority) {
			return fmt.Errorf("provider %q does not answer: %w", spec.Backend.Name, err)
		}
	}
	return nil
}

func (c *Change) planTiers(ctx context.Context, specs []Spec) error {
	if len(specs) == 0 {
		return nil
	}
	same := func(l leaf, spec Spec) bool {
		has := l.base().spec
		return has.Shape == spec.Shape && has.Limit == spec.Limit && has.Sizing.share() == spec.Sizing.share() &&
			has.KeepFor == spec.KeepFor && has.ServeAloneFor == spec.ServeAloneFor
	}
	if !c.moves() && c.prev.near != nil && slices.EqualFunc(c.prev.near.leaves, specs, same) {
		c.next.near = c.prev.near
		return nil
	}

	near := &tiers{shell: &c.stack.shell}
	if c.next.near = near; near.Tagged() {
		near.droppedTags = tags.NewLog(keepDroppedTags)
	}
	remote, isShared := c.next.authority.(*shared)
	if isShared {
		near.feed = remote.watch()
	}
	for _, spec := range specs {
		if isShared && near.feed == nil && spec.KeepFor == 0 {
			return &Error{fault.ErrInvalid, fmt.Errorf("provider %q does not report changes, so the tier %q in front of it needs keepFor",
				remote.spec.Backend.Name, spec.Backend.Name)}
		}
		l, err := c.stack.openLeaf(ctx, spec, asCopies)
		if err != nil {
			return err
		}
		near.leaves = append(near.leaves, l)
		near.alone = near.alone || isShared && spec.ServeAloneFor > 0
	}
	return nil
}

func (c *Change) moves() bool { return c.next.authority != c.prev.authority }

// Abandon closes what Plan opened.
func (c *Change) Abandon() error {
	var errs []error
	if c.next.near != c.prev.near {
		errs = append(errs, c.next.near.close())
	}
	if c.moves() {
		errs = append(errs, c.next.authority.close())
	}
	return errors.Join(errs...)
}

// Owners is how a change that moves entries gets the right to.
type Owners interface {
	// AwaitOwners returns once each key that has an owner has been given up.
	AwaitOwners() error

	// Own calls move while it owns key, and deals with its error.
	Own(key Key, move func() error)
}

// Apply puts the new layout in place, while operations go on. Nobody may use
// the leaves from [Stack.Direct] any more. ctx ends only if the stack is being
// closed. owners is needed only if the authority changes.
func (c *Change) Apply(ctx context.Context, owners Owners) error {
	s, first := c.stack, c.next
	unfit := c.fit(ctx) // first, so that there is room for the entries that move
	var m *moving
	if c.moves() {
		_, fromShared := c.prev.authority.(*shared)
		_, toShared := c.next.authority.(*shared)
		m = &moving{from: c.prev.authority, to: c.next.authority, stays: fromShared && toShared}
		first = &state{authority: m, clock: c.next.clock, linger: c.next.linger}
	}
	if err := s.become(ctx, first, c.prev.near != c.next.near, c.prev.near.close); err != nil {
		return errors.Join(err, c.Abandon())
	}
	if m == nil {
		return unfit
	}

	err := s.moveAll(ctx, m, owners)
	if err == nil {
		err = s.become(ctx, c.next, true, m.closeOld)
	}
	if err != nil { // the stack's Close sees to both authorities
		return errors.Join(err, c.next.near.close())
	}
	return unfit
}

// become replaces the state and then, if retire, closes what has left it.
func (s *Stack) become(ctx context.Context, next *state, retire bool, closeOld func() error) error {
	err := s.alone(ctx, s.reads, func(*state) error {
		return s.alone(ctx, s.writes, func(*state) error {
			s.state.Store(next)
			return nil
		})
	})
	if err == nil && retire {
		if err := closeOld(); err != nil {
			s.env.Logger.ErrorContext(ctx, "closing the previous store failed", "error", err)
		}
	}
	return err
}

func (s *Stack) moveAll(ctx context.Context, m *moving, owners Owners) error {
	// Transactions that began on the old store commit there.
	if err := owners.AwaitOwners(); err != nil {
		return err
	}
	var keys []Key
	err := s.within(ctx, func(*state) error {
		m.listUnmoved(ctx, func(entry Listed) { keys = append(keys, entry.Key) })
		return nil
	})
	if errors.Is(err, ErrClosed) {
		return err
	}
	pool.Each(len(keys), moveWidth, func(i int) {
		if ctx.Err() != nil || m.hasEnough() {
			return
		}
		_ = panics.Isolate(func() error { // user code that ends the goroutine costs one key
			owners.Own(keys[i], func() error {
				return retry(ctx, Forever, func() error {
					return s.writing(ctx, func(*state) error { return m.moveOrEvict(ctx, keys[i]) })
				})
			})
			return nil
		})
	})
	return s.within(ctx, func(*state) error {
		m.dropCollected()
		return ctx.Err()
	})
}

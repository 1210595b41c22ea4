package manager

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/listeners"
)

type ticket = delivery.Ticket[listeners.Event[any, any]]

func (c *engine) subscribe(l Listener[any, any]) (*delivery.Subscription, error) {
	if c.closed.Load() {
		return nil, c.errClosed()
	}
	if err := checkListener(l); err != nil {
		return nil, c.fail(ErrInvalid, err)
	}
	var opts delivery.Options[listeners.Event[any, any]]
	if o := l.Options; o != nil {
		types, filter := slices.Clone(o.Types), o.Filter
		opts.Async, opts.QueueSize, opts.DropWhenFull = o.Async, o.QueueSize, o.DropWhenFull
		opts.Accept = func(e listeners.Event[any, any]) bool {
			return (len(types) == 0 || slices.Contains(types, e.Type)) && (filter == nil || filter(e))
		}
	}
	sub, err := c.hub.Subscribe(l.Func, opts)
	if errors.Is(err, delivery.ErrClosed) {
		return nil, c.errClosed()
	}
	return sub, c.fail(ErrInvalid, err)
}

func checkListener(l Listener[any, any]) error {
	o := l.Options
	switch {
	case l.Func == nil:
		return errors.New("the listener is nil")
	case o == nil:
		return nil
	case o.QueueSize < 0:
		return fmt.Errorf("the listener's QueueSize is %d", o.QueueSize)
	case !o.Async && (o.QueueSize != 0 || o.DropWhenFull):
		return errors.New("the listener's QueueSize and DropWhenFull need Async")
	}
	for _, t := range o.Types {
		if t < listeners.Created || t > listeners.Evicted {
			return fmt.Errorf("the listener's Types hold %d, which is no event type", int(t))
		}
	}
	return nil
}

// post takes the next place in the order of key for an event. Its values are
// decoded when its turn comes. Either record can be nil.
func (c *engine) post(key store.Key, t listeners.Type, cause listeners.Cause, value, old *store.Record) *ticket {
	return c.hub.Post(key.Hash, func() (listeners.Event[any, any], bool) {
		e := listeners.Event[any, any]{Type: t, Cause: cause, Cache: c.name}
		if value != nil || !old.KeyCollected {
			e.Key = key.Key
		}
		var err error
		if old != nil {
			e.OldValue, err = c.stack.Value(old)
			e.Value = e.OldValue
		}
		if value != nil && err == nil {
			e.Value, err = c.stack.Value(value)
		}
		if err != nil {
			c.undecodable(c.life, err)
		}
		return e, err == nil
	})
}

// postLocked posts the events of o, with the evictions of its key that came
// while it was the owner, each in its true place.
func (o *op) postLocked(sl *slot) (tickets []*ticket) {
	c, old, drops := o.c, &o.txn.Old, sl.drops
	sl.drops = nil
	if !c.hub.Active() {
		return nil
	}

	stored := o.applied && o.effect == effectSet
	var evicted bool // the old entry, before o could change it
	var last *drop   // the new entry, at once
	for i := range drops {
		d := &drops[i]
		if stored && d.record.ID == o.next.ID {
			last = d
			continue
		}
		evicted = evicted || d.record.ID == old.ID
		tickets = append(tickets, c.postDrop(d))
	}

	if left, cause := o.departure(); left != 0 && !evicted {
		tickets = append(tickets, c.post(o.key, left, cause, nil, old))
	}
	switch {
	case !stored:
	case !o.found || evicted:
		tickets = append(tickets, c.post(o.key, listeners.Created, 0, &o.next, nil))
	case o.action == actPut || o.action == actFill:
		tickets = append(tickets, c.post(o.key, listeners.Updated, 0, &o.next, old))
	}
	if last != nil {
		tickets = append(tickets, c.postDrop(last))
	}
	return tickets
}

// announce delivers an operation's own events, and then the evictions that it
// has caused.
func (c *engine) announce(ctx context.Context, nested bool, tickets []*ticket) (err error) {
	if tickets != nil {
		err = c.fail(ErrListener, c.hub.Deliver(ctx, nested, tickets...))
	}
	c.announceDrops(ctx)
	return err
}

// dispatch delivers events whose errors have no caller to go to.
func (c *engine) dispatch(ctx context.Context, tickets ...*ticket) {
	switch {
	case len(tickets) == 0:
	case waits.From(ctx) == nil:
		c.hub.Dispatch(ctx, tickets...)
	default: // the caller holds a key, so it must not wait even for room in a queue
		if err := c.hub.Deliver(ctx, true, tickets...); err != nil {
			c.logListener(err)
		}
	}
}

func (c *engine) logListener(err error) { c.log.Error("a listener failed", "error", err) }

// A drop is an entry that its store has evicted.
type drop struct {
	key     store.Key
	record  store.Record
	expired bool
}

func (c *engine) postDrop(d *drop) *ticket {
	switch {
	case d.record.Collected:
		return c.post(d.key, listeners.Evicted, listeners.CauseCollected, nil, &d.record)
	case d.expired:
		return c.post(d.key, listeners.Expired, 0, nil, &d.record)
	}
	return c.post(d.key, listeners.Evicted, listeners.CauseSize, nil, &d.record)
}

// dropped takes an eviction, under whatever lock the store holds. The event
// waits in the key's slot, so that whoever changes the key next posts it first.
func (c *engine) dropped(key store.Key, r store.Record) {
	expired := c.countDrop(r.Deadline)
	if c.hub.Active() {
		c.keys.update(key.Hash, func(sl *slot) { sl.drops = append(sl.drops, drop{key, r, expired}) })
		c.drops.push(key.Hash)
	}
}

// unheard is dropped for a cache with no listener, and reports whether it is one.
func (c *engine) unheard(deadline int64) bool {
	if c.hub.Active() {
		return false
	}
	c.countDrop(deadline)
	return true
}

func (c *engine) countDrop(deadline int64) (expired bool) {
	if expired = deadline != clock.Never && deadline <= c.setup.Load().clock.Now(); expired {
		c.stats.add(countExpirations, 1)
	} else {
		c.stats.eviction()
	}
	return expired
}

// announceDrops delivers the evictions of the keys that have no owner to do so.
func (c *engine) announceDrops(ctx context.Context) { c.sendDrops(ctx, c.dispatch) }

func (c *engine) sendDrops(ctx context.Context, send func(context.Context, ...*ticket)) {
	for hash, ok := c.drops.pop(); ok; hash, ok = c.drops.pop() {
		var tickets []*ticket
		c.keys.update(hash, func(sl *slot) {
			if sl.owner.Load() == nil {
				for i := range sl.drops {
					tickets = append(tickets, c.postDrop(&sl.drops[i]))
				}
				sl.drops = nil
			}
		})
		send(ctx, tickets...)
	}
}

// dropList holds the hashes of the keys that have evictions to announce.
type dropList struct {
	length atomic.Int64
	seen   atomic.Bool // by the janitor, since the last pop

	mu     sync.Mutex
	hashes []uint64
}

func (l *dropList) push(hash uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hashes = append(l.hashes, hash)
	l.length.Add(1)
}

func (l *dropList) pop() (hash uint64, ok bool) {
	if l.length.Load() == 0 {
		return 0, false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.hashes) == 0 {
		return 0, false
	}
	hash, l.hashes = l.hashes[0], l.hashes[1:]
	if l.length.Add(-1) == 0 {
		l.hashes = nil
	}
	l.seen.Store(false)
	return hash, true
}

// neglected reports whether the list has stood untouched since the last call.
// The janitor leaves fresh evictions to the operations that caused them.
func (l *dropList) neglected() bool {
	return l.length.Load() > 0 && l.seen.Swap(true)
}

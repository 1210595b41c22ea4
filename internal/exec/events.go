package exec

import (
	"context"

	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/listeners"
)

type (
	// An Event is what a listener hears.
	Event = listeners.Event[any, any]

	// A Ticket is an event's place in the order of its key.
	Ticket = delivery.Ticket[Event]
)

// KindsOf returns the set of those types.
func KindsOf(types ...listeners.Type) (kinds delivery.Kinds) {
	for _, t := range types {
		kinds |= 1 << t
	}
	return kinds
}

// An Intent is the kinds of event that an operation may have, for which it needs room in the
// queues of the asynchronous listeners.
type Intent delivery.Kinds

// The intents.
const (
	Urgent  Intent = 0 // it is not to be refused, so it needs none
	Removes        = Intent(1 << listeners.Removed)
	Puts           = Intent(1<<listeners.Created | 1<<listeners.Updated | 1<<listeners.Evicted)
	Changes        = Removes | Puts
)

// reserve waits for that room. It comes before the key is owned, which a listener may need.
func (x *Executor) reserve(ctx context.Context, intent Intent) (delivery.Reservation[Event], error) {
	room, err := x.Hub.Reserve(ctx, delivery.Kinds(intent), x.stopped)
	return room, x.WaitError(err)
}

// reserveFor is reserve for a change of one key. Those who will have to wait for the key give
// their room back, or a key that is stuck would come to hold all of it.
func (x *Executor) reserveFor(ctx context.Context, key store.Key, intent Intent) (delivery.Reservation[Event], error) {
	room, err := x.reserve(ctx, intent)
	if room.Held() && !x.keys.Idle(key.Hash) {
		room.Release()
		room = delivery.Reservation[Event]{}
	}
	return room, err
}

// An event is an [Event] whose values are decoded when its turn comes.
type event struct {
	ticket     Ticket
	x          *Executor
	key        store.Key
	kind       listeners.Type
	cause      listeners.Cause
	value, old content // the same for an entry that has left; old is zero for one that is new

	// These are for an eviction.
	id          store.ID
	inSlot      *event // the next of its key; guarded by the stripe
	inEvictions *event // the next of the cache; guarded by that list
}

// content is a value, or its encoding.
type (
	content  any
	encoding []byte
)

func contentOf(r *store.Record) content {
	if r.Data != nil {
		return encoding(r.Data)
	}
	return r.Value
}

func (x *Executor) valueOf(c content) (any, error) {
	if data, ok := c.(encoding); ok {
		return x.Stack.Value(&store.Record{Data: data})
	}
	return c, nil
}

// left returns the event of an entry that has left the cache.
func (x *Executor) left(key store.Key, kind listeners.Type, cause listeners.Cause, r *store.Record) *event {
	if r.KeyCollected {
		key.Key = nil
	}
	return &event{x: x, key: key, kind: kind, cause: cause, old: contentOf(r), id: r.ID}
}

func (e *event) post() *Ticket {
	e.x.Hub.Post(&e.ticket, e.key.Hash, e)
	return &e.ticket
}

// Event implements [delivery.Source].
func (e *event) Event() (Event, bool) {
	x, made := e.x, Event{Type: e.kind, Cause: e.cause, Cache: string(e.x.Name), Key: e.key.Key}
	var err error
	if e.kind != listeners.Created {
		made.OldValue, err = x.valueOf(e.old)
		made.Value = made.OldValue
	}
	if err == nil && (e.kind == listeners.Created || e.kind == listeners.Updated) {
		made.Value, err = x.valueOf(e.value)
	}
	if err != nil {
		x.undecodable(x.Life, err)
	}
	// A listener can keep its context, and through that the ticket.
	e.key.Key, e.value, e.old, e.id = nil, nil, nil, store.ID{}
	return made, err == nil
}

// arrival says how next has come into the cache, or returns zero if it has not.
func (o *Op) arrival() listeners.Type {
	switch {
	case !o.stored():
		return 0
	case o.finding == absent:
		return listeners.Created
	case o.action == put || o.action == fill:
		return listeners.Updated
	}
	return 0 // it is the old value with a new term
}

// wanted reports whether o has an event that is worth posting.
func (o *Op) wanted() bool {
	left, _ := o.departure()
	kinds := KindsOf(left, o.arrival()) &^ KindsOf(0)
	return kinds != 0 && o.x.Hub.Wants(o.key.Hash, kinds)
}

// postLocked posts the events of o, with the evictions of its key that came while it
// was the owner, each in its true place.
func (o *Op) postLocked(sl *slot, wanted bool) {
	if !wanted && sl.evictions == nil {
		return
	}
	tickets, old := o.room[:0], &o.txn.Old
	left, cause := o.departure()
	arrived := o.arrival()

	var last *event
	for e := sl.evictions; e != nil; e = e.inSlot {
		switch {
		case o.stored() && e.id == o.next.ID: // the new entry was evicted at once
			last = e
			continue
		case e.id == old.ID: // the old entry was evicted before o could change it
			if left = 0; o.stored() {
				arrived = listeners.Created
			}
		}
		tickets = append(tickets, e.post())
	}
	sl.evictions = nil

	if o.heard && left != 0 {
		tickets = append(tickets, o.x.left(o.key, left, cause, old).post())
	}
	if o.heard && arrived != 0 {
		e := &event{x: o.x, key: o.key, kind: arrived, value: contentOf(&o.next), old: contentOf(old)}
		tickets = append(tickets, e.post())
	}
	if last != nil {
		tickets = append(tickets, last.post())
	}
	o.tickets = tickets
}

// Deliver calls the listeners of tickets, and returns their errors.
func (x *Executor) Deliver(ctx context.Context, tickets []*Ticket) error {
	return x.Name.Fail(fault.ErrListener, x.Hub.Deliver(ctx, tickets...))
}

// Nested reports whether the caller is user code, and so may hold something that this
// cache's listeners are waiting for. It is [waits.Nested], but spares a cache without
// listeners the walk of the stack.
func (x *Executor) Nested(ctx context.Context) bool {
	return inTask(ctx) || x.Hub.Active() && waits.InListener(ctx)
}

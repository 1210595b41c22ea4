package delivery

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/waits"
)

// maxStrangers is the most events of other callers that one call delivers. A
// busy key would otherwise keep it for ever.
const maxStrangers = 64

// Deliver runs the synchronous listeners of each ticket at its turn, on this
// goroutine and with ctx, and joins their errors. It queues the events of the
// asynchronous ones, and waits while a queue is over its bound. Tickets of
// different keys go in whichever order their turns come. A nil one is skipped.
//
// It does not wait if the caller is [waits.Nested], nor after ctx has ended; in
// the second case it returns the context's error. A ticket whose turn has not come
// is then delivered by another goroutine, with the values of ctx, and its errors
// are logged.
func (h *Hub[E]) Deliver(ctx context.Context, tickets ...*Ticket[E]) error {
	return (&courier[E]{hub: h, ctx: ctx}).deliverOwn(tickets)
}

// DeliverAdmitted is Deliver for a caller that has reserved room, or needs none. It waits for
// room only while the queue moves, and that is never an error.
func (h *Hub[E]) DeliverAdmitted(ctx context.Context, tickets ...*Ticket[E]) error {
	return (&courier[E]{hub: h, ctx: ctx, admitted: true}).deliverOwn(tickets)
}

func (c *courier[E]) deliverOwn(tickets []*Ticket[E]) error {
	c.deliver(tickets, true)
	if c.gaveUp {
		c.errs = append(c.errs, c.ctx.Err())
	}
	return join(c.errs)
}

// Dispatch is Deliver for events that have no caller. It never waits for a
// turn, and it logs errors. It waits for room in a queue only while that moves.
func (h *Hub[E]) Dispatch(ctx context.Context, tickets ...*Ticket[E]) {
	c := courier[E]{hub: h, ctx: ctx, logs: true}
	c.deliver(tickets, false)
}

// A courier is one goroutine's work of delivering tickets.
type courier[E any] struct {
	hub      *Hub[E]
	ctx      context.Context
	logs     bool // there is no caller to take errors
	admitted bool
	gaveUp   bool // ctx ended a wait

	strangers int
	errs      []error
	full      []overflow[E] // what to wait for after passing the turn on
}

// A job is a ticket that has the turn, and how far its delivery has got.
type job[E any] struct {
	ticket  *Ticket[E]
	ctx     context.Context // for the listeners
	origin  *waits.Mark     // the mark in ctx
	started bool
	event   E
	rest    []*subscriber[E]
	errs    []error
}

func newJob[E any](ctx context.Context, t *Ticket[E]) job[E] {
	origin := waits.MarkOf(ctx)
	if origin == nil {
		t.mark.Context = ctx
		ctx, origin = &t.mark, &t.mark
	}
	return job[E]{ticket: t, ctx: ctx, origin: origin}
}

// deliver runs or hands off every ticket, even if the goroutine exits.
func (c *courier[E]) deliver(tickets []*Ticket[E], wait bool) {
	returned := false
	defer func() {
		if !returned {
			go c.hub.Dispatch(disown(c.ctx), untaken(tickets)...)
			c.hub.log(join(c.errs))
		}
	}()
	early := false
	for _, t := range tickets {
		if t == nil {
			continue
		}
		if t.turn.Load() {
			c.take(t)
		} else {
			early = true
		}
	}
	if early {
		c.deliverEarly(untaken(tickets), wait && !waits.Nested(c.ctx))
	}
	returned = true
}

// deliverEarly deals with tickets whose turn had not come. It waits for all at
// once, so that a slow key holds up no other.
func (c *courier[E]) deliverEarly(tickets []*Ticket[E], wait bool) {
	if wait {
		turns := make(chan *Ticket[E], len(tickets))
		for _, t := range tickets {
			t.sendAtTurn(turns)
		}
		for left := len(tickets); left > 0 && c.ctx.Err() == nil; left-- {
			select {
			case t := <-turns:
				c.take(t)
			case <-c.ctx.Done():
			}
		}
	}
	for _, t := range tickets {
		switch {
		case t.taken:
		case t.handOff(detach(c.ctx)):
			c.gaveUp = c.gaveUp || wait
		default:
			c.take(t)
		}
	}
}

// take delivers one of the courier's own tickets, which has the turn.
func (c *courier[E]) take(t *Ticket[E]) {
	t.taken = true
	c.carry(newJob(c.ctx, t), c.logs)
}

// carry completes j, and then the tickets that were handed off behind it.
func (c *courier[E]) carry(j job[E], logs bool) {
	defer func() {
		if j.ticket != nil { // user code called runtime.Goexit
			j.errs = append(j.errs, panics.ErrGoexit)
			go c.hub.adopt(j)
		}
	}()
	for j.ticket != nil {
		c.announce(&j)
		if logs {
			c.hub.log(join(j.errs))
		} else {
			c.errs = append(c.errs, j.errs...)
		}
		origin, orphan := j.origin, j.ticket.finish()
		j, logs = job[E]{}, true
		if orphan != nil {
			j = newJob(orphan.orphan, orphan)
			switch {
			case j.origin == origin && c.namedBy(j.ctx):
			case c.takesStranger():
				j.ctx = disown(j.ctx)
			default:
				go c.hub.adopt(j)
				j = job[E]{}
			}
		}
		c.awaitRoom()
	}
}

// namedBy reports whether ctx shows the courier's task, if it has one. Sharing an
// origin does not prove it: a listener can start a load, and write beside it.
func (c *courier[E]) namedBy(ctx context.Context) bool {
	task := waits.From(c.ctx)
	return task == nil || waits.From(ctx).Within(task)
}

// takesStranger reports whether to deliver a handed-off ticket that the event
// before it did not cause. A caller that is a task must not: the
// listener could wait for what it holds, with a context that does not show the cycle.
func (c *courier[E]) takesStranger() bool {
	c.strangers++
	return waits.From(c.ctx) == nil && c.ctx.Err() == nil && c.strangers <= maxStrangers
}

// adopt completes a job that its goroutine could not.
func (h *Hub[E]) adopt(j job[E]) {
	j.ctx = disown(j.ctx)
	c := courier[E]{hub: h, ctx: context.Background(), logs: true}
	c.carry(j, true)
}

// announce gives the event to the subscribers that have yet to see it. It
// records each step before taking it, so that none is repeated after a Goexit.
func (c *courier[E]) announce(j *job[E]) {
	if !j.started && j.ticket.subscribers != nil {
		j.started = true
		j.note(waits.AsListener(func() error {
			var ok bool
			if j.event, ok = j.ticket.source.Event(); ok {
				j.rest = *j.ticket.subscribers
			}
			return nil
		}))
	}
	for len(j.rest) > 0 {
		s := j.rest[0]
		j.rest = j.rest[1:]
		err := waits.AsListener(func() error { return c.offer(j, s) })
		if s.queue == nil {
			j.note(err)
		} else {
			c.hub.log(err)
		}
	}
}

func (c *courier[E]) offer(j *job[E], s *subscriber[E]) error {
	if s.closed.Load() || s.accept != nil && (!s.accept(j.event) || s.closed.Load()) {
		return nil
	}
	if s.queue == nil {
		return s.listen(j.ctx, j.event)
	}
	if room := s.queue.push(disown(j.ctx), j.event); room != nil {
		c.full = append(c.full, overflow[E]{s.queue, room})
	}
	return nil
}

// awaitRoom applies back-pressure. The events are queued already, so nothing
// is lost if it cannot wait.
func (c *courier[E]) awaitRoom() {
	if len(c.full) == 0 {
		return
	}
	if !waits.Nested(c.ctx) {
		for _, o := range c.full {
			c.gaveUp = o.wait(c.ctx, c.logs || c.admitted) != nil || c.gaveUp
		}
	}
	c.full = c.full[:0]
}

func (j *job[E]) note(err error) {
	if err != nil {
		j.errs = append(j.errs, err)
	}
}

func untaken[E any](tickets []*Ticket[E]) []*Ticket[E] {
	var rest []*Ticket[E]
	for _, t := range tickets {
		if t != nil && !t.taken {
			rest = append(rest, t)
		}
	}
	return rest
}

// join is [errors.Join], but leaves a single error as it is.
func join(errs []error) error {
	if len(errs) == 1 {
		return errs[0]
	}
	return errors.Join(errs...)
}

// detach keeps the values of ctx and drops its cancellation. It adds no layer
// that is not needed, because each event of a chain derives from the last.
func detach(ctx context.Context) context.Context {
	if ctx.Done() == nil {
		return ctx
	}
	return context.WithoutCancel(ctx)
}

// disown is detach for a listener that the operation is not waiting for, and
// which therefore may wait for what that holds.
func disown(ctx context.Context) context.Context {
	if waits.From(ctx) != nil {
		ctx = waits.With(ctx, nil)
	}
	return detach(ctx)
}

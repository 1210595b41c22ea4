package delivery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
)

// DefaultQueueSize is the bound of an asynchronous subscriber that sets none.
const DefaultQueueSize = 1024

// Kinds is a set of kinds of event, a bit for each.
type Kinds uint8

// Options says which events a subscriber gets, and how.
type Options[E any] struct {
	// Accept is user code that picks events, at their turn. Nil accepts all.
	Accept func(E) bool

	// Kinds, unless it is empty, has all the kinds that Accept can pick. It
	// serves only [Hub.Wants].
	Kinds Kinds

	// Async runs the listener on a goroutine of its own, one event at a time.
	// Its errors, and the panics of its Accept, are logged.
	Async bool

	// QueueSize is how many events may wait for an asynchronous listener.
	QueueSize int

	// DropWhenFull drops and counts new events while the queue is full,
	// instead of making their producers wait.
	DropWhenFull bool
}

// A Subscription is a listener's place in a hub.
type Subscription struct {
	closed  atomic.Bool
	dropped atomic.Uint64
	remove  func()
}

// Close ends the subscription and discards its queued events. It does not wait
// for a call that is under way, so the listener may call it. It can be
// repeated, and returns nil.
func (s *Subscription) Close() error {
	if !s.closed.Swap(true) && s.remove != nil {
		s.remove()
	}
	return nil
}

// Dropped returns how many events have been dropped for a full queue.
func (s *Subscription) Dropped() uint64 { return s.dropped.Load() }

type subscriber[E any] struct {
	Subscription
	listen func(context.Context, E) error
	accept func(E) bool
	kinds  Kinds
	queue  *queue[E] // nil if synchronous
}

// Subscribe adds a listener for the tickets that are posted from now on.
// Listeners hear an event in the order in which they subscribed.
func (h *Hub[E]) Subscribe(fn func(context.Context, E) error, opts Options[E]) (*Subscription, error) {
	switch {
	case fn == nil:
		return nil, errors.New("the listener is nil")
	case opts.QueueSize < 0:
		return nil, fmt.Errorf("the listener's QueueSize is negative (%d)", opts.QueueSize)
	case !opts.Async && (opts.QueueSize != 0 || opts.DropWhenFull):
		return nil, errors.New("QueueSize and DropWhenFull need Async: a synchronous listener has no queue")
	}
	s := &subscriber[E]{listen: fn, accept: opts.Accept, kinds: opts.Kinds}
	s.remove = func() { h.unsubscribe(s) }
	if opts.Async {
		s.queue = &queue[E]{hub: h, owner: s, size: cmp.Or(opts.QueueSize, DefaultQueueSize), drops: opts.DropWhenFull}
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return nil, ErrClosed
	}
	subs := append(slices.Clone(h.current()), s)
	h.subscribers.Store(&subs)
	return &s.Subscription, nil
}

func (h *Hub[E]) unsubscribe(s *subscriber[E]) {
	if s.queue != nil {
		s.queue.discard()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	subs := slices.DeleteFunc(slices.Clone(h.current()), func(o *subscriber[E]) bool { return o == s })
	if len(subs) == 0 {
		h.subscribers.Store(nil)
	} else {
		h.subscribers.Store(&subs)
	}
}

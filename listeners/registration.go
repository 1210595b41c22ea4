package listeners

import "github.com/larder-cache/larder/internal/delivery"

// Options says which events a listener hears, and how. Nil options mean every
// type, synchronously.
type Options[K comparable, V any] struct {
	// Types are the types to hear. Empty means all.
	Types []Type

	// Filter, if not nil, picks among the events of those types. It runs where
	// a synchronous listener would, even with Async.
	Filter func(Event[K, V]) bool

	// Async delivers events from a queue, on another goroutine.
	Async bool

	// QueueSize is how many events may wait in the queue. Zero means 1024.
	// It needs Async.
	QueueSize int

	// DropWhenFull drops and counts new events while the queue is full, instead
	// of making operations wait. It needs Async.
	DropWhenFull bool
}

// A Registration is a listener that has been added to a cache. It is safe for
// concurrent use.
type Registration delivery.Subscription

// Close removes the listener: no further event starts, and those in its queue
// are discarded. It does not wait for an event that is under way, so the
// listener itself may call it. It can be repeated, and returns nil.
func (r *Registration) Close() error {
	if r == nil {
		return nil
	}
	return (*delivery.Subscription)(r).Close()
}

// Dropped returns how many events the listener has missed because of
// [Options.DropWhenFull].
func (r *Registration) Dropped() uint64 {
	if r == nil {
		return 0
	}
	return (*delivery.Subscription)(r).Dropped()
}

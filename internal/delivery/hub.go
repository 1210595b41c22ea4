// Package delivery takes events to listeners, in order for each key.
//
// A change posts a [Ticket] while it still holds its key, which fixes the
// event's place, and delivers it after letting go of every lock. The tickets of
// a key form a line, and only the first in line has the turn.
//
// A goroutine waits, for a turn or for room in a queue, only if nothing can be
// waiting for it in return. One that is [waits.Nested] never waits: it leaves
// its ticket to whoever finishes the one before, and lets a queue grow past its bound,
// as far as the [Ceiling].
package delivery

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/waits"
)

// ErrClosed is returned by Subscribe once Close has been called.
var ErrClosed = errors.New("listeners are closed")

// A Hub delivers the events of one cache. It is safe for concurrent use.
type Hub[E any] struct {
	logError    func(error)
	subscribers atomic.Pointer[[]*subscriber[E]]    // nil if none; copied on write, under mu
	shards      atomic.Pointer[[numShards]shard[E]] // nil until the first Post
	dropped     atomic.Uint64
	waited      atomic.Bool // a line may have two tickets, so Stuck has to look

	mu      sync.Mutex
	closed  bool
	workers int           // goroutines of asynchronous subscribers
	idle    chan struct{} // if not nil, closed when the last worker ends
}

// NewHub returns a hub with no subscribers. It gives logError, which may be
// called concurrently, the failures that have no caller to go to.
func NewHub[E any](logError func(error)) *Hub[E] {
	return &Hub[E]{logError: logError}
}

// Active reports whether there is any subscriber.
func (h *Hub[E]) Active() bool { return h.subscribers.Load() != nil }

// Wants reports whether an event of one of the kinds is worth posting for key,
// on which the caller keeps others from posting. It is if a subscriber takes such
// events, or if it would have to wait for an earlier one.
func (h *Hub[E]) Wants(key uint64, kinds Kinds) bool {
	for _, s := range h.current() {
		if s.kinds == 0 || s.kinds&kinds != 0 {
			return true
		}
	}
	s := h.shard(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sole != nil && s.sole.key == key || s.others[key] != nil
}

// Dropped returns how many events have been dropped for a full queue or line.
func (h *Hub[E]) Dropped() uint64 { return h.dropped.Load() }

// Queued returns how many events are in the queues of asynchronous subscribers.
func (h *Hub[E]) Queued() int {
	n := 0
	for _, s := range h.current() {
		if s.queue != nil {
			n += s.queue.len()
		}
	}
	return n
}

// Settle waits until every ticket posted before the call has passed the
// synchronous listeners. Inside a listener it returns at once.
func (h *Hub[E]) Settle(ctx context.Context) error {
	ends, _ := h.lineEnds()
	if len(ends) == 0 || waits.InListener(ctx) {
		return nil
	}
	return await(ctx, ends...)
}

// Close refuses new subscribers, waits until every event has been delivered,
// those that listeners cause meanwhile too, and then ends the subscriptions.
// Inside a listener it does not wait. Delivery goes on if it returns early,
// and it can be called again.
func (h *Hub[E]) Close(ctx context.Context) error {
	h.mu.Lock()
	h.closed = true
	h.mu.Unlock()
	if waits.InListener(ctx) {
		return nil
	}
	for {
		ends, before := h.lineEnds()
		if err := await(ctx, ends...); err != nil {
			return err
		}
		if err := h.awaitWorkers(ctx); err != nil {
			return err
		}
		if _, after := h.lineEnds(); after == before {
			break
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.subscribers.Store(nil)
	return nil
}

func (h *Hub[E]) current() []*subscriber[E] {
	if subs := h.subscribers.Load(); subs != nil {
		return *subs
	}
	return nil
}

func (h *Hub[E]) countWorkers(delta int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.workers += delta; h.workers == 0 && h.idle != nil {
		close(h.idle)
		h.idle = nil
	}
}

func (h *Hub[E]) awaitWorkers(ctx context.Context) error {
	h.mu.Lock()
	if h.workers > 0 && h.idle == nil {
		h.idle = make(chan struct{})
	}
	idle := h.idle
	h.mu.Unlock()
	if idle == nil {
		return nil
	}
	return await(ctx, idle)
}

// log reports err, if there is one. A log handler is user code too, so it runs
// as a listener does, where it can neither panic nor end the goroutine.
func (h *Hub[E]) log(err error) {
	if err == nil || h.logError == nil {
		return
	}
	_ = panics.Isolate(func() error {
		return waits.AsListener(func() error {
			h.logError(err)
			return nil
		})
	})
}

// await waits until all the channels are closed. It fails only if one is open.
func await(ctx context.Context, chans ...chan struct{}) error {
	for _, c := range chans {
		select {
		case <-c:
		case <-ctx.Done():
			if !isClosed(c) {
				return ctx.Err()
			}
		}
	}
	return nil
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

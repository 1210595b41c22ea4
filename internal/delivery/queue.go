package delivery

import (
	"container/list"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/waits"
)

// A queue holds the events of an asynchronous subscriber. An event joins it at
// once, even past the bound, which fixes its order; its producer then waits
// until the event has moved up to within the bound, unless it has reserved room.
type queue[E any] struct {
	hub     *Hub[E]
	owner   *subscriber[E]
	size    int
	drops   bool
	blocked atomic.Int64 // producers that are waiting

	mu       sync.Mutex // taken before hub.mu
	items    []item[E]
	working  bool
	called   time.Time // when the worker started, or last took an item
	reported bool      // by Stalled, since then

	reserved int       // room for the events of writes in progress
	waiting  list.List // of applicants for such room
	taken    uint64    // how many items the worker has taken
}

type item[E any] struct {
	ctx   context.Context
	event E
	room  chan struct{} // open while the item is past the bound
}

// An overflow is an event that was queued past the bound.
type overflow[E any] struct {
	queue *queue[E]
	room  chan struct{}
}

// wait returns when the event is within the bound or, with whileMoving, the listener is stuck.
func (o overflow[E]) wait(ctx context.Context, whileMoving bool) error {
	o.queue.blocked.Add(1)
	defer o.queue.blocked.Add(-1)
	if !whileMoving {
		return await(ctx, o.room)
	}
	for left := o.queue.untilStalled(); left > 0 && ctx.Err() == nil && !isClosed(o.room); left = o.queue.untilStalled() {
		brief, cancel := context.WithTimeout(ctx, left)
		_ = await(brief, o.room) // the loop looks again
		cancel()
	}
	return nil
}

// len leaves out the events whose producers are still waiting for room.
func (q *queue[E]) len() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return max(len(q.items)-int(q.blocked.Load()), min(len(q.items), q.size))
}

// push queues an event. If that is past the bound, it returns a channel that is
// closed once it no longer is.
func (q *queue[E]) push(ctx context.Context, event E) (room chan struct{}) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.owner.closed.Load() {
		return nil
	}
	if len(q.items) >= q.size {
		if q.drops || len(q.items)-q.size >= Ceiling {
			q.owner.dropped.Add(1)
			q.hub.dropped.Add(1)
			return nil
		}
		room = make(chan struct{})
	}
	q.items = append(q.items, item[E]{ctx, event, room})
	if !q.working {
		q.working, q.called = true, time.Now()
		q.hub.countWorkers(1)
		go q.work()
	}
	return room
}

// pop returns the next item. If there is none, the worker must end.
func (q *queue[E]) pop() (it item[E], ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	defer q.admitLocked()
	q.called, q.reported = time.Now(), false
	if len(q.items) == 0 {
		q.items, q.working = nil, false
		q.hub.countWorkers(-1)
		return it, false
	}
	if len(q.items) > q.size {
		close(q.items[q.size].room)
	}
	q.taken++
	it, q.items[0] = q.items[0], it
	q.items = q.items[1:]
	return it, true
}

// discard empties the queue of a closed subscriber, and frees its producers.
func (q *queue[E]) discard() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, it := range q.items[min(q.size, len(q.items)):] {
		close(it.room)
	}
	q.items = nil
	q.admitLocked()
}

func (q *queue[E]) work() {
	returned := false
	defer func() {
		if !returned {
			q.hub.log(panics.ErrGoexit)
			go q.work()
		}
	}()
	for it, ok := q.pop(); ok; it, ok = q.pop() {
		if !q.owner.closed.Load() {
			q.hub.log(waits.AsListener(func() error { return q.owner.listen(it.ctx, it.event) }))
		}
	}
	returned = true
}

package exec

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/keylock"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/listeners"
)

// dropped takes an eviction, under whatever lock the store holds. Its event waits in
// the key's slot, so that whoever changes the key next posts it first.
func (x *Executor) dropped(key store.Key, r store.Record) {
	kind, cause := listeners.Evicted, listeners.CauseSize
	switch expired := x.countEviction(r.Deadline); {
	case !x.Hub.Active():
		return
	case r.Collected:
		cause = listeners.CauseCollected
	case expired:
		kind, cause = listeners.Expired, 0
	}
	e := x.left(key, kind, cause, &r)
	x.keys.Update(key.Hash, func(sl *keylock.Slot[slot]) {
		end := &sl.State.evictions
		for *end != nil {
			end = &(*end).inSlot
		}
		*end = e
	})
	x.evictions.push(e)
}

// unheard is dropped for a cache with no listener, and reports whether it is one.
func (x *Executor) unheard(deadline int64) bool {
	if x.Hub.Active() {
		return false
	}
	x.countEviction(deadline)
	return true
}

func (x *Executor) countEviction(deadline int64) (expired bool) {
	if expired = deadline != clock.Never && deadline <= x.Settings().Clock.Now(); expired {
		x.Stats.Add(stats.Expirations, 1)
	} else {
		x.Stats.Add(stats.Evictions, 1)
	}
	return expired
}

// AnnounceEvictions delivers the evictions of the keys that have no owner to do so.
func (x *Executor) AnnounceEvictions(ctx context.Context) {
	for x.evictions.length.Load() != 0 {
		x.announceEviction(ctx)
	}
}

func (x *Executor) announceEviction(ctx context.Context) {
	e := x.evictions.pop()
	if e == nil {
		return
	}
	tickets := make([]*Ticket, 0, 1)
	x.keys.Update(e.key.Hash, func(sl *keylock.Slot[slot]) {
		if !sl.Owned() {
			tickets = sl.State.postEvictions(tickets)
		}
	})
	x.Hub.Dispatch(ctx, tickets...)
}

func (sl *slot) postEvictions(tickets []*Ticket) []*Ticket {
	for ; sl.evictions != nil; sl.evictions = sl.evictions.inSlot {
		tickets = append(tickets, sl.evictions.post())
	}
	return tickets
}

// evictionList has the evictions that may be waiting in a slot, oldest first. Every
// write empties it before it returns, and so does the sweep.
type evictionList struct {
	length atomic.Int64

	mu          sync.Mutex
	first, last *event
	seen        bool // by a sweep, since the last pop
}

func (l *evictionList) push(e *event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.first == nil {
		l.first = e
	} else {
		l.last.inEvictions = e
	}
	l.last = e
	l.length.Add(1)
}

func (l *evictionList) pop() *event {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.first
	if e == nil {
		return nil
	}
	if l.first, e.inEvictions, l.seen = e.inEvictions, nil, false; l.first == nil {
		l.last = nil
	}
	l.length.Add(-1)
	return e
}

// neglected reports whether the list has stood untouched since the last call. A sweep
// leaves fresh evictions to the operations that caused them.
func (l *evictionList) neglected() (neglected bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	neglected, l.seen = l.seen, l.first != nil
	return neglected
}

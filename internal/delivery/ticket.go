package delivery

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/waits"
)

const (
	shardBits = 5
	numShards = 1 << shardBits

	// smallMap is the most lines that a shard's map may have held and still be
	// kept when it is empty. A Go map never shrinks.
	smallMap = 8
)

// A Source makes the event of a ticket. It is asked at most once, at the ticket's
// turn and under no lock. If it returns false there is nothing to deliver.
type Source[E any] interface {
	Event() (E, bool)
}

// A Ticket is an event's place in the order of its key.
type Ticket[E any] struct {
	key   uint64
	shard *shard[E]
	turn  atomic.Bool // the ticket is first in its line; written under shard.mu
	taken bool        // the poster has run it or handed it off; only the poster uses it

	// These belong to whoever has the turn.
	source      Source[E]
	subscribers *[]*subscriber[E] // as they were at Post
	mark        waits.Mark        // here to save an allocation

	// These are guarded by shard.mu.
	next     *Ticket[E]
	line     *line             // nil until that has had two tickets
	notify   chan<- *Ticket[E] // the poster waits for the turn here; it has room
	orphan   context.Context   // set by a hand-off: the context to deliver with
	finished chan struct{}     // made for Settle
}

// A line is what the tickets of one key share.
type line struct {
	length int32
	looks  int32 // the calls of Stuck that have found others behind the ticket that has the turn
}

// A shard holds the last ticket in the line of each key that has one.
type shard[E any] struct {
	mu     sync.Mutex
	sole   *Ticket[E] // spares the map while one key at a time is in flight
	others map[uint64]*Ticket[E]
	grown  bool // others has been larger than smallMap
	posted uint64
	_      [24]byte // fills a cache line
}

// Post gives t, which is a zero Ticket, the next place in the order of key, for the
// present subscribers. It takes only a leaf mutex. The ticket must soon be given,
// once, to Deliver or Dispatch: until then the key's later events wait.
func (h *Hub[E]) Post(t *Ticket[E], key uint64, source Source[E]) {
	s := h.shard(key)
	t.key, t.shard, t.source, t.subscribers = key, s, source, h.subscribers.Load()

	s.mu.Lock()
	defer s.mu.Unlock()
	s.posted++
	switch last := s.appendLocked(t); {
	case last == nil:
		t.turn.Store(true)
	case last.line != nil && last.line.length > Ceiling: // a listener is stuck, and callers have left their events
		s.appendLocked(last)
		t.shard, t.subscribers = nil, nil
		t.turn.Store(true)
		h.dropped.Add(1)
	default:
		if last.line == nil {
			last.line = &line{length: 1}
			h.waited.Store(true)
		}
		last.next, t.line = t, last.line
		t.line.length++
	}
}

// Stuck reports whether an event that has made others wait is still with the synchronous listeners
// at the given number of calls since. It reports each such event once. One goroutine calls it, at an interval.
func (h *Hub[E]) Stuck(looks int32) (stuck bool) {
	if !h.waited.Swap(false) {
		return false
	}
	h.eachLine(func(last *Ticket[E]) {
		if l := last.line; l != nil {
			if l.length > 1 {
				l.looks++
				stuck = stuck || l.looks == looks
			}
			h.waited.Store(true)
		}
	})
	return stuck
}

func (h *Hub[E]) shard(key uint64) *shard[E] {
	if h.shards.Load() == nil {
		h.shards.CompareAndSwap(nil, new([numShards]shard[E]))
	}
	return &h.shards.Load()[key*0x9e3779b97f4a7c15>>(64-shardBits)]
}

// appendLocked makes t the last of its line, and returns the one that was.
func (s *shard[E]) appendLocked(t *Ticket[E]) (last *Ticket[E]) {
	if s.sole != nil && s.sole.key == t.key {
		last, s.sole = s.sole, t
		return last
	}
	if last = s.others[t.key]; last == nil && s.sole == nil {
		s.sole = t
		return nil
	}
	if s.others == nil {
		s.others = map[uint64]*Ticket[E]{}
	}
	s.others[t.key] = t
	s.grown = s.grown || len(s.others) > smallMap
	return last
}

// finish passes the turn on. If the next ticket was handed off it is returned,
// and the caller has to deliver it.
func (t *Ticket[E]) finish() (orphan *Ticket[E]) {
	s := t.shard
	if s == nil { // it was dropped
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.line != nil {
		*t.line = line{length: t.line.length - 1}
	}

	// A listener can keep its context, and through the mark this ticket.
	next := t.next
	t.next, t.source, t.subscribers, t.notify = nil, nil, nil, nil
	if t.finished != nil {
		close(t.finished)
	}
	switch {
	case next != nil:
		next.turn.Store(true)
		if next.orphan != nil {
			return next
		}
		if next.notify != nil {
			next.notify <- next
		}
	case s.sole == t:
		s.sole = nil
	default:
		if delete(s.others, t.key); s.grown && len(s.others) == 0 {
			s.others, s.grown = nil, false
		}
	}
	return nil
}

// sendAtTurn arranges for t to be sent on c, which has room, at its turn.
func (t *Ticket[E]) sendAtTurn(c chan<- *Ticket[E]) {
	t.shard.mu.Lock()
	defer t.shard.mu.Unlock()
	if t.turn.Load() {
		c <- t
	} else {
		t.notify = c
	}
}

// handOff leaves t to whoever finishes the ticket before it. It reports false
// if that is too late, because t has the turn.
func (t *Ticket[E]) handOff(ctx context.Context) bool {
	t.shard.mu.Lock()
	defer t.shard.mu.Unlock()
	if t.turn.Load() {
		return false
	}
	t.taken, t.orphan = true, ctx
	return true
}

// lineEnds returns, for each key in flight, a channel that is closed when its
// present tickets are finished. It also returns how many were ever posted.
func (h *Hub[E]) lineEnds() (ends []chan struct{}, posted uint64) {
	posted = h.eachLine(func(t *Ticket[E]) {
		if t.finished == nil {
			t.finished = make(chan struct{})
		}
		ends = append(ends, t.finished)
	})
	return ends, posted
}

// eachLine calls f with the last ticket of each key in flight, under its shard's lock. It returns
// how many were ever posted.
func (h *Hub[E]) eachLine(f func(last *Ticket[E])) (posted uint64) {
	shards := h.shards.Load()
	if shards == nil {
		return 0
	}
	for i := range shards {
		s := &shards[i]
		s.mu.Lock()
		posted += s.posted
		if s.sole != nil {
			f(s.sole)
		}
		for _, t := range s.others {
			f(t)
		}
		s.mu.Unlock()
	}
	return posted
}

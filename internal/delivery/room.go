package delivery

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/larder-cache/larder/internal/waits"
)

const (
	// Ceiling is how many events can be past the bound of a queue, or behind one call of a
	// synchronous listener. They come from callers that must not wait. More are dropped.
	Ceiling = 32_768

	// stallTime is how long a call of an asynchronous listener has taken when it counts as stuck.
	stallTime = time.Second
)

// ErrGaveUp is the error of [Hub.Reserve] when its caller is no longer to wait.
var ErrGaveUp = errors.New("gave up waiting for room")

// A Reservation is room for an event in each queue that may get one. The zero one has none.
type Reservation[E any] struct {
	subscribers []*subscriber[E]
	kinds       Kinds
}

func (s *subscriber[E]) needsRoom(kinds Kinds) bool {
	return s.queue != nil && !s.queue.drops && kinds != 0 && (s.kinds == 0 || s.kinds&kinds != 0)
}

// Reserve waits for room for an event of one of the kinds, until ctx ends or giveUp is closed.
// A caller that is [waits.Nested] goes on without. Release must follow once the event is queued.
func (h *Hub[E]) Reserve(ctx context.Context, kinds Kinds, giveUp <-chan struct{}) (Reservation[E], error) {
	all := h.current()
	for i, s := range all {
		if !s.needsRoom(kinds) {
			continue
		}
		if err := s.queue.reserve(ctx, giveUp); err != nil {
			Reservation[E]{all[:i], kinds}.Release()
			return Reservation[E]{}, err
		}
	}
	return Reservation[E]{all, kinds}, nil
}

// AwaitRoom waits in line for each queue that is past its bound, or that writes are waiting for.
// It is back-pressure for a caller whose own events will not be able to wait.
func (h *Hub[E]) AwaitRoom(ctx context.Context) error {
	for _, s := range h.current() {
		if s.queue != nil && s.queue.overfull() {
			if err := s.queue.reserve(ctx, nil); err != nil {
				return err
			}
			s.queue.release()
		}
	}
	return nil
}

// Held reports whether r has room in any queue.
func (r Reservation[E]) Held() bool {
	return slices.ContainsFunc(r.subscribers, func(s *subscriber[E]) bool { return s.needsRoom(r.kinds) })
}

// Release gives the room back.
func (r Reservation[E]) Release() {
	for _, s := range r.subscribers {
		if s.needsRoom(r.kinds) {
			s.queue.release()
		}
	}
}

func (q *queue[E]) overfull() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.items) > q.size || q.waiting.Len() > 0
}

func (q *queue[E]) release() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.reserved--
	q.admitLocked()
}

// hasRoomLocked reports whether a write can begin. A listener with nothing to do lets any number,
// or else writes that are slow for reasons of their own would hold up those of other keys.
func (q *queue[E]) hasRoomLocked() bool {
	return !q.working || len(q.items)+q.reserved < q.size || q.owner.closed.Load()
}

// An applicant waits for room. It is admitted at the latest when the events that came before it
// have made way, or else later ones that are queued past the bound could keep it out for ever.
type applicant struct {
	admitted chan struct{}
	due      uint64 // as queue.taken counts
}

func (q *queue[E]) reserve(ctx context.Context, giveUp <-chan struct{}) (err error) {
	q.mu.Lock()
	if q.hasRoomLocked() || waits.Nested(ctx) {
		q.reserved++
		q.mu.Unlock()
		return nil
	}
	admitted := make(chan struct{})
	ahead := len(q.items) + q.reserved + q.waiting.Len()
	place := q.waiting.PushBack(applicant{admitted, q.taken + uint64(ahead-q.size+1)})
	q.mu.Unlock()

	select {
	case <-admitted:
		return nil
	case <-ctx.Done():
		err = ctx.Err()
	case <-giveUp:
		err = ErrGaveUp
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if isClosed(admitted) {
		return nil
	}
	q.waiting.Remove(place)
	return err
}

func (q *queue[E]) admitLocked() {
	for q.waiting.Len() > 0 && (q.hasRoomLocked() || q.taken >= q.waiting.Front().Value.(applicant).due) {
		q.reserved++
		close(q.waiting.Remove(q.waiting.Front()).(applicant).admitted)
	}
}

// untilStalled returns how long the listener's present call has until it counts as stuck.
func (q *queue[E]) untilStalled() time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	return stallTime - time.Since(q.called)
}

// Stalled reports whether a call of an asynchronous listener has got stuck with its queue full.
// It reports each such call once.
func (h *Hub[E]) Stalled() (stalled bool) {
	for _, s := range h.current() {
		if q := s.queue; q != nil && !q.drops {
			q.mu.Lock()
			if len(q.items) >= q.size && !q.reported && time.Since(q.called) >= stallTime {
				q.reported, stalled = true, true
			}
			q.mu.Unlock()
		}
	}
	return stalled
}

// NeedsRoom reports whether [Hub.Reserve] would have anything to do.
func (h *Hub[E]) NeedsRoom(kinds Kinds) bool {
	for _, s := range h.current() {
		if s.needsRoom(kinds) {
			return true
		}
	}
	return false
}

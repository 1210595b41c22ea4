package loading

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
)

// maxUnattended bounds the batches that run with no caller waiting. A batch runs until its
// source returns, even if it has been failed at its time limit.
const maxUnattended = 10_000

var errCrowded = errors.New("10,000 loads are running that nobody waits for")

// room keeps the loads that outlive their callers from piling up while a source hangs.
type room struct {
	// unattended is the batches that are running less the callers that are waiting. So the
	// bound on goroutines is maxUnattended, and one more for each caller.
	unattended atomic.Int64

	mu     sync.Mutex
	opened chan struct{} // closed when there is room again; nil unless somebody waits
	wanted atomic.Bool   // opened is not nil
}

func (r *room) crowded() bool { return r.unattended.Load() >= maxUnattended }

func (r *room) enter() { r.unattended.Add(1) }

func (r *room) leave() {
	if r.unattended.Add(-1) < maxUnattended && r.wanted.Load() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.wanted.Swap(false) {
			close(r.opened)
		}
	}
}

// opening returns a channel that is closed when there is room, or nil if there is now.
func (r *room) opening() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.wanted.Swap(true) {
		r.opened = make(chan struct{})
	}
	if !r.crowded() { // after wanted is set, so that leave cannot miss it
		return nil
	}
	return r.opened
}

// awaitRoom returns when a load may start. A nested caller does not wait, since the loads that
// fill the room may be waiting for it.
func (l *Loader) awaitRoom(ctx context.Context, nested bool) error {
	for !nested && l.room.crowded() {
		opened := l.room.opening()
		if opened == nil {
			break
		}
		l.x.Warn(ctx, "the loader is stuck or slow, so misses wait for room", errCrowded)
		select {
		case <-opened:
			return nil
		case <-l.x.Life.Done():
			return l.x.Name.Closed()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

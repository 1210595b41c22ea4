package loading

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/waits"
)

// Loads outlive their callers, so they would pile up while a source hangs. A loader has two
// rooms against that, and a miss starts no load while either is crowded.
//
//   - running has the batches that are running, less the callers that are waiting. A batch runs
//     until its source returns, even if it has been failed at its time limit.
//   - backlog has the queued loads of each GetAll whose caller has left, by backlogShare.

const (
	roomSize = 10_000

	// backlogShare is how many queued loads take about the memory of one that runs.
	backlogShare = 16
)

var errCrowded = errors.New("too many loads that nobody waits for are in progress")

type room struct {
	used atomic.Int64

	mu     sync.Mutex
	opened chan struct{} // closed when there is room again
	wanted atomic.Bool   // opened is open
}

func (r *room) crowded() bool { return r.used.Load() >= roomSize }

// add takes room, or gives it back if n is negative.
func (r *room) add(n int) {
	if r.used.Add(int64(n)) < roomSize && r.wanted.Load() {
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

func (l *Loader) crowded() bool { return l.running.crowded() || l.backlog.crowded() }

// awaitRoom returns when a miss may start a load. A nested caller does not wait, since the loads
// that fill a room may be waiting for it. It goes on until that is full twice over, and then fails.
func (l *Loader) awaitRoom(ctx context.Context, nested bool) error {
	if !nested {
		return cmp.Or(l.awaitOpening(ctx, &l.backlog), l.awaitOpening(ctx, &l.running))
	}
	if max(l.running.used.Load(), l.backlog.used.Load()) < 2*roomSize {
		return nil
	}
	l.x.Warn(ctx, "the loader is stuck or slow, so nested misses fail", errCrowded)
	return l.errOf(errCrowded)
}

func (l *Loader) awaitOpening(ctx context.Context, r *room) error {
	if !r.crowded() {
		return nil
	}
	opened := r.opening()
	if opened == nil {
		return nil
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

// awaitAllRoom is awaitRoom for a future's load. Anybody may come to wait for the future, so that
// load cannot wait for room for its event. The caller does, beforehand.
func (l *Loader) awaitAllRoom(ctx context.Context, nested bool) error {
	if err := l.awaitRoom(ctx, nested); err != nil || nested {
		return err
	}
	return l.x.Hub.AwaitRoom(waits.With(ctx, nil)) // the task of a job does not make it nested
}

// A backlog is the loads of one GetAll that take turns. A nil one has none.
type backlog struct {
	room   *room
	weight int

	mu            sync.Mutex
	counted, done bool
}

// abandon says that nobody waits for the loads.
func (b *backlog) abandon() {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.counted && !b.done {
		b.counted = true
		b.room.add(b.weight)
	}
}

func (b *backlog) finish() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.done = true; b.counted {
		b.room.add(-b.weight)
	}
}

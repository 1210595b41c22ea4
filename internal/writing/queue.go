package writing

import (
	"container/heap"
	"container/list"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/writers"
)

// ErrClosed is returned by a [Queue] once Close has been called.
var ErrClosed = errors.New("write-behind queue is closed")

// A Queue writes behind: it takes ops at once, and gives them to a [writers.Writer]
// later, in batches, as [Apply] does. It is safe for concurrent use, and has no
// goroutine or timer while it is empty. Without a [Journal], a crash loses what it holds.
//
// The ops of one key are written in order, one at a time. A key that fails is
// retried after a pause, and holds up no other. Retries are batched apart from
// first attempts, and from the fourth attempt on in ever smaller batches, so
// that an op that makes the source refuse its whole batch ends up alone.
type Queue[K comparable, V any] struct {
	writer writers.Writer[K, V]
	opts   QueueOptions[K, V]
	ctx    context.Context // the writer's
	cancel context.CancelFunc
	task   waits.Task   // in which the writer runs
	room   waits.Holder // of task

	mu      sync.Mutex
	lines   map[K]line[K, V]
	size    int    // nodes in lines
	seq     uint64 // of the newest node
	blocked list.List

	// These two are zero without a journal.
	reserved int                    // room for the ops that are being appended to it
	left     map[K]writers.Op[K, V] // the newest op of each key that is left to the next run

	// The first node of each line is being written, or is in one of these.
	fresh, retries nodeHeap[K, V]
	running        int  // batches being written
	retriedLast    bool // so that neither heap starves the other
	alarm          *alarm

	givenUp []*node[K, V] // being reported, or waiting for that
	flushes map[*flush[K, V]]struct{}
	closing *flush[K, V] // set by the first Close

	draining atomic.Bool   // set by the first Drain or Close; the rest is about the time since
	drained  uint64        // seq at the last Drain
	lost     []*node[K, V] // given up before Close
	progress uint64        // batches in which something succeeded
}

// A line is the ops of one key, oldest first.
type line[K comparable, V any] struct{ first, last *node[K, V] }

// A Change is an op as a queue holds it.
type Change[K comparable, V any] struct {
	writers.Op[K, V]
	At    int64 // its caller's reading of the time
	Entry Entry // nil without a journal
}

type node[K comparable, V any] struct {
	op      Change[K, V]
	remove  func() // from Retract, or nil
	seq     uint64
	next    *node[K, V]
	due     time.Time // the order of the heap that it is in
	writing bool

	err      error     // of the last attempt
	retryAt  time.Time // by the queue's clock
	failures int       // in a row, which sets the pause
	attempts int       // those that count towards MaxAttempts
	progress uint64    // of the queue, at the last failure
}

// An adder is a call of Add that waits for room.
type adder[K comparable, V any] struct {
	op   Change[K, V]
	done chan error
}

// NewQueue returns an empty queue that writes to w. Nil options mean the
// defaults.
func NewQueue[K comparable, V any](w writers.Writer[K, V], opts *QueueOptions[K, V]) (*Queue[K, V], error) {
	if w == nil {
		return nil, errors.New("write-behind: the writer is nil")
	}
	q := &Queue[K, V]{writer: w, flushes: map[*flush[K, V]]struct{}{}}
	if opts != nil {
		q.opts = *opts
	}
	if err := q.opts.resolve(); err != nil {
		return nil, fmt.Errorf("write-behind: %w", err)
	}
	q.room.Store(&q.task)
	q.ctx, q.cancel = context.WithCancel(waits.With(waits.WithQueue(context.Background()), &q.task))
	return q, nil
}

// Add queues an op that was made at that time. If the queue is full and the op
// replaces no other, it waits for room until ctx ends, and so it does for the
// journal. An error means that op was not queued.
//
// The writer does not get ctx. If the caller is the writer, or holds a key that
// the writer waits for, no room would ever come, and op is queued past the bound.
func (q *Queue[K, V]) Add(ctx context.Context, made writers.Op[K, V], at int64) error {
	op := Change[K, V]{Op: made, At: at}
	if err := q.take(ctx, op); err != nil || !q.Journaled() {
		return err
	}
	return q.journal(ctx, op)
}

// take waits until op can be taken, and takes it.
func (q *Queue[K, V]) take(ctx context.Context, op Change[K, V]) error {
	place, err := q.tryTake(op)
	if place == nil {
		return err
	}
	waived, over := waits.From(ctx).AwaitUnlessNeeded(&q.room)
	defer over()
	done := place.Value.(*adder[K, V]).done
	select {
	case err := <-done:
		return err
	case <-waived:
	case <-ctx.Done():
		err = ctx.Err()
	}

	q.mu.Lock()
	defer q.mu.Unlock()
	if len(done) > 0 {
		return <-done
	}
	q.blocked.Remove(place)
	if err == nil {
		q.takeLocked(op)
		q.scheduleLocked()
	}
	return err
}

// tryTake takes op, or returns its place among those that wait for room.
func (q *Queue[K, V]) tryTake(op Change[K, V]) (*list.Element, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case q.closing != nil:
		return nil, ErrClosed
	case q.hasRoomLocked(op.Key):
		if grown := q.takeLocked(op); grown {
			q.scheduleLocked()
		}
	default:
		return q.blocked.PushBack(&adder[K, V]{op, make(chan error, 1)}), nil
	}
	return nil, nil
}

// Pending returns the newest op of key that the source has yet to take.
func (q *Queue[K, V]) Pending(key K) (writers.Op[K, V], bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if last := q.lines[key].last; last != nil {
		return last.op.Op, true
	}
	op, ok := q.left[key]
	return op, ok
}

// Len returns the number of ops that are waiting or being written, and of keys left to the next run.
func (q *Queue[K, V]) Len() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.size + len(q.left)
}

// replaceableLocked returns the node whose op the next one of key would replace, or nil.
func (q *Queue[K, V]) replaceableLocked(key K) *node[K, V] {
	if last := q.lines[key].last; last != nil && !last.writing && !q.opts.NoCoalescing {
		return last
	}
	return nil
}

func (q *Queue[K, V]) hasRoomLocked(key K) bool {
	return q.size+q.reserved < q.opts.Size || q.replaceableLocked(key) != nil
}

// takeLocked queues op or, if it has to go to the journal first, reserves room for it.
func (q *Queue[K, V]) takeLocked(op Change[K, V]) (grown bool) {
	if q.Journaled() {
		q.reserved++
		return false
	}
	return q.insertLocked(op)
}

// insertLocked makes op the newest of its key.
func (q *Queue[K, V]) insertLocked(op Change[K, V]) (grown bool) {
	if n := q.replaceableLocked(op.Key); n != nil {
		n.replace(op)
		return false
	}
	q.seq++
	n := &node[K, V]{op: op, seq: q.seq, due: q.opts.Clock.Now().Add(q.opts.Delay)}
	if _, left := q.left[op.Key]; left {
		q.leaveLocked(n)
		return false
	}
	q.size++
	l := q.lines[op.Key]
	if l.first == nil {
		l.first = n
		heap.Push(&q.fresh, n)
	} else {
		l.last.next = n
	}
	if q.lines == nil {
		q.lines = map[K]line[K, V]{}
	}
	q.lines[op.Key] = line[K, V]{l.first, n}
	return true
}

func (n *node[K, V]) replace(op Change[K, V]) {
	n.op.end(Replaced)
	n.op, n.attempts = op, 0
}

// removeLocked takes out n, the first of its line, and lets the next one go.
func (q *Queue[K, V]) removeLocked(n *node[K, V]) {
	q.size--
	switch key := n.op.Key; {
	case n.next != nil:
		q.lines[key] = line[K, V]{n.next, q.lines[key].last}
		heap.Push(&q.fresh, n.next)
		n.next = nil
	case q.size == 0: // a map never shrinks
		q.lines, q.fresh, q.retries = nil, nil, nil
	default:
		delete(q.lines, key)
	}
}

// admitLocked gives what room there is to blocked calls of Add, in order.
func (q *Queue[K, V]) admitLocked() {
	for q.blocked.Len() > 0 {
		a := q.blocked.Front().Value.(*adder[K, V])
		switch {
		case q.closing != nil:
			a.done <- ErrClosed
		case q.hasRoomLocked(a.op.Key):
			q.takeLocked(a.op)
			a.done <- nil
		default:
			return
		}
		q.blocked.Remove(q.blocked.Front())
	}
}

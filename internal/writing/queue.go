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
// goroutine or timer while it is empty. A crash loses what it holds.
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

// A change is an op, and its caller's reading of the time.
type change[K comparable, V any] struct {
	writers.Op[K, V]
	at int64
}

type node[K comparable, V any] struct {
	op      change[K, V]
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
	op   change[K, V]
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
// replaces no other, it waits for room until ctx ends. An error means that op was
// not queued.
//
// The writer does not get ctx. If the caller is the writer, or holds a key that
// the writer waits for, no room would ever come, and op is queued past the bound.
func (q *Queue[K, V]) Add(ctx context.Context, made writers.Op[K, V], at int64) error {
	op := change[K, V]{made, at}
	place, err := q.tryAdd(op)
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
	if err == nil && !q.coalesceLocked(op) {
		q.appendLocked(op)
		q.scheduleLocked()
	}
	return err
}

// tryAdd queues op, or returns its place among those that wait for room.
func (q *Queue[K, V]) tryAdd(op change[K, V]) (*list.Element, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case q.closing != nil:
		return nil, ErrClosed
	case q.coalesceLocked(op):
	case q.size < q.opts.Size:
		q.appendLocked(op)
		q.scheduleLocked()
	default:
		return q.blocked.PushBack(&adder[K, V]{op, make(chan error, 1)}), nil
	}
	return nil, nil
}

// Pending returns the newest op of key that is waiting or being written.
func (q *Queue[K, V]) Pending(key K) (writers.Op[K, V], bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if last := q.lines[key].last; last != nil {
		return last.op.Op, true
	}
	return writers.Op[K, V]{}, false
}

// Len returns the number of ops that are waiting or being written.
func (q *Queue[K, V]) Len() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.size
}

// coalesceLocked puts op in the place of its key's newest op, if it may.
func (q *Queue[K, V]) coalesceLocked(op change[K, V]) bool {
	last := q.lines[op.Key].last
	if q.opts.NoCoalescing || last == nil || last.writing {
		return false
	}
	last.op, last.attempts = op, 0
	return true
}

func (q *Queue[K, V]) appendLocked(op change[K, V]) {
	n := &node[K, V]{op: op, seq: q.seq + 1, due: q.opts.Clock.Now().Add(q.opts.Delay)}
	q.seq++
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
		case q.coalesceLocked(a.op):
			a.done <- nil
		case q.size < q.opts.Size:
			q.appendLocked(a.op)
			a.done <- nil
		default:
			return
		}
		q.blocked.Remove(q.blocked.Front())
	}
}

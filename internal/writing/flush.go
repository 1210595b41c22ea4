package writing

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/writers"
)

// A flush is a wait for the nodes up to a sequence number.
type flush[K comparable, V any] struct {
	upTo uint64
	left int           // of those, how many are not settled
	lost []*node[K, V] // given up meanwhile
	done chan struct{}
	err  error // set before done is closed
}

// Flush writes the ops that were queued before the call, and waits for them.
// It returns an [*writers.UnwrittenError] with the ops that were given up meanwhile
// and, if ctx ends first, those still to be written, which stay queued.
//
// While it waits there is no delay, and the pauses between retries are at most
// 100 ms of real time, whatever the clock. So if the source is down, ops use up
// their attempts within seconds. If the writer is waiting for the caller, the
// error is [waits.ErrCycle].
func (q *Queue[K, V]) Flush(ctx context.Context) error {
	over, err := waits.From(ctx).Await(&q.room)
	if err != nil {
		return err
	}
	defer over()
	f, err := q.beginFlush()
	if err != nil {
		return err
	}
	select {
	case <-f.done:
	case <-ctx.Done():
		q.mu.Lock()
		defer q.mu.Unlock()
		q.endFlushLocked(f, ctx.Err())
		q.scheduleLocked()
	}
	return f.err
}

// Drain is the first part of Close, in which Add still works. It writes what is queued, and
// leaves its failures for Close to return. It reports whether to call it again, because ops
// have been queued since the last call.
func (q *Queue[K, V]) Drain(ctx context.Context) (again bool) {
	q.mu.Lock()
	q.beginDrainLocked()
	again, q.drained = q.drained != q.seq && q.closing == nil, q.seq
	q.mu.Unlock()
	return again && q.Flush(ctx) != waits.ErrCycle && ctx.Err() == nil //nolint:errorlint // a writer's own error may wrap it
}

// Draining reports whether Drain or Close has been called.
func (q *Queue[K, V]) Draining() bool { return q.draining.Load() }

func (q *Queue[K, V]) beginDrainLocked() {
	if !q.draining.Swap(true) {
		for _, l := range q.lines {
			l.first.attempts = 0
		}
	}
}

// Close makes Add and Flush return [ErrClosed], and writes what is queued, as
// Flush does. Only attempts during which no other write succeeds count towards
// MaxAttempts. If ctx ends first, Close cancels the writer's context, empties
// the queue and returns at once.
//
// It returns an [*writers.UnwrittenError] with every op not known to be written: those
// given up meanwhile, and those left when ctx ended, which do not go to
// OnFailure. With a journal nothing is given up from the first Drain on, and all
// those ops stay in it. Every call of Close returns the same result.
func (q *Queue[K, V]) Close(ctx context.Context) error {
	over, err := waits.From(ctx).Await(&q.room)
	if err != nil {
		return err
	}
	defer over()
	f := q.beginClose()
	select {
	case <-f.done:
	case <-ctx.Done():
		q.abandon(ctx.Err())
	}
	q.cancel()
	return f.err
}

func (q *Queue[K, V]) beginFlush() (*flush[K, V], error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closing != nil {
		return nil, ErrClosed
	}
	return q.newFlushLocked(nil), nil
}

func (q *Queue[K, V]) beginClose() *flush[K, V] {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closing == nil {
		q.beginDrainLocked()
		q.closing = q.newFlushLocked(q.lost)
		q.admitLocked()
	}
	return q.closing
}

// abandon ends every wait, and drops what is left.
func (q *Queue[K, V]) abandon(cause error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for f := range q.flushes {
		if f == q.closing {
			q.endFlushLocked(f, cause)
		} else {
			q.endFlushLocked(f, ErrClosed)
		}
	}
	q.cancel()
	if !q.Journaled() { // or the source will get them yet
		for _, l := range q.lines {
			q.retractLocked(l.last)
		}
	}
	q.lines, q.fresh, q.retries, q.size = nil, nil, nil, 0
	q.stopAlarmLocked()
}

func (q *Queue[K, V]) newFlushLocked(lost []*node[K, V]) *flush[K, V] {
	f := &flush[K, V]{upTo: q.seq, left: q.size + len(q.givenUp), lost: lost, done: make(chan struct{})}
	if f.left == 0 {
		f.err = newUnwrittenError(lost, nil)
		close(f.done)
		return f
	}
	if q.flushes[f] = struct{}{}; len(q.flushes) == 1 {
		q.retimeLocked()
	}
	q.scheduleLocked()
	return f
}

// settledLocked notes that n is written, superseded, or given up and reported.
func (q *Queue[K, V]) settledLocked(n *node[K, V]) {
	for f := range q.flushes {
		if n.seq <= f.upTo {
			if f.left--; f.left == 0 {
				q.endFlushLocked(f, nil)
			}
		}
	}
}

// endFlushLocked ends f, unless it has ended. A cause says why that is early.
func (q *Queue[K, V]) endFlushLocked(f *flush[K, V], cause error) {
	if _, waiting := q.flushes[f]; !waiting {
		return
	}
	unwritten := f.lost
	if cause != nil {
		unwritten = append(unwritten, q.givenUp...)
		for _, l := range q.lines {
			for n := l.first; n != nil && n.seq <= f.upTo; n = n.next {
				unwritten = append(unwritten, n)
			}
		}
	}
	f.lost, f.err = nil, newUnwrittenError(unwritten, cause)
	close(f.done)
	if delete(q.flushes, f); len(q.flushes) == 0 {
		q.retimeLocked()
	}
}

func newUnwrittenError[K comparable, V any](nodes []*node[K, V], cause error) error {
	if len(nodes) == 0 {
		return nil
	}
	slices.SortFunc(nodes, func(a, b *node[K, V]) int { return cmp.Compare(a.seq, b.seq) })
	e := &writers.UnwrittenError[K, V]{Ops: make([]writers.Op[K, V], len(nodes))}
	for i, n := range nodes {
		if e.Ops[i] = n.op.Op; n.err != nil {
			e.Err = n.err
		}
	}
	switch {
	case e.Err == nil:
		e.Err = cause
	case cause != nil:
		e.Err = fmt.Errorf("%w; the writer had failed: %w", cause, e.Err)
	}
	return e
}

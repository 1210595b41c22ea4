package writing

import (
	"container/heap"
	"log/slog"
	"time"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/writers"
)

const (
	// The pauses between retries while a Flush or Close is waiting.
	hurriedRetryAfter    = time.Millisecond
	hurriedMaxRetryAfter = 100 * time.Millisecond

	// warnAfter is the run of failures at which a key is worth a warning.
	warnAfter = 8

	// maxUnreported is how many ops, beyond the size of the queue, can wait for OnFailure.
	maxUnreported = 10_000

	// stuckAfter is how long a batch has taken when that is worth one.
	stuckAfter = time.Minute
)

func (q *Queue[K, V]) startLocked(batch []*node[K, V]) {
	ops := make([]writers.Op[K, V], len(batch))
	for i, n := range batch {
		ops[i], n.writing = n.op.Op, true
	}
	q.running++
	go func() {
		slow := time.AfterFunc(stuckAfter, func() { q.log(slog.LevelWarn, "the write-behind writer is stuck", "after", stuckAfter) })
		failed := apply(q.ctx, q.writer, ops, q.guard)
		q.confirm(batch, failed)
		slow.Stop()
		unreported, err := q.finish(batch, failed)
		if err != nil {
			q.log(slog.LevelWarn, "write-behind keeps failing, and is retrying", "error", err)
		}
		for _, n := range unreported {
			q.logGivenUp(n, "onFailure", "it is stuck, or too slow")
		}
	}()
}

// guard makes one call of the writer, unless Close has run out of time.
func (q *Queue[K, V]) guard(call func() error) error {
	if err := q.ctx.Err(); err != nil {
		return err
	}
	return isolate(call)
}

func isolate(call func() error) error {
	return panics.Isolate(func() error { return waits.AsQueue(call) })
}

// finish records the outcome of a batch. It returns what is to be logged: the ops that were
// given up and cannot wait for OnFailure, and an error to warn of.
func (q *Queue[K, V]) finish(batch []*node[K, V], failed map[K]error) (unreported []*node[K, V], warning error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.running--
	if q.ctx.Err() != nil {
		return nil, nil // Close has returned the batch as unwritten
	}
	if q.draining.Load() && len(failed) < len(batch) {
		q.progress++
	}
	now, realNow := q.opts.Clock.Now(), time.Now()
	for _, n := range batch {
		n.writing = false
		if n.err = failed[n.op.Key]; n.err == nil {
			if q.opts.Written != nil {
				q.opts.Written(n.op.Key)
			}
			q.removeLocked(n)
			q.settledLocked(n)
			continue
		}
		if !q.mayRetryLocked(n) {
			if q.Journaled() && q.draining.Load() {
				q.leaveLineLocked(n)
			} else if !q.giveUpLocked(n) {
				unreported = append(unreported, n)
			}
			continue
		}
		if n.failures++; n.failures == warnAfter {
			warning = n.err
		}
		pause := backoff(q.opts.RetryAfter, q.opts.MaxRetryAfter, n.failures)
		n.retryAt = now.Add(pause)
		if n.due = n.retryAt; q.hurriedLocked() {
			n.due = realNow.Add(min(pause, backoff(hurriedRetryAfter, hurriedMaxRetryAfter, n.failures)))
		}
		heap.Push(&q.retries, n)
	}
	q.admitLocked()
	q.scheduleLocked()
	return unreported, warning
}

// mayRetryLocked counts a failure of n, and reports whether to try again.
func (q *Queue[K, V]) mayRetryLocked(n *node[K, V]) bool {
	switch newer := n.next; {
	case newer != nil && !q.opts.NoCoalescing:
		// The newer op moves into n, so that whoever waits for either waits for n.
		n.replace(newer.op)
		n.next = nil
		q.lines[n.op.Key] = line[K, V]{n, n}
		q.size--
		q.settledLocked(newer)
	case n.progress != q.progress:
		n.progress, n.attempts = q.progress, 0
	default:
		n.attempts++
	}
	return q.opts.MaxAttempts < 0 || n.attempts < q.opts.MaxAttempts
}

// backoff returns the pause after a run of failures.
func backoff(first, limit time.Duration, failures int) time.Duration {
	if doublings := failures - 1; first <= limit>>doublings {
		return first << doublings
	}
	return limit
}

// giveUpLocked reports false if too many ops are waiting to be reported for n to join them.
func (q *Queue[K, V]) giveUpLocked(n *node[K, V]) (reports bool) {
	q.retractLocked(n)
	q.removeLocked(n)
	if len(q.givenUp) >= q.opts.Size+maxUnreported {
		q.lostLocked(n)
		return false
	}
	if q.givenUp = append(q.givenUp, n); len(q.givenUp) == 1 {
		go q.report(n)
	}
	return true
}

func (q *Queue[K, V]) retractLocked(n *node[K, V]) {
	if n.next == nil && q.opts.Retract != nil {
		n.remove = q.opts.Retract(n.op.Key, n.op.At)
	}
}

// report tells of n and the ops given up after it. It has its own goroutine
// because OnFailure may wait for something that waits for room in the queue.
func (q *Queue[K, V]) report(n *node[K, V]) {
	for ; n != nil; n = q.reported() {
		if n.remove != nil {
			_ = isolate(func() error { // it calls the store
				n.remove()
				return nil
			})
		}
		var attrs []any
		if q.opts.OnFailure != nil {
			err := isolate(func() error {
				q.opts.OnFailure(n.op.Op, n.err)
				return nil
			})
			if err == nil {
				n.op.end(Reported)
				continue
			}
			attrs = append(attrs, "onFailure", err)
		}
		q.logGivenUp(n, attrs...)
	}
}

func (q *Queue[K, V]) logGivenUp(n *node[K, V], attrs ...any) {
	q.log(slog.LevelError, "write-behind gave up a change", append([]any{"key", n.op.Key, "delete", n.op.Delete, "error", n.err}, attrs...)...)
	n.op.end(Logged)
}

// lostLocked settles an op that has been given up.
func (q *Queue[K, V]) lostLocked(n *node[K, V]) {
	for f := range q.flushes {
		f.lost = append(f.lost, n)
	}
	if q.draining.Load() && q.closing == nil {
		q.lost = append(q.lost, n)
	}
	q.settledLocked(n)
}

// reported settles the oldest op that was given up, and returns the next or nil.
func (q *Queue[K, V]) reported() *node[K, V] {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := q.givenUp[0]
	q.givenUp[0], q.givenUp = nil, q.givenUp[1:]
	q.lostLocked(n)
	q.scheduleLocked()
	if len(q.givenUp) == 0 {
		q.givenUp = nil
		return nil
	}
	return q.givenUp[0]
}

// log survives a handler that panics or exits.
func (q *Queue[K, V]) log(level slog.Level, msg string, attrs ...any) {
	_ = panics.Isolate(func() error {
		q.opts.Logger.Log(q.ctx, level, msg, attrs...)
		return nil
	})
}

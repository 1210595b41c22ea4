package writing

import (
	"container/heap"
	"time"

	"github.com/larder-cache/larder/expiry"
)

// wholeRetries is how many retries are made in batches of the full size.
const wholeRetries = 2

// An alarm is the queue's one timer.
type alarm struct {
	at   time.Time
	stop func() bool
}

// hurriedLocked reports whether a Flush or Close is waiting. The delay is then
// skipped, and retries are due by the real time instead of the queue's clock.
func (q *Queue[K, V]) hurriedLocked() bool { return len(q.flushes) > 0 }

// scheduleLocked starts the batches that are due, and sets the alarm for the
// next. It follows every change to the queue.
func (q *Queue[K, V]) scheduleLocked() {
	clock := q.opts.Clock
	if q.hurriedLocked() {
		clock = expiry.SystemClock{}
	}
	for q.running < q.opts.Concurrency && len(q.fresh)+len(q.retries) > 0 {
		now := clock.Now()
		if batch := q.nextBatchLocked(now); batch != nil {
			q.startLocked(batch)
			continue
		}
		at := q.nextDueLocked()
		if q.alarm != nil && q.alarm.at.Equal(at) {
			return
		}
		// Go round once more: a manual clock may have jumped since it was read.
		q.stopAlarmLocked()
		a := &alarm{at: at}
		a.stop = clock.AfterFunc(at.Sub(now), func() { q.ring(a) })
		q.alarm = a
	}
	q.stopAlarmLocked()
}

func (q *Queue[K, V]) ring(a *alarm) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.alarm == a {
		q.alarm = nil
		q.scheduleLocked()
	}
}

func (q *Queue[K, V]) stopAlarmLocked() {
	if q.alarm != nil {
		q.alarm.stop()
		q.alarm = nil
	}
}

func (q *Queue[K, V]) nextDueLocked() time.Time {
	if len(q.fresh) == 0 || q.retries.dueBy(q.fresh[0].due) {
		return q.retries[0].due
	}
	return q.fresh[0].due
}

// nextBatchLocked takes a batch that is due, or returns nil.
func (q *Queue[K, V]) nextBatchLocked(now time.Time) (batch []*node[K, V]) {
	limit := q.opts.BatchSize
	freshDue := q.fresh.dueBy(now) ||
		len(q.fresh) > 0 && (len(q.fresh) >= limit || q.size >= q.opts.Size || q.hurriedLocked())

	if freshDue && (q.retriedLast || !q.retries.dueBy(now)) {
		q.retriedLast = false
		for len(q.fresh) > 0 && len(batch) < limit {
			batch = append(batch, heap.Pop(&q.fresh).(*node[K, V]))
		}
		return batch
	}
	for q.retries.dueBy(now) {
		halvings := max(q.retries[0].failures-wholeRetries, 0)
		if limit = min(limit, max(q.opts.BatchSize>>halvings, 1)); len(batch) >= limit {
			break
		}
		q.retriedLast = true
		batch = append(batch, heap.Pop(&q.retries).(*node[K, V]))
	}
	return batch
}

// retimeLocked moves the retries to the clock that now applies. When a hurry
// begins they are all due at once.
func (q *Queue[K, V]) retimeLocked() {
	for _, n := range q.retries {
		if n.due = n.retryAt; q.hurriedLocked() {
			n.due = time.Time{}
		}
	}
	heap.Init(&q.retries)
	q.stopAlarmLocked()
}

// A nodeHeap implements [heap.Interface], with the node that is due first on top.
type nodeHeap[K comparable, V any] []*node[K, V]

func (h nodeHeap[K, V]) dueBy(t time.Time) bool { return len(h) > 0 && !h[0].due.After(t) }

func (h nodeHeap[K, V]) Len() int      { return len(h) }
func (h nodeHeap[K, V]) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *nodeHeap[K, V]) Push(n any)   { *h = append(*h, n.(*node[K, V])) }

func (h nodeHeap[K, V]) Less(i, j int) bool {
	if order := h[i].due.Compare(h[j].due); order != 0 {
		return order < 0
	}
	return h[i].seq < h[j].seq
}

func (h *nodeHeap[K, V]) Pop() any {
	last := len(*h) - 1
	n := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return n
}

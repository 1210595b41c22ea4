package writing

import (
	"context"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/writers"
)

// This file is what a queue does differently when it has a journal. An op then joins it in three
// steps: it reserves room, it is appended to the journal under no lock of the queue's, and it
// takes that room. So the writer and Pending see only ops that are on disk.

// A Journal keeps the ops of a [Queue] for the next run. The ops of one key must be added one
// at a time, so that the two agree on their order.
type Journal[K comparable, V any] interface {
	// Append returns once op is on disk. After an error it is not in the journal.
	Append(ctx context.Context, op writers.Op[K, V], at int64) (Entry, error)

	// Sync returns once the ends of entries so far are on disk, or that has failed, or ctx has ended.
	Sync(ctx context.Context)
}

// An Entry is an op in a journal.
type Entry interface {
	// End takes the op out of the journal. It does not wait, and can be called under the queue's lock.
	End(Fate)
}

// A Fate is why an op leaves its journal.
type Fate uint8

// The fates. The first three also end the earlier ops of the key, which must not follow this one to the source.
const (
	Written  Fate = iota // the source has it
	Reported             // it was given up, and OnFailure has it
	Logged               // it was given up, and nobody has its value
	Replaced             // a later op of its key has taken its place in the queue
	Refused              // its Add has failed after all
)

func (c *Change[K, V]) end(fate Fate) {
	if c.Entry != nil {
		c.Entry.End(fate)
	}
}

// Restore queues what the journal has kept from an earlier run, oldest first, even past the bound.
// It comes before any Add.
func (q *Queue[K, V]) Restore(ops []Change[K, V]) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, op := range ops {
		q.insertLocked(op)
	}
	q.scheduleLocked()
}

// Journaled reports whether Add waits for a disk, and so is best called from many goroutines.
func (q *Queue[K, V]) Journaled() bool { return q.opts.Journal != nil }

// journal is the rest of Add for an op that has reserved its room.
func (q *Queue[K, V]) journal(ctx context.Context, op Change[K, V]) (err error) {
	err = panics.ErrGoexit // unless Append returns: it runs the user's codec
	defer func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		switch q.reserved--; {
		case err != nil:
		case q.closing != nil: // which has counted what it waits for
			op.end(Refused)
			err = ErrClosed
		default:
			q.insertLocked(op)
		}
		q.admitLocked()
		q.scheduleLocked()
	}()
	op.Entry, err = q.opts.Journal.Append(ctx, op.Op, op.At)
	return err
}

// confirm ends the entries of the ops that the source has taken. It waits for the disk, so that
// no crash can repeat one of them after the next op of its key, or after a Flush has returned.
func (q *Queue[K, V]) confirm(batch []*node[K, V], failed map[K]error) {
	if !q.Journaled() {
		return
	}
	for _, n := range batch { // whose ops do not change while they are being written
		if failed[n.op.Key] == nil {
			n.op.end(Written)
		}
	}
	q.opts.Journal.Sync(q.ctx)
}

// leaveLineLocked leaves n to the next run, and with it the later ops of its key, which must not
// pass it. It takes the place of giving n up while the queue drains.
func (q *Queue[K, V]) leaveLineLocked(n *node[K, V]) {
	delete(q.lines, n.op.Key)
	for ; n != nil; n = n.next {
		q.size--
		q.leaveLocked(n)
	}
}

func (q *Queue[K, V]) leaveLocked(n *node[K, V]) {
	if q.left == nil {
		q.left = map[K]writers.Op[K, V]{}
	}
	q.left[n.op.Key] = n.op.Op
	q.lostLocked(n)
}

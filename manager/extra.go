package manager

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/store"
)

// maxChanges bounds a changeSet. Past it, every key counts as changed.
const maxChanges = 4096

// changeLog tells each bulk load which keys were written while it ran. A value
// that the loader gives unasked has no flight for a write to cancel.
type changeLog struct {
	count atomic.Int64

	mu   sync.Mutex
	sets map[*changeSet]struct{}
}

// A changeSet is guarded by its log's mu.
type changeSet struct {
	epoch  store.Epoch
	all    bool
	hashes map[uint64]struct{}
}

func (l *changeLog) watched() bool { return l.count.Load() != 0 }

func (c *engine) watchChanges() *changeSet {
	l, set := &c.changes, &changeSet{epoch: c.stack.Epoch()}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sets == nil {
		l.sets = map[*changeSet]struct{}{}
	}
	l.sets[set] = struct{}{}
	l.count.Add(1)
	set.all = c.queue != nil && c.queue.Len() > 0 // the source is behind
	return set
}

func (l *changeLog) unwatch(set *changeSet) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.sets, set)
	l.count.Add(-1)
}

func (l *changeLog) note(hash uint64) {
	if !l.watched() {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for set := range l.sets {
		switch {
		case set.all:
		case len(set.hashes) == maxChanges:
			set.all, set.hashes = true, nil
		case set.hashes == nil:
			set.hashes = map[uint64]struct{}{hash: {}}
		default:
			set.hashes[hash] = struct{}{}
		}
	}
}

func (l *changeLog) changed(set *changeSet, hash uint64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, ok := set.hashes[hash]
	return ok || set.all
}

// keepExtra stores the values that a bulk loader gave unasked, where a key is
// absent and has been left alone since the load began. Nothing can tell that of
// a key which another process has removed.
func (c *engine) keepExtra(ctx context.Context, extra map[any]any, since *changeSet) {
	mode := store.Write
	if c.setup.Load().shared {
		mode = store.Offer
	}
	for key, value := range extra {
		k, err := c.admit(ctx, key)
		if err != nil {
			continue
		}
		o := c.newOp(ctx, k)
		if !o.tryAcquire() {
			continue
		}
		tickets := o.perform(ctx, mode, func(o *op) error {
			if !o.found && !c.changes.changed(since, k.Hash) && c.keys.flightOf(k.Hash) == nil {
				o.fill(value, since.epoch)
			}
			return nil
		})
		c.dispatch(ctx, tickets...)
		if o.err != nil && !c.Closed() && !errors.Is(o.err, store.ErrNeedsOwner) {
			c.warn(ctx, "a value that the loader gave unasked is not cached", o.err)
		}
	}
}

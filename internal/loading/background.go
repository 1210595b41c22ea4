package loading

import (
	"context"
	"slices"

	"github.com/larder-cache/larder/internal/store"
)

// maxQueuedRefreshes bounds the refreshes that wait for their turn. A read that finds the
// queue full leaves the refresh to a later one.
const maxQueuedRefreshes = 10_000

// refreshAged refreshes key in the background, unless a load is under way or has just failed.
func (l *Loader) refreshAged(ctx context.Context, key store.Key) {
	if l.x.ClaimOn(key) == nil && l.Failure(key) == nil && l.background.Queued() < maxQueuedRefreshes && !l.crowded() {
		l.enqueue(ctx, []store.Key{key}, aged, l.settings.Load().Source.single(), false)
	}
}

// RefreshEnded loads a key that the user has just made expire, if the cache refreshes.
func (l *Loader) RefreshEnded(ctx context.Context, key store.Key) {
	if l.x.Settings().RefreshAfter != 0 {
		l.enqueue(ctx, []store.Key{key}, refresh, l.settings.Load().Source.single(), false)
	}
}

// enqueue returns a waiter on the load of each key. New loads wait for their turn among
// the background work, unless nested says that the caller may be part of that work itself.
func (l *Loader) enqueue(ctx context.Context, keys []store.Key, k kind, src Source, nested bool) []waiter {
	r, waiters := &request{ctx, src, nested}, make([]waiter, len(keys))
	var mine []*load
	for i, key := range keys {
		ld := new(load).init(key, k)
		ld.queued.Store(r)
		staked := l.stake(ld, nested)
		if waiters[i] = (waiter{key: key, kind: k, later: true, load: staked, joined: staked != ld}); staked == ld {
			mine = append(mine, ld)
		} else if nested {
			l.hurry(waiters[i].load)
		}
	}

	for loads := range slices.Chunk(mine, l.settings.Load().sizeFor(src)) {
		if nested {
			l.startQueued(r, loads)
		} else {
			l.background.Go(func() { l.runQueued(r, loads) })
		}
	}
	return waiters
}

// startQueued starts those of loads that nobody has hurried. It returns their batch, or nil.
func (l *Loader) startQueued(r *request, loads []*load) *batch {
	if loads = slices.DeleteFunc(loads, func(ld *load) bool { return ld.dequeue() == nil }); len(loads) == 0 {
		return nil
	}
	return l.start(r.ctx, r.source, loads...)
}

// runQueued is startQueued, but waits for room first, and then for the batch.
func (l *Loader) runQueued(r *request, loads []*load) {
	if !r.nested {
		_ = l.awaitOpening(l.x.Life, &l.running) // once the cache is closed, the batch fails at once
	}
	if b := l.startQueued(r, loads); b != nil {
		_ = b.ended.wait(context.Background()) // which does not end
	}
}

package store

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/larder-cache/larder/spi"
)

// leaving is the store that a cache is moving out of.
//
// A key moves when it is next owned, by an operation or by the mover. Until
// then reads find it here. Nothing is deleted from this store, since it may be
// shared: a key that has moved is marked instead.
type leaving struct {
	leaf leaf

	// stays says that the entries do not move, as between two shared stores.
	stays bool

	moved sync.Map // of hashes
}

func (l *leaving) hasMoved(hash uint64) bool {
	_, moved := l.moved.Load(hash)
	return moved || l.stays
}

func (l *leaving) markMoved(hash uint64) { l.moved.Store(hash, struct{}{}) }

// holder returns the leaf that has the last word on a key.
func (st *state) holder(hash uint64) leaf {
	if st.leaving != nil && !st.leaving.hasMoved(hash) {
		return st.leaving.leaf
	}
	return st.authority
}

// get reads key from whichever store has it.
func (l *leaving) get(ctx context.Context, key Key, to leaf) (Record, error) {
	if r, unmoved := l.peek(ctx, key); unmoved {
		return r, nil
	}
	return to.get(ctx, key)
}

// peek returns the entry of key, if it has yet to move. The old store's failure
// is a miss: it may be the very reason for the move.
func (l *leaving) peek(ctx context.Context, key Key) (_ Record, unmoved bool) {
	if !l.hasMoved(key.Hash) {
		if r, err := l.leaf.get(ctx, key); err == nil && r.Present && !l.hasMoved(key.Hash) {
			return r, true
		}
	}
	return Record{}, false
}

// due yields the keys whose time has come and that have yet to move.
func (l *leaving) due(yield func([]Key) (int, bool)) {
	l.leaf.due(func(keys []Key) (remaining int, more bool) {
		remaining = len(keys) // nothing is deleted here
		_, more = yield(slices.DeleteFunc(keys, func(key Key) bool { return l.hasMoved(key.Hash) }))
		return remaining, more
	})
}

// dropCollected reports the entries whose keys have been collected, and so
// cannot be asked to move.
func (l *leaving) dropCollected() {
	if o, ok := l.leaf.(*Objects); ok && o.spec.WeakKeys {
		o.scan(func(key Key, r *Record) {
			if r.KeyCollected && !l.hasMoved(key.Hash) {
				l.markMoved(key.Hash)
				o.env.Dropped(key, *r)
			}
		})
	}
}

// keys yields the keys of the old store, as far as it answers.
func (l *leaving) keys(ctx context.Context, yield func(any)) {
	if l.stays {
		return
	}
	if err := l.leaf.keys(ctx, yield); err != nil && ctx.Err() == nil {
		l.leaf.base().env.Logger.WarnContext(ctx, "the previous store cannot list its entries", "error", err)
	}
}

func (l *leaving) clear(ctx context.Context) error {
	if l.stays {
		return nil
	}
	return l.leaf.clear(ctx)
}

// move copies the entry of key, which the caller owns, unless the new store
// has one of its own. An entry that the new store cannot take is evicted. It
// returns the ID that the entry had, if it has been copied.
func (s *Stack) move(ctx context.Context, st *state, key Key) (was ID, _ error) {
	l, to := st.leaving, st.authority
	if l.hasMoved(key.Hash) {
		return was, nil
	}
	old, err := l.leaf.get(ctx, key)
	if err != nil && ctx.Err() != nil {
		return was, err
	}
	if err == nil && old.Present && !s.doubts.has(key.Hash) {
		r := Record{
			Present: true, Value: old.Value, Data: old.Data,
			Written: old.Written, Deadline: old.Deadline, Bounds: old.Bounds, Renewable: old.Renewable, Span: old.Span,
		}
		if from, to := l.leaf.base().spec, to.base().spec; from.WeigherName == to.WeigherName {
			r.Weight, r.Weighed = old.Weight, old.Weighed
		}
		if old.Collected || to.prepare(key, &r) != nil {
			to.base().env.Dropped(key, old)
		} else if set, err := setIfAbsent(ctx, to, key, &r); err != nil {
			return was, err
		} else if set {
			was = old.ID
		}
	}
	l.markMoved(key.Hash)
	return was, nil
}

func setIfAbsent(ctx context.Context, to leaf, key Key, r *Record) (set bool, _ error) {
	now := to.base().now()
	remote, ok := to.(*shared)
	if !ok {
		if has, err := to.get(ctx, key); err != nil || has.Present {
			return false, err
		}
		return true, to.set(ctx, key, r, now)
	}

	lease, has, err := remote.lease(ctx, key, spi.LeaseWrite)
	if err != nil {
		return false, err
	}
	if has.Live(now) || has.Damaged {
		return false, lease.Release(context.WithoutCancel(ctx))
	}
	if err := lease.Commit(ctx, remote.item(r, now)); !errors.Is(err, spi.ErrLeaseLost) {
		return true, err
	}
	return false, spi.ErrLeased // so that the caller starts again
}

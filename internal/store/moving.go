package store

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/spi"
)

// moving is the leaf of a cache that is changing provider: the store that it is
// leaving, and the one that it is going to.
//
// A key moves when it is next owned, by an operation or by the mover, and its
// transaction is then on the new store. Until then reads find it in the old one.
// That may be shared, so a key that has moved is marked, and is deleted there only
// if a later run of this process could find it.
type moving struct {
	from, to leaf

	// stays says that the entries do not move, as between two shared stores.
	stays bool

	moved  sync.Map     // of hashes
	weight atomic.Int64 // in the new store, of the live entries that have been copied
}

// errUncounted is how a leaf says that its entries have to be counted one by one.
var errUncounted = errors.New("the store cannot count its entries")

func (m *moving) hasMoved(hash uint64) bool {
	_, moved := m.moved.Load(hash)
	return moved || m.stays
}

func (m *moving) markMoved(hash uint64) { m.moved.Store(hash, struct{}{}) }

// leavesFiles reports whether the old store is this process's, and outlives it.
func (m *moving) leavesFiles() bool {
	_, local := m.from.(*localBytes)
	return local && m.from.base().spec.Backend.Traits.Persistent
}

// leave ends the old store's part in key. That misses the key's writes from now on, so a kill
// must not leave it the value. It fails only if ctx ends: a failing store may be the reason for the move.
func (m *moving) leave(ctx context.Context, key Key) error {
	if m.leavesFiles() && !m.hasMoved(key.Hash) {
		if err := m.from.set(ctx, key, nil, m.base().now()); err != nil && ctx.Err() != nil {
			return err
		}
	}
	m.markMoved(key.Hash)
	return nil
}

func (m *moving) base() *leafBase { return m.to.base() }

func (m *moving) get(ctx context.Context, key Key) (Record, error) {
	if r, unmoved := m.peek(ctx, key); unmoved {
		return r, nil
	}
	return m.to.get(ctx, key)
}

// peek returns the entry of key, if it has yet to move. The old store's failure
// is a miss: it may be the very reason for the move.
func (m *moving) peek(ctx context.Context, key Key) (_ Record, unmoved bool) {
	if !m.hasMoved(key.Hash) {
		if r, err := m.from.get(ctx, key); err == nil && r.Present && !m.hasMoved(key.Hash) {
			return r, true
		}
	}
	return Record{}, false
}

func (m *moving) prepare(key Key, r *Record) error { return m.to.prepare(key, r) }

func (m *moving) set(ctx context.Context, key Key, r *Record, now int64) error {
	if err := m.leave(ctx, key); err != nil {
		return err
	}
	return m.to.set(ctx, key, r, now)
}

func (m *moving) touch(ctx context.Context, key Key, old Record, deadline, now int64) error {
	if m.hasMoved(key.Hash) {
		return m.to.touch(ctx, key, old, deadline, now)
	}
	return m.from.touch(ctx, key, old, deadline, now)
}

func (m *moving) list(ctx context.Context, yield func(Listed)) error {
	m.listUnmoved(ctx, yield) // first, so that a key which moves meanwhile is in one list or the other
	return m.to.list(ctx, yield)
}

// listUnmoved yields the entries that have yet to move, as far as the old store answers.
func (m *moving) listUnmoved(ctx context.Context, yield func(Listed)) {
	if m.stays {
		return
	}
	err := m.from.list(ctx, func(entry Listed) {
		if !m.hasMoved(entry.Key.Hash) {
			yield(entry)
		}
	})
	if err != nil && ctx.Err() == nil {
		m.base().env.Logger.WarnContext(ctx, "the previous store cannot list its entries", "error", err)
	}
}

func (*moving) count(context.Context, int64) (_, _ int, _ error) { return 0, 0, errUncounted }

func (m *moving) due(yield func([]Key) (int, bool)) {
	m.from.due(func(keys []Key) (remaining int, more bool) {
		remaining = len(keys) // expiry deletes nothing there
		_, more = yield(slices.DeleteFunc(keys, func(key Key) bool { return m.hasMoved(key.Hash) }))
		return remaining, more
	})
	m.to.due(yield)
}

func (m *moving) clear(ctx context.Context) (err error) {
	if !m.stays {
		err = m.from.clear(ctx)
	}
	return errors.Join(err, m.to.clear(ctx))
}

// close takes the old store first, since of two stores of one name the later to close keeps its entries.
func (m *moving) close() error { return errors.Join(m.closeOld(), m.to.close()) }

// closeOld empties the old store if a later run could find it, since it has missed writes.
func (m *moving) closeOld() (err error) {
	if m.leavesFiles() {
		err = panics.Call(func() error { return m.from.clear(context.Background()) })
	}
	return errors.Join(err, m.from.close())
}

// move copies the entry of key, which the caller owns, unless the new store
// has one of its own. An entry that the new store cannot take is evicted. It
// returns the ID that the entry had, if it has been copied.
func (m *moving) move(ctx context.Context, key Key) (was ID, _ error) {
	if m.hasMoved(key.Hash) {
		return was, nil
	}
	pending := m.base().pending.find(key.Hash)
	old, err := m.from.get(ctx, key)
	if err != nil && ctx.Err() != nil {
		return was, err
	}
	if to := m.base(); err == nil && old.Present && !to.pending.hides(m.from, key.Hash, &old, pending) {
		r := Record{
			Present: true, Value: old.Value, Data: old.Data, Tags: old.Tags,
			Written: old.Written, Deadline: old.Deadline, Bounds: old.Bounds, Renewable: old.Renewable, Span: old.Span,
		}
		if m.from.base().spec.WeigherName == to.spec.WeigherName {
			r.Weight, r.Weighed = old.Weight, old.Weighed
		}
		if to.spec.OwnsKeys() {
			key = key.Clone(to.env.Form)
		}
		if old.Collected || m.to.prepare(key, &r) != nil {
			to.env.Dropped(key, old)
		} else if set, err := setIfAbsent(ctx, m.to, key, &r); err != nil {
			return was, err
		} else if set {
			if was = old.ID; r.Live(to.now()) {
				m.weight.Add(r.Weight)
			}
		}
	}
	return was, m.leave(ctx, key)
}

// hasEnough reports whether the mover can stop: the new store is full, so each further entry
// would be fetched only to evict another. Only a shared store keeps what is left behind. The
// entries of any other are lost, and have to be reported as evicted.
func (m *moving) hasEnough() bool {
	_, fromShared := m.from.(*shared)
	to := m.base()
	limit := to.limit.Load()
	return fromShared && (to.spec.Off || limit > 0 && m.weight.Load() >= limit)
}

// moveOrEvict is move for the mover, which has no later chance.
func (m *moving) moveOrEvict(ctx context.Context, key Key) error {
	_, err := m.move(ctx, key)
	if err != nil && !errors.Is(err, spi.ErrLeased) {
		if old, err := m.from.get(ctx, key); err == nil && old.Present {
			m.base().env.Dropped(key, old)
		}
		_ = m.leave(ctx, key) // ctx ends only when the stack closes, which empties the old store
	}
	return err
}

// dropCollected reports the entries whose keys have been collected, and so
// cannot be asked to move.
func (m *moving) dropCollected() {
	if o, ok := m.from.(*Objects); ok && o.spec.WeakKeys {
		o.scan(func(key Key, r *Record) {
			if r.KeyCollected && !m.hasMoved(key.Hash) {
				m.markMoved(key.Hash)
				o.env.Dropped(key, *r)
			}
		})
	}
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

	if _, err := remote.issue(ctx, r, nil, nil, now); err != nil {
		return false, err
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

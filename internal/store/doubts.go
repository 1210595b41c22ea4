package store

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// doubts are the keys whose source changed while their store refused the
// change. They read as absent until a write or a removal succeeds.
type doubts struct {
	count atomic.Int64

	mu   sync.Mutex
	keys map[uint64]Key
}

func (d *doubts) any() bool { return d.count.Load() != 0 }

func (d *doubts) has(hash uint64) bool { return d.any() && d.find(hash) }

func (d *doubts) find(hash uint64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, ok := d.keys[hash]
	return ok
}

func (d *doubts) add(key Key) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.keys == nil {
		d.keys = map[uint64]Key{}
	}
	d.keys[key.Hash] = key
	d.count.Store(int64(len(d.keys)))
}

func (d *doubts) remove(hash uint64) {
	if !d.any() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if delete(d.keys, hash); len(d.keys) == 0 {
		d.keys = nil
	}
	d.count.Store(int64(len(d.keys)))
}

// Doubt hides the stored value of t's key, and tries to remove it. Call it when
// a commit fails after the source has changed.
func (t *Txn) Doubt(ctx context.Context) {
	t.stack.doubts.add(t.key)
	t.End(ctx)
	_ = t.stack.Settle(ctx, t.key) // the key stays in doubt, and is tried again
}

// Doubted returns the keys that are in doubt.
func (s *Stack) Doubted() []Key {
	if !s.doubts.any() {
		return nil
	}
	s.doubts.mu.Lock()
	defer s.doubts.mu.Unlock()
	return slices.Collect(maps.Values(s.doubts.keys))
}

// Settle removes key if it is in doubt. The caller owns the key.
func (s *Stack) Settle(ctx context.Context, key Key) error {
	return s.writing(ctx, func(st *state) error {
		if !s.doubts.has(key.Hash) {
			return nil
		}
		if st.near != nil {
			st.near.beginWrite(key)
			defer st.near.endWrite(key)
		}
		if st.leaving != nil {
			st.leaving.markMoved(key.Hash)
		}
		err := st.authority.set(ctx, key, nil, s.now())
		if err == nil {
			s.doubts.remove(key.Hash)
		}
		return err
	})
}

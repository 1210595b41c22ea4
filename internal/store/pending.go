package store

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// pendingDeletes are the keys whose source changed while their store refused the
// change. They read as absent until a write or a removal succeeds.
type pendingDeletes struct {
	count atomic.Int64

	mu   sync.Mutex
	keys map[uint64]Key
}

func (p *pendingDeletes) any() bool { return p.count.Load() != 0 }

func (p *pendingDeletes) has(hash uint64) bool { return p.any() && p.find(hash) }

func (p *pendingDeletes) find(hash uint64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, ok := p.keys[hash]
	return ok
}

func (p *pendingDeletes) add(key Key) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.keys == nil {
		p.keys = map[uint64]Key{}
	}
	p.keys[key.Hash] = key
	p.count.Store(int64(len(p.keys)))
}

func (p *pendingDeletes) remove(hash uint64) {
	if !p.any() {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if delete(p.keys, hash); len(p.keys) == 0 {
		p.keys = nil
	}
	p.count.Store(int64(len(p.keys)))
}

// DeleteEventually hides the stored value of key, which the caller owns, and tries
// to remove it. Call it when a commit fails after the source has changed.
func (s *Stack) DeleteEventually(ctx context.Context, key Key) {
	s.pending.add(key.Clone(s.env.Form))
	_ = s.RetryDelete(ctx, key) // the key stays pending, and is tried again
}

// PendingDeletes returns the keys that have yet to be removed.
func (s *Stack) PendingDeletes() []Key {
	if !s.pending.any() {
		return nil
	}
	s.pending.mu.Lock()
	defer s.pending.mu.Unlock()
	return slices.Collect(maps.Values(s.pending.keys))
}

// RetryDelete removes key if that is pending. The caller owns the key.
func (s *Stack) RetryDelete(ctx context.Context, key Key) error {
	return s.writing(ctx, func(st *state) error {
		if !s.pending.has(key.Hash) {
			return nil
		}
		if st.near != nil {
			st.near.beginWrite(key)
			defer st.near.endWrite(key)
		}
		err := st.authority.set(ctx, key, nil, s.now())
		if err == nil {
			s.pending.remove(key.Hash)
		}
		return err
	})
}

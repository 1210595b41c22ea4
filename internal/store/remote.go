package store

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/spi"
)

// Mode says how a transaction keeps its order with other processes. It makes no
// difference to a store in this process.
type Mode uint8

const (
	// Exclusive reads the key under a write lease, which keeps them out.
	Exclusive Mode = iota

	// Blind does not read, and swaps: Old is known only after the commit.
	Blind

	// Optimistic reads without a lease, and commits only if the key still has
	// what was read. It is for removing or renewing an entry.
	Optimistic

	unowned // see [Stack.BeginUnowned]
	filling // see [Stack.Resume]
)

// patience returns how long a commit waits for another process's lease.
func (m Mode) patience() time.Duration {
	switch m {
	case unowned: // its caller is to wait in line for the key, and not by polling
		return 0
	case filling: // a load does not wait for a slow processor
		return 40 * time.Millisecond
	}
	return Forever
}

// A remoteTxn is the part of a transaction that is about a shared store.
type remoteTxn struct {
	store *shared
	lease spi.Lease // or nil
	mode  Mode

	// before is what the key had when its load began, in the mode filling.
	before version

	alone *loneFill // if not nil, what a load has in place of a lease
}

// A version identifies a value in a shared store, whatever its deadline. The
// zero version is no value.
type version struct {
	stamp   uint32
	written int64
}

func (r *Record) version() version { return version{r.ID.stamp, r.Written} }

// BeginUnowned is Begin in the mode Blind, for a caller that does not own the key
// and leaves the order of writes to the server. It reports false if the store is not
// a shared one. A commit that would have to wait is Busy instead.
func (s *Stack) BeginUnowned(t *Txn, key Key) bool {
	remote, ok := s.state.Load().authority.(*shared)
	if ok {
		t.stack, t.key, t.leaf, t.since = s, key, remote, s.pending.now()
		t.remote, t.origin.local = remoteTxn{store: remote, mode: unowned}, unmarked
	}
	return ok
}

// Shared reports whether the transaction is on a shared store.
func (t *Txn) Shared() bool { return t.remote.store != nil }

// Shared reports whether a transaction that begins now is on a shared store.
func (s *Stack) Shared() bool {
	_, ok := s.state.Load().destination().(*shared)
	return ok
}

// KeepsBlanks reports whether a record can be [Record.Blank].
func (s *Stack) KeepsBlanks() bool {
	remote, ok := s.state.Load().destination().(*shared)
	return ok && remote.keepsBlanks
}

// Blank returns the record with which to remove a key that the source has no value for, so
// that it is [Record.Blank] until then. That is nil if the store has no such thing.
func (t *Txn) Blank(until int64) *Record {
	if !t.Shared() || !t.remote.store.keepsBlanks {
		return nil
	}
	return &Record{envelope: []byte{}, Deadline: until}
}

// Unread reports whether Old will be known only after the commit.
func (t *Txn) Unread() bool { return t.remote.mode == Blind || t.remote.mode == unowned }

func (t *remoteTxn) read(ctx context.Context, key Key, mode Mode) (old Record, err error) {
	switch t.mode = mode; mode {
	case Exclusive:
		t.lease, old, err = t.store.lease(ctx, key, spi.LeaseWrite)
	case Optimistic:
		old, err = t.store.get(ctx, key)
	}
	return old, err
}

func (t *Txn) commitRemote(ctx context.Context, r *Record, now int64) (_ Verdict, err error) {
	remote, done := &t.remote, true
	if r != nil {
		// This process's own log is read after the tokens too, as the ledger's is.
		current, err := remote.store.issue(ctx, r, &t.Old, t.origin.remote, now)
		switch current = current && !t.stack.env.Tags.Since(t.origin.local, r.Tags); {
		case err != nil, !current && t.loaded:
			return Overtaken, err
		case !current: // the write came just before the invalidation
			r = nil
		}
	}
	switch remote.mode {
	case Exclusive:
		err = remote.commitLease(ctx, r, now)
	case filling:
		done, err = remote.commitFill(ctx, t.key, r, now)
	case Blind, unowned:
		pending := t.stack.pending.find(t.key.Hash)
		t.Old, err = remote.store.swap(ctx, t.key, r, now)
		t.hidePending(pending)
	case Optimistic:
		if done = t.Old.envelope != nil; done {
			done, err = remote.store.replace(ctx, t.key, &t.Old, r, now)
		}
	}
	if !done {
		return Overtaken, err
	}
	return Committed, err
}

// commitLease ends the lease with a write. It fails with [spi.ErrLeaseLost] if there is none.
func (t *remoteTxn) commitLease(ctx context.Context, r *Record, now int64) error {
	lease := t.lease
	if t.lease = nil; lease == nil {
		return spi.ErrLeaseLost
	}
	return lease.Commit(ctx, t.store.item(r, now))
}

// commitFill stores a loaded value. If its lease has been revoked, it still does
// so provided that the key has a value, as it was: otherwise each failed PutIfAbsent, which
// takes a write lease, would undo a refresh.
func (t *remoteTxn) commitFill(ctx context.Context, key Key, r *Record, now int64) (done bool, err error) {
	if err = t.commitLease(ctx, r, now); !errors.Is(err, spi.ErrLeaseLost) {
		return true, err
	}
	if t.before == (version{}) {
		return false, nil
	}
	var has Record
	if t.lease, has, err = t.store.lease(ctx, key, spi.LeaseWrite); err != nil || has.version() != t.before {
		return false, err
	}
	return true, t.commitLease(ctx, r, now)
}

// release ends the lease by one of its methods.
func (t *remoteTxn) release(ctx context.Context, end func(context.Context) error) {
	t.lease = nil
	err := panics.Call(func() error { return end(context.WithoutCancel(ctx)) })
	if err != nil { // it runs out by itself
		t.store.env.Logger.DebugContext(ctx, "releasing a lease failed", "error", err)
	}
}

package store

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/spi"
)

// A Fill is what a load takes from the store before it asks the source, so that
// its value cannot be stored over a later Clear, or another process's later write.
// Its holder does not own the key.
type Fill struct {
	// Epoch is the epoch in which the load began. [Stack.Stamp] sets it.
	Epoch Epoch

	origin *origin // nil without tags
	begun  bool
	since  serial
	remote *remoteTxn // nil unless it began on a shared store
}

// Why a fill cannot be resumed. Neither is a failure of the store.
var (
	// ErrNoLease says that the store is shared, and gave the fill no lease.
	ErrNoLease = errors.New("the load has no lease")

	// ErrMoved says that the key has changed stores since the fill began, and one of
	// them is shared. A new load would get the lease that it needs.
	ErrMoved = errors.New("the key has moved to another store")
)

// Stamp says that the load of f begins now.
func (s *Stack) Stamp(f *Fill) {
	if f.Epoch = s.Epoch(); s.Tagged() && f.origin == nil {
		f.origin = &origin{local: s.TagMark()}
	}
}

// BeginFill reads key into *old, and on a shared store takes a fill lease, for
// which it waits as [Stack.Begin] does. End must follow, even after an error.
func (s *Stack) BeginFill(ctx context.Context, f *Fill, key Key, patience time.Duration, old *Record) error {
	f.begun, f.since, f.remote = true, s.pending.now(), nil
	if o := s.sole(s.Epoch()); o != nil {
		e, err := o.lookUp(key)
		if e != nil {
			o.load(e, old, true)
		}
		return err
	}
	return s.reading(ctx, s.reads, patience, func(st *state) (err error) {
		f.since, f.remote = s.pending.now(), nil
		pending := s.pending.find(key.Hash)
		*old, err = f.read(ctx, st.authority, key)
		if err == nil {
			st.heedAbsence(key, old)
		} else if f.remote != nil {
			f.remote.alone = st.fillAlone(key, err)
		}
		if s.pending.hides(st.authority, key.Hash, old, pending) {
			*old = Record{}
		}
		return err
	})
}

func (f *Fill) read(ctx context.Context, l leaf, key Key) (old Record, err error) {
	switch l := l.(type) {
	case *moving: // only an owner can move the key
		if old, unmoved := l.peek(ctx, key); unmoved {
			return old, nil
		}
		return f.read(ctx, l.to, key)
	case *shared:
		f.remote = &remoteTxn{store: l, mode: filling}
		f.remote.lease, old, err = l.lease(ctx, key, spi.LeaseFill)
		f.remote.before = old.version()
		return old, err
	}
	return l.get(ctx, key)
}

// Resume is [Stack.Begin] for the owner that is to store the value of f. It takes
// over the lease of f, and no other will do. If the store failed to give f one, the
// commit can still leave the value in the tiers that serve alone.
func (s *Stack) Resume(ctx context.Context, t *Txn, key Key, f *Fill) error {
	if f.remote == nil {
		if begun, err := t.beginSole(s, key); begun {
			t.Follow(f)
			t.since = f.since
			return err
		}
	}
	return s.reading(ctx, s.writes, Forever, func(st *state) error {
		if err := t.start(ctx, s, st, key); err != nil {
			return err
		}
		defer t.Follow(f)
		t.since = f.since
		var leasedFrom *shared
		if f.remote != nil {
			leasedFrom = f.remote.store
		}
		switch {
		case f.begun && leasedFrom != t.remote.store:
			return ErrMoved
		case !t.Shared():
			return t.read(ctx, st, Exclusive)
		case f.remote != nil && f.remote.alone != nil:
			t.remote, f.remote = *f.remote, nil
			return nil
		case f.remote == nil || f.remote.lease == nil:
			return ErrNoLease
		}
		t.remote, f.remote = *f.remote, nil
		if t.remote.before == (version{}) {
			return nil
		}
		// A fill lease does not keep others from renewing an entry, or from
		// discarding one that has expired.
		defer func() { t.remote.mode = filling }()
		return t.read(ctx, st, Optimistic)
	})
}

// End gives up the lease of f, if it still has one. It can be repeated.
func (f *Fill) End(ctx context.Context) {
	if f.remote != nil && f.remote.lease != nil {
		f.remote.release(ctx, f.remote.lease.Release)
	}
}

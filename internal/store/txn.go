package store

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/larder-cache/larder/internal/gate"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/spi"
)

// Mode says what a transaction is for. The modes differ on a shared store.
type Mode uint8

const (
	// Write reads the key, and keeps other processes from writing it.
	Write Mode = iota

	// Blind writes whatever the key holds. On a shared store it does not read:
	// Old is known only after the commit.
	Blind

	// Loose is Blind for a caller that does not own the key, and leaves the
	// order of writes to a shared store. Where that cannot be, Begin or Commit
	// fails with ErrNeedsOwner.
	Loose

	// Discard reads the key, to remove or renew it unless somebody writes it first.
	Discard

	// Fill reads the key before a load. Its caller does not own the key, and it
	// commits only if [Txn.Leased]. Otherwise the loaded value is stored by a
	// second transaction: see [Txn.Follow].
	Fill

	// Offer is Write for a value that nobody is waiting for. On a shared store it
	// gives way to every other process, and then fails with ErrNeedsOwner.
	Offer
)

// ErrNeedsOwner is the failure of a Loose or an Offer transaction. Nothing has changed.
var ErrNeedsOwner = errors.New("the key has to be owned")

// A Txn is the reading of one key, and at most one write of it.
type Txn struct {
	// Old is the record that the key had, expired or not.
	Old Record

	stack  *Stack
	key    Key
	mode   Mode
	leaf   leaf
	remote *shared // leaf, if it is shared
	lease  spi.Lease

	pass   gate.Pass // into leaf's txns, if pinned
	pinned bool

	filling version // what the key had when a Fill began
	unmoved bool    // that was in the store that the cache is leaving, so there is no lease

	gaveUp bool
	before ID // of Old in the store that it has just moved from

	clears uint64 // the stack's count at the reading
	loaded bool   // any Clear since then cancels the write
}

// A version identifies a value in a shared store, whatever its deadline. The
// zero version is no value.
type version struct {
	id      ID
	written int64
}

func (r *Record) version() version { return version{r.ID, r.Written} }

// Begin starts t, waiting for the leases of other processes. The caller owns
// the key, unless mode is Loose or Fill. End must follow, even after an error.
func (s *Stack) Begin(ctx context.Context, t *Txn, key Key, mode Mode) error {
	for wait := (backoff{}); ; {
		err := s.TryBegin(ctx, t, key, mode)
		if !errors.Is(err, spi.ErrLeased) {
			return err
		}
		t.End(ctx)
		if mode == Offer {
			return ErrNeedsOwner
		}
		if err := wait.sleep(ctx); err != nil {
			return err
		}
	}
}

// BeginWithin is Begin in the mode Write, but fails with [spi.ErrLeased] after
// waiting for about as long as patience.
func (s *Stack) BeginWithin(ctx context.Context, t *Txn, key Key, patience time.Duration) error {
	for start, wait := time.Now(), (backoff{}); ; {
		t.End(ctx)
		if err := wait.sleep(ctx); err != nil {
			return err
		}
		if err := s.TryBegin(ctx, t, key, Write); !errors.Is(err, spi.ErrLeased) || time.Since(start) >= patience {
			return err
		}
	}
}

// TryBegin is Begin, but fails with [spi.ErrLeased] in place of waiting.
func (s *Stack) TryBegin(ctx context.Context, t *Txn, key Key, mode Mode) error {
	*t = Txn{stack: s, key: key, mode: mode}
	enter := s.writing // since the key may have to move first
	if mode == Fill {
		enter = s.within
	}
	return enter(ctx, func(st *state) (err error) {
		t.leaf, t.clears = st.authority, s.clears.Load()
		t.remote, _ = t.leaf.(*shared)
		if mode != Fill {
			t.pass, t.pinned = t.leaf.base().txns.TryEnter()
		}

		switch {
		case mode == Loose && (st.leaving != nil || t.remote == nil):
			err = ErrNeedsOwner
		case st.leaving != nil && mode == Fill:
			if t.Old, t.unmoved = st.leaving.peek(ctx, key); !t.unmoved {
				err = t.read(ctx)
			}
		case st.leaving != nil:
			if t.before, err = s.move(ctx, st, key); err == nil {
				err = t.read(ctx)
			}
		default:
			if err = t.read(ctx); err == nil {
				st.heedAbsence(key, &t.Old)
			}
		}
		t.heedDoubts()
		return err
	})
}

func (t *Txn) read(ctx context.Context) (err error) {
	switch {
	case t.remote == nil || t.mode == Discard:
		t.Old, err = t.leaf.get(ctx, t.key)
	case t.mode == Write:
		t.lease, t.Old, err = t.remote.lease(ctx, t.key, spi.LeaseWrite)
	case t.mode == Fill || t.mode == Offer:
		t.lease, t.Old, err = t.remote.lease(ctx, t.key, spi.LeaseFill)
		if t.mode == Fill {
			t.filling = t.Old.version()
		}
	}
	return err
}

// Reread brings Old up to date after a load: a Fill lease does not keep others
// from renewing an entry, or from discarding one that has expired.
func (t *Txn) Reread(ctx context.Context) error {
	return t.stack.within(ctx, func(st *state) (err error) {
		if t.Old.Present && t.leaf == st.authority {
			t.Old, err = t.leaf.get(ctx, t.key)
			t.heedDoubts()
		}
		return err
	})
}

// refill commits a Fill whose lease has been revoked, if the one who took it left
// the value as it was. Otherwise each failed PutIfAbsent would undo a refresh.
func (t *Txn) refill(ctx context.Context, r *Record, now int64) (done bool, err error) {
	if t.filling == (version{}) {
		return false, nil
	}
	lease, has, err := t.remote.lease(ctx, t.key, spi.LeaseWrite)
	switch {
	case err != nil:
		return false, err
	case has.version() != t.filling:
		return false, lease.Release(context.WithoutCancel(ctx))
	}
	return true, lease.Commit(ctx, t.remote.item(r, now))
}

func (t *Txn) heedDoubts() {
	if t.stack.doubts.has(t.key.Hash) {
		t.Old = Record{envelope: t.Old.envelope}
	}
}

// Shared reports whether the transaction is on a shared store.
func (t *Txn) Shared() bool { return t.remote != nil }

// Leased reports whether the transaction holds a lease.
func (t *Txn) Leased() bool { return t.lease != nil }

// Stranded reports whether a change of store has left a Fill without the lease
// that a shared store would want of it, or with one on a store that is left behind.
func (t *Txn) Stranded() bool {
	if t.leaf == nil {
		return false
	}
	authority := t.stack.state.Load().authority
	_, remote := authority.(*shared)
	return (t.unmoved || t.leaf != authority) && (remote || t.remote != nil)
}

// GaveUp reports whether the commit of a Fill found the key leased for too long.
func (t *Txn) GaveUp() bool { return t.gaveUp }

// Found reports whether Old is the version that was read as id.
func (t *Txn) Found(id ID) bool { return t.Old.ID == id || t.before == id }

// Unread reports whether Old will be known only after the commit.
func (t *Txn) Unread() bool { return (t.mode == Blind || t.mode == Loose) && t.remote != nil }

// Epoch is a moment that a loaded value can be traced to. The zero Epoch is the
// opening of the stack.
type Epoch uint64

// Epoch returns the present epoch. Each Clear starts a new one.
func (s *Stack) Epoch() Epoch { return Epoch(s.clears.Load()) }

// Epoch returns the epoch in which t read its key.
func (t *Txn) Epoch() Epoch { return Epoch(t.clears) }

// Follow says that what t stores was loaded from epoch e on, and so must not
// be stored in a later one.
func (t *Txn) Follow(e Epoch) { t.clears, t.loaded = uint64(e), true }

// Prepare makes r ready for Commit, and fails if the store cannot take it. It
// runs the user's codec and weigher.
func (t *Txn) Prepare(r *Record) (err error) {
	defer panics.Catch(&err)
	r.Present = true
	return t.leaf.prepare(t.key, r)
}

// Commit stores a prepared record, or removes the key if r is nil. It reports
// false if it did not, because a Clear came first or, in the modes Fill and
// Discard, another process's write.
func (t *Txn) Commit(ctx context.Context, r *Record, now int64) (done bool, err error) {
	for wait := (backoff{}); ; {
		if t.mode == Fill && wait.ceiling == maxBackoff { // a load does not wait for a slow processor
			t.gaveUp = true
			return false, nil
		}
		err = t.stack.writing(ctx, func(st *state) (err error) {
			done, err = t.commit(ctx, st, r, now)
			return err
		})
		if t.mode == Loose && errors.Is(err, spi.ErrLeased) {
			return false, ErrNeedsOwner // to wait in line, and not by polling
		}
		if !errors.Is(err, spi.ErrLeased) {
			return done && err == nil, err
		}
		if err := wait.sleep(ctx); err != nil {
			return false, err
		}
	}
}

func (t *Txn) commit(ctx context.Context, st *state, r *Record, now int64) (done bool, err error) {
	s := t.stack
	if s.clears.Load() != t.clears && (t.loaded || t.remote == nil && t.Old.Present) {
		return false, nil
	}
	if t.mode == Fill && t.leaf != st.authority {
		return false, nil
	}
	if t.mode == Loose && t.leaf != st.authority {
		return false, ErrNeedsOwner
	}
	if st.near != nil {
		st.near.beginWrite(t.key)
		defer st.near.endWrite(t.key)
	}

	done = true
	switch lease := t.lease; {
	case t.remote == nil:
		err = t.leaf.set(ctx, t.key, r, now)
	case lease != nil:
		t.lease = nil
		err = lease.Commit(ctx, t.remote.item(r, now))
		if t.mode != Write && errors.Is(err, spi.ErrLeaseLost) {
			done, err = t.refill(ctx, r, now)
		}
	case t.mode == Fill:
		done, err = t.refill(ctx, r, now)
	case t.Unread():
		t.Old, err = t.remote.swap(ctx, t.key, r, now)
		t.heedDoubts()
	case t.Old.envelope == nil:
		return false, nil
	default:
		done, err = t.remote.replace(ctx, t.key, &t.Old, r, now)
	}
	if err == nil && done {
		s.doubts.remove(t.key.Hash)
	}
	return done, err
}

// End gives up what t holds. It can be repeated, and called on a zero Txn.
func (t *Txn) End(ctx context.Context) {
	if t.pinned {
		t.pinned = false
		defer t.pass.Leave()
	}
	if lease := t.lease; lease != nil {
		t.lease = nil
		err := panics.Call(func() error { return lease.Release(context.WithoutCancel(ctx)) })
		if err != nil { // it runs out by itself
			t.stack.env.Logger.DebugContext(ctx, "releasing a lease failed", "error", err)
		}
	}
}

const maxBackoff = 25 * time.Millisecond

// backoff spaces the attempts on a leased key.
type backoff struct {
	ceiling time.Duration
}

func (b *backoff) sleep(ctx context.Context) error {
	b.ceiling = min(max(2*b.ceiling, 200*time.Microsecond), maxBackoff)
	timer := time.NewTimer(b.ceiling/2 + rand.N(b.ceiling/2))
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

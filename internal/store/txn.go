package store

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"time"

	"github.com/larder-cache/larder/internal/gate"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/spi"
)

// A Txn is the reading of one key, and at most one write of it. Its caller owns
// the key, which is all that a store in this process needs. What a shared store
// needs beside is in remote.go.
type Txn struct {
	// Old is the record that the key had, expired or not. Its Value is set by
	// [Txn.LoadValue].
	Old Record

	// Hint can be set before the transaction begins.
	Hint Hint

	stack  *Stack
	key    Key
	leaf   leaf
	sole   *Objects  // leaf, if it began on a sole store
	remote remoteTxn // zero unless leaf is shared

	movedFrom ID // of Old in the store that it has just moved from

	epoch  Epoch  // of the reading, or of the load whose value is to be stored
	loaded bool   // any Clear since epoch cancels the write
	since  serial // the same among the pending removals, of which a commit settles the earlier
	origin origin // the same among the invalidations of tags
	boxing bool   // Old.Value has yet to be read from its entry
}

// Forever is the patience of a caller that waits for as long as its context lets it.
const Forever time.Duration = math.MaxInt64

// Begin starts t, which is a zero Txn. It waits for another process's lease for
// about as long as patience, and then fails with [spi.ErrLeased]. End must follow,
// even after an error.
func (s *Stack) Begin(ctx context.Context, t *Txn, key Key, mode Mode, patience time.Duration) error {
	begun, err := t.beginSole(s, key)
	if !begun {
		if err = s.begin(ctx, t, key, mode, patience); err != nil { // the caller may have changed the source already
			s.DropLoneCopy(key)
		}
	}
	if mode == Blind {
		t.origin.local = unmarked
	}
	return err
}

// BeginRemoval is Begin for another attempt at a pending removal, which does not wait. Its
// failure says nothing new about the key, so a copy that has been loaded since stays.
func (s *Stack) BeginRemoval(ctx context.Context, t *Txn, key Key) error {
	return s.begin(ctx, t, key, Exclusive, 0)
}

func (s *Stack) begin(ctx context.Context, t *Txn, key Key, mode Mode, patience time.Duration) error {
	return s.reading(ctx, s.writes, patience, func(st *state) error {
		if err := t.start(ctx, s, st, key); err != nil {
			return err
		}
		return t.read(ctx, st, mode)
	})
}

// reading calls f, which starts a transaction or a fill, inside g, and retries it.
func (s *Stack) reading(ctx context.Context, g *gate.Gate, patience time.Duration, f func(*state) error) error {
	return retry(ctx, patience, func() error { return s.inside(ctx, g, f) })
}

// stamp notes what has come before t.
func (t *Txn) stamp(s *Stack, key Key) {
	t.stack, t.key, t.epoch, t.since, t.origin.local = s, key, s.Epoch(), s.pending.now(), s.TagMark()
}

// start gives t the leaf that has the last word on its key.
func (t *Txn) start(ctx context.Context, s *Stack, st *state, key Key) (err error) {
	t.stamp(s, key)
	t.leaf = st.authority
	if m, ok := t.leaf.(*moving); ok {
		t.leaf = m.to
		t.movedFrom, err = m.move(ctx, key)
	}
	t.remote.store, _ = t.leaf.(*shared)
	return err
}

func (t *Txn) read(ctx context.Context, st *state, mode Mode) (err error) {
	pending := t.stack.pending.find(t.key.Hash)
	switch l := t.leaf.(type) {
	case *Objects:
		l.find(t.key, &t.Old, !l.inline)
		t.boxing = t.Old.Present && l.inline
	case *shared:
		t.Old, err = t.remote.read(ctx, t.key, mode)
	default:
		t.Old, err = l.get(ctx, t.key)
	}
	if err == nil {
		st.heedAbsence(t.key, &t.Old)
	}
	t.hidePending(pending)
	return err
}

// LoadValue sets Old.Value, unless Old is encoded. That is left until it is needed,
// since to box a value can allocate. It must come before Commit, which can
// overwrite the value.
func (t *Txn) LoadValue() {
	if t.boxing {
		t.boxing = false
		t.Old.Value = t.stack.env.Form.value(entryOf(t.Old.ID.entry))
	}
}

// OnObjects reports whether the transaction is on an object store.
func (t *Txn) OnObjects() bool {
	_, ok := t.leaf.(*Objects)
	return ok
}

// Found reports whether Old is the version that was read as r.
func (t *Txn) Found(r *Record) bool {
	return (t.Old.ID == r.ID || t.movedFrom == r.ID) && t.Old.Written == r.Written
}

// An Epoch is the time between two calls of [Stack.Clear].
type Epoch uint64

// clearing reports whether e is the time of a Clear itself.
func (e Epoch) clearing() bool { return e%2 == 1 }

// Epoch returns the present epoch.
func (s *Stack) Epoch() Epoch { return Epoch(s.clears.Load()) }

// Epoch returns the epoch in which t read its key.
func (t *Txn) Epoch() Epoch { return t.epoch }

// Follow says that what t stores is the value of f, and so must not be stored after a Clear
// or an invalidation of its tags that has come since f was stamped.
func (t *Txn) Follow(f *Fill) {
	if t.epoch, t.loaded = f.Epoch, true; f.origin != nil {
		t.origin = *f.origin
	}
}

// Prepare makes r ready for Commit, and fails if the store cannot take it. It
// runs the user's codec and weigher.
func (t *Txn) Prepare(r *Record) error {
	if r.Present = true; t.sole != nil && t.sole.spec.Unit != spi.UnitBytes {
		return t.sole.prepare(t.key, r)
	}
	return t.prepare(r)
}

// prepare is for the cases in which the provider is asked, or the value is measured.
func (t *Txn) prepare(r *Record) (err error) {
	defer panics.Catch(&err)
	return t.leaf.prepare(t.key, r)
}

// A Verdict is what has come of a commit that did not fail.
type Verdict uint8

// The verdicts. After any but Committed, the transaction has stored nothing.
const (
	Committed Verdict = iota + 1
	Overtaken         // a Clear or an invalidation of its tags came first or, where the mode allows it, another process's write
	Busy              // another process held the key, and the transaction is not one that waits
	Away              // the authority gave a load no lease, so its value has reached near tiers at most
)

// Commit stores a prepared record, or removes the key if r is nil.
func (t *Txn) Commit(ctx context.Context, r *Record, now int64) (Verdict, error) {
	switch {
	case t.Shared():
		return t.commitPatiently(ctx, r, now)
	case t.sole != nil && r != nil && t.Old.Present && t.overwriteSole(r, now):
		return Committed, nil
	}
	return t.commit(ctx, r, now)
}

// commitPatiently waits for another process's lease, as far as the mode allows.
func (t *Txn) commitPatiently(ctx context.Context, r *Record, now int64) (v Verdict, _ error) {
	patience := t.remote.mode.patience()
	err := retry(ctx, patience, func() (err error) {
		v, err = t.commit(ctx, r, now)
		return err
	})
	switch {
	case err == nil:
		return v, nil
	case patience != Forever && errors.Is(err, spi.ErrLeased):
		return Busy, nil
	}
	return 0, err
}

func (t *Txn) commit(ctx context.Context, r *Record, now int64) (_ Verdict, err error) {
	s := t.stack
	pass, err := s.writes.Enter(ctx)
	if err != nil {
		return 0, err
	}
	defer pass.Leave()
	defer panics.Catch(&err)
	return t.apply(ctx, s.state.Load(), r, now)
}

// apply is apart from commit because a function with many returns pays more for a defer.
func (t *Txn) apply(ctx context.Context, st *state, r *Record, now int64) (_ Verdict, err error) {
	s, verdict := t.stack, Committed
	refused := r != nil && (s.suspended.Load() || r.Tags != "" && s.env.Tags.Since(t.origin.local, r.Tags))
	switch cleared := s.Epoch() != t.epoch; {
	case (cleared || refused) && t.loaded:
		return Overtaken, nil
	case refused:
		r, verdict = nil, Overtaken
	case t.remote.alone != nil:
		t.remote.alone.commit(ctx, t.key, r)
		return Away, nil
	case cleared && t.Old.Present && !t.Shared(): // where the lease sees to it
		r, verdict = nil, Overtaken // the Clear may have failed, and left the old value
	case t.remote.mode == unowned && t.leaf != st.authority: // a move waits only for owners
		return Busy, nil
	}
	if st.near != nil {
		st.near.beginWrite(t.key)
		defer st.near.endWrite(t.key)
	}

	if t.Shared() {
		verdict, err = t.commitRemote(ctx, r, now)
	} else if o, ok := t.leaf.(*Objects); !ok || r == nil || !t.Old.Present || !o.overwrite(nil, &t.Old, r, now) {
		err = t.leaf.set(ctx, t.key, r, now)
	}
	if err != nil {
		return 0, err
	}
	if s.pending.any() && verdict == Committed && t.remote.mode != Optimistic { // which leaves others' loads in flight
		s.pending.settle(t.key.Hash, t.since, r)
	}
	return verdict, nil
}

// End gives up what t holds. It can be repeated, and called on a zero Txn.
func (t *Txn) End(ctx context.Context) {
	if t.remote.lease != nil {
		t.remote.release(ctx, t.remote.lease.Release)
	}
}

// Yield is End for a transaction that has changed nothing, at the source either. A load that
// was in flight can still store its value.
func (t *Txn) Yield(ctx context.Context) {
	if t.remote.lease == nil {
		return
	}
	if restorer, ok := t.remote.lease.(spi.Restorer); ok {
		t.remote.release(ctx, restorer.Restore)
	}
	t.End(ctx)
}

// retry calls try until it gives anything but [spi.ErrLeased], with growing pauses,
// for about as long as patience.
func retry(ctx context.Context, patience time.Duration, try func() error) error {
	const firstPause, longestPause = 200 * time.Microsecond, 25 * time.Millisecond

	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		err := try()
		if err == nil || patience <= 0 || !errors.Is(err, spi.ErrLeased) {
			return err
		}
		jittered := pause/2 + rand.N(pause/2)
		select {
		case <-time.After(jittered):
			patience -= jittered
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

package store

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/gate"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/spi"
)

// ErrClosed is returned by a stack that has been closed.
var ErrClosed = gate.ErrClosed

// A Stack is the storage of one cache. It is safe for concurrent use. A
// provider's panic comes back as an error.
type Stack struct {
	shell
	reads, writes *gate.Gate // Clear pauses the second, and a change of layout both
	clears        atomic.Uint64
	suspended     atomic.Bool
	countGaveUp   atomic.Pointer[time.Time] // when a count last failed to pause writes
}

// shell is the part of a stack that its leaves share.
type shell struct {
	values
	keyCodec *keyCodec // set before the first byte store is opened
	env      Env
	pending  pendingRemovals
	state    atomic.Pointer[state] // replaced only while the gates are paused
}

type state struct {
	authority leaf
	near      *tiers        // or nil
	bytes     spi.ByteStore // the authority's, if that is a local one, with no tags and no other store
	clock     *clock.Source
	linger    time.Duration
}

// destination returns the authority, or the store that is becoming it.
func (st *state) destination() leaf {
	if m, ok := st.authority.(*moving); ok {
		return m.to
	}
	return st.authority
}

func (st *state) lastTier() uint8 {
	if st.near == nil {
		return 0
	}
	return uint8(len(st.near.leaves))
}

func (sh *shell) now() int64 { return sh.state.Load().clock.Now() }

// Open returns a stack with the given layout.
func Open(ctx context.Context, env Env, layout Layout) (*Stack, error) {
	s := &Stack{reads: gate.New(), writes: gate.New()}
	s.env = env
	s.state.Store(&state{clock: layout.Clock})

	change, err := s.Plan(ctx, layout)
	if err != nil {
		return nil, err
	}
	s.state.Store(change.next)
	if err := change.fit(ctx); err != nil {
		return nil, errors.Join(&Error{fault.ErrInvalid, err}, change.Abandon())
	}
	return s, nil
}

// within calls f, which writes to no local authority.
func (s *Stack) within(ctx context.Context, f func(*state) error) error {
	return s.inside(ctx, s.reads, f)
}

// writing calls f, which may write.
func (s *Stack) writing(ctx context.Context, f func(*state) error) error {
	return s.inside(ctx, s.writes, f)
}

func (s *Stack) inside(ctx context.Context, g *gate.Gate, f func(*state) error) (err error) {
	pass, err := g.Enter(ctx)
	if err != nil {
		return err
	}
	defer pass.Leave()
	defer panics.Catch(&err)
	return f(s.state.Load())
}

// alone calls f while nobody else is inside g.
func (s *Stack) alone(ctx context.Context, g *gate.Gate, f func(*state) error) (err error) {
	resume, err := g.Pause(ctx)
	if err != nil {
		return err
	}
	defer resume()
	defer panics.Catch(&err)
	return f(s.state.Load())
}

// Read puts the record of key in *r, expired or not. With near, a live copy in
// a near tier will do, and one is made if there is none.
func (s *Stack) Read(ctx context.Context, key Key, near bool, r *Record) (err error) {
	pass, err := s.reads.Enter(ctx)
	if err != nil {
		return err
	}
	defer pass.Leave()
	defer panics.Catch(&err)

	st := s.state.Load()
	switch pending := s.pending.find(key.Hash); {
	case pending.serial != 0: // which is a miss even while the store is away
		if near {
			if *r = st.loneCopy(ctx, key); r.Present {
				return nil
			}
		}
		if *r, err = st.authority.get(ctx, key); err != nil || s.pending.hides(st.authority, key.Hash, r, pending) {
			*r = Record{Blank: err != nil || r.Blank}
		}
		r.Tier = st.lastTier()
		return nil
	case st.near == nil:
		*r, err = st.authority.get(ctx, key)
	case near:
		*r, err = st.near.read(ctx, key, st.authority)
	default:
		*r, err = st.authority.get(ctx, key)
		r.Tier = st.lastTier()
	}
	if err == nil {
		st.heedAbsence(key, r)
	}
	return err
}

// heedAbsence drops the copies of a key that a local authority lacks. A store
// evicts first and reports afterwards, and once somebody has seen the entry gone,
// nobody may be served a copy of it.
func (st *state) heedAbsence(key Key, r *Record) {
	if st.near == nil || r.Present {
		return
	}
	if _, remote := st.authority.(*shared); !remote {
		st.near.invalidate(key)
	}
}

// ReadMany is Read for several keys, in one call of the store if it can. It returns a record
// for each key even if it fails, and they are then what [Stack.LoneCopy] finds.
func (s *Stack) ReadMany(ctx context.Context, keys []Key, near bool) ([]Record, error) {
	records, err := s.readMany(ctx, keys, near)
	if err != nil {
		records = make([]Record, len(keys))
		for i := 0; near && i < len(keys); i++ {
			records[i] = s.LoneCopy(ctx, keys[i])
		}
	}
	return records, err
}

func (s *Stack) readMany(ctx context.Context, keys []Key, near bool) ([]Record, error) {
	var records []Record
	var done bool
	err := s.within(ctx, func(st *state) (err error) {
		batches, ok := st.authority.(batchLeaf)
		switch {
		case !ok || s.pending.any():
		case st.near == nil || !near:
			records, done, err = batches.getMany(ctx, keys)
			for i := range records {
				records[i].Tier = st.lastTier()
			}
		default:
			records, done, err = st.near.readMany(ctx, keys, batches)
		}
		for i := range records {
			st.heedAbsence(keys[i], &records[i])
		}
		return err
	})
	if done || err != nil {
		return records, err
	}
	records = make([]Record, len(keys))
	for i, key := range keys {
		if err := s.Read(ctx, key, near, &records[i]); err != nil {
			return nil, err
		}
	}
	return records, nil
}

// Touch moves the deadline of r, which Read gave, to a later time. It does
// nothing if r has been replaced meanwhile.
func (s *Stack) Touch(ctx context.Context, key Key, r *Record, deadline, now int64) error {
	return s.within(ctx, func(st *state) error {
		return st.authority.touch(ctx, key, *r, deadline, now)
	})
}

// Use notes that r has been read, for [Stack.Coldest].
func (s *Stack) Use(r *Record) {
	if o, ok := s.state.Load().destination().(*Objects); ok && r.ID.entry != nil && o.extrasOf(entryOf(r.ID.entry)) != nil {
		o.used(entryOf(r.ID.entry))
	}
}

// Weight returns the weight of the authority's entries, if its limit is not in
// entries. A byte store has it only if it is an [spi.WeightReporter], and
// gives -1 otherwise.
func (s *Stack) Weight() (weight int64, weighed bool) {
	weight = -1
	_ = s.within(context.Background(), func(st *state) error { // closed: it is not known
		weight, weighed = weightOf(st.destination()), st.authority.base().spec.Unit != spi.UnitEntries
		return nil
	})
	return weight, weighed
}

// Clear removes every entry. A transaction that has read an entry before it
// will store nothing afterwards.
func (s *Stack) Clear(ctx context.Context) error {
	clearAll := func(st *state) error {
		s.clears.Add(1)
		defer s.clears.Add(1) // for what is read meanwhile
		since := s.pending.now()
		err := st.authority.clear(ctx)
		advisorOf(st.destination()).Clear()
		if st.near != nil {
			st.near.reset()
		}
		if err == nil {
			s.pending.settleAll(since)
		}
		return err
	}

	// A shared store orders Clear and writes itself, and takes long over it.
	var done bool
	err := s.within(ctx, func(st *state) error {
		if _, remote := st.authority.(*shared); !remote {
			return nil
		}
		done = true
		return clearAll(st)
	})
	if done || err != nil {
		return err
	}
	return s.alone(ctx, s.writes, clearAll)
}

// Suspend makes the stack store nothing, or ends that. It is for one in this process, and a
// Clear must follow its start. Each write is then as if another Clear had overtaken it.
func (s *Stack) Suspend(on bool) { s.suspended.Store(on) }

// Suspended reports whether the stack stores nothing.
func (s *Stack) Suspended() bool { return s.suspended.Load() }

// DropCopies empties the near tiers.
func (s *Stack) DropCopies(ctx context.Context) error {
	return s.within(ctx, func(st *state) error {
		if st.near != nil {
			st.near.reset()
		}
		return nil
	})
}

// ClockOffset is that of the authority, if it is an [spi.ClockReporter].
func (s *Stack) ClockOffset() (offset time.Duration, known bool) {
	_ = s.within(context.Background(), func(st *state) error { // closed: it is not known
		if r, ok := st.authority.base().store.(spi.ClockReporter); ok {
			offset, known = r.ClockOffset()
		}
		return nil
	})
	return offset, known
}

// Unwrap returns the backend's own object behind the authority, or nil.
func (s *Stack) Unwrap() (object any) {
	_ = s.within(context.Background(), func(st *state) error { // closed: there is none
		store := st.authority.base().store
		if u, ok := store.(spi.Unwrapper); ok {
			object = u.Unwrap()
		} else if store != nil {
			object = store
		}
		return nil
	})
	return object
}

// Close waits for the calls in progress, and closes the stores. If ctx ends
// first, they are closed once those calls return. Call it once.
func (s *Stack) Close(ctx context.Context) error {
	if err := cmp.Or(s.writes.Close(ctx), s.reads.Close(ctx)); err != nil {
		go func() {
			if err := s.Close(context.WithoutCancel(ctx)); err != nil {
				s.env.Logger.Error("closing the store failed", "error", err)
			}
		}()
		return err
	}
	st := s.state.Load()
	return errors.Join(st.near.close(), st.authority.close())
}

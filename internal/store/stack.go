package store

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/gate"
	"github.com/larder-cache/larder/internal/keycodec"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/spi"
)

// ErrClosed is returned by a stack that has been closed.
var ErrClosed = gate.ErrClosed

// A Stack is the storage of one cache. It is safe for concurrent use. A
// provider's panic comes back as an error.
type Stack[K comparable, V any] struct {
	shell[K, V]
	gate   *gate.Gate
	clears atomic.Uint64
	doubts doubts[K]
}

// shell is the part of a stack that its leaves share.
type shell[K comparable, V any] struct {
	values[V]
	keyCodec *keycodec.Codec[K] // set before the first byte store is opened
	env      Env[K, V]
	state    atomic.Pointer[state[K, V]] // replaced only while the gate is paused
}

type state[K comparable, V any] struct {
	authority leaf[K, V]
	near      *tiers[K, V]   // or nil
	leaving   *leaving[K, V] // or nil
	bytes     spi.ByteStore  // the authority's, if that is a local one and there is no other store
	clock     *clock.Source
	linger    time.Duration
}

func (sh *shell[K, V]) now() int64 { return sh.state.Load().clock.Now() }

// Open returns a stack with the given layout.
func Open[K comparable, V any](ctx context.Context, env Env[K, V], layout Layout[K, V]) (*Stack[K, V], error) {
	s := &Stack[K, V]{gate: gate.New()}
	s.env = env
	s.state.Store(&state[K, V]{clock: layout.Clock})

	change, err := s.Plan(ctx, layout)
	if err != nil {
		return nil, err
	}
	s.state.Store(change.next)
	return s, nil
}

// within calls f inside the gate.
func (s *Stack[K, V]) within(ctx context.Context, f func(*state[K, V]) error) (err error) {
	pass, err := s.gate.Enter(ctx)
	if err != nil {
		return err
	}
	defer pass.Leave()
	defer panics.Catch(&err)
	return f(s.state.Load())
}

// alone calls f while nobody else is inside the gate.
func (s *Stack[K, V]) alone(ctx context.Context, f func(*state[K, V]) error) (err error) {
	resume, err := s.gate.Pause(ctx)
	if err != nil {
		return err
	}
	defer resume()
	defer panics.Catch(&err)
	return f(s.state.Load())
}

// Read puts the record of key in *r, expired or not. With near, a live copy in
// a near tier will do, and one is made if there is none.
func (s *Stack[K, V]) Read(ctx context.Context, key Key[K], near bool, r *Record[V]) (err error) {
	pass, err := s.gate.Enter(ctx)
	if err != nil {
		return err
	}
	defer pass.Leave()
	defer panics.Catch(&err)

	switch st := s.state.Load(); {
	case s.doubts.has(key.Hash):
		*r = Record[V]{}
	case st.leaving != nil:
		*r, err = st.leaving.get(ctx, key, st.authority)
	case st.near == nil:
		*r, err = st.authority.get(ctx, key)
	case near:
		*r, err = st.near.read(ctx, key, st.authority)
	default:
		*r, err = st.authority.get(ctx, key)
		r.Tier = uint8(len(st.near.leaves))
	}
	return err
}

// ReadMany is Read for several keys, in one call of the store if it can.
func (s *Stack[K, V]) ReadMany(ctx context.Context, keys []Key[K], near bool) ([]Record[V], error) {
	var records []Record[V]
	var done bool
	err := s.within(ctx, func(st *state[K, V]) (err error) {
		batches, ok := st.authority.(batchLeaf[K, V])
		switch {
		case !ok || st.leaving != nil || s.doubts.any():
		case st.near == nil || !near:
			records, done, err = batches.getMany(ctx, keys)
		default:
			records, done, err = st.near.readMany(ctx, keys, batches)
		}
		return err
	})
	if done || err != nil {
		return records, err
	}
	records = make([]Record[V], len(keys))
	for i, key := range keys {
		if err := s.Read(ctx, key, near, &records[i]); err != nil {
			return nil, err
		}
	}
	return records, nil
}

// Touch moves the deadline of r, which Read gave, to a later time. It does
// nothing if r has been replaced meanwhile.
func (s *Stack[K, V]) Touch(ctx context.Context, key Key[K], r *Record[V], deadline, now int64) error {
	return s.within(ctx, func(st *state[K, V]) error {
		return st.holder(key.Hash).touch(ctx, key, *r, deadline, now)
	})
}

// Use notes that r has been read, for [Stack.Coldest].
func (s *Stack[K, V]) Use(r *Record[V]) {
	if o, ok := s.state.Load().authority.(*Objects[K, V]); ok && r.ID.entry != nil {
		if rich := entryOf[K, V](r.ID.entry).rich(); rich != nil && rich.extras != nil {
			o.used(&rich.entry)
		}
	}
}

// Keys returns each stored key once, expired ones too.
func (s *Stack[K, V]) Keys(ctx context.Context) (keys []Key[K], _ error) {
	seen := map[K]struct{}{}
	add := func(key K) {
		if _, ok := seen[key]; !ok {
			seen[key] = struct{}{}
			keys = append(keys, Key[K]{key, s.env.Hash(key)})
		}
	}
	err := s.within(ctx, func(st *state[K, V]) error {
		if st.leaving != nil {
			st.leaving.keys(ctx, add)
		}
		return st.authority.keys(ctx, add)
	})
	return keys, err
}

// Len returns the number of live entries.
func (s *Stack[K, V]) Len(ctx context.Context, now int64) (n int, _ error) {
	var counted bool
	err := s.within(ctx, func(st *state[K, V]) (err error) {
		if counted = st.leaving == nil && !s.doubts.any(); counted {
			n, err = st.authority.count(ctx, now)
		}
		return err
	})
	if counted || err != nil {
		return n, err
	}

	keys, err := s.Keys(ctx)
	for i := 0; i < len(keys) && err == nil; i++ {
		var r Record[V]
		if err = s.Read(ctx, keys[i], false, &r); r.Live(now) {
			n++
		}
	}
	return n, err
}

// Weight returns the weight of the authority's entries, if its limit is not in
// entries. A byte store has it only if it is an [spi.Scale], and gives -1 otherwise.
func (s *Stack[K, V]) Weight() (weight int64, weighed bool) {
	weight = -1
	_ = s.within(context.Background(), func(st *state[K, V]) error { // closed: it is not known
		b := st.authority.base()
		weighed = b.spec.Unit != spi.UnitEntries
		if _, ok := st.authority.(*Objects[K, V]); ok {
			weight = max(b.weight.Load(), 0)
		} else if scale, ok := b.store.(spi.Scale); ok {
			weight = scale.Weight()
		}
		return nil
	})
	return weight, weighed
}

// Clear removes every entry. A transaction that has read an entry before it
// will store nothing afterwards.
func (s *Stack[K, V]) Clear(ctx context.Context) error {
	clearAll := func(st *state[K, V]) error {
		s.clears.Add(1)
		var errs []error
		if st.leaving != nil {
			errs = append(errs, st.leaving.clear(ctx))
		}
		errs = append(errs, st.authority.clear(ctx))
		if st.near != nil {
			st.near.reset()
		}
		return errors.Join(errs...)
	}

	// A shared store orders Clear and writes itself, and takes long over it.
	var done bool
	err := s.within(ctx, func(st *state[K, V]) error {
		if _, remote := st.authority.(*shared[K, V]); !remote || st.leaving != nil {
			return nil
		}
		done = true
		return clearAll(st)
	})
	if done || err != nil {
		return err
	}
	return s.alone(ctx, clearAll)
}

// Unwrap returns the backend's own object behind the authority, or nil.
func (s *Stack[K, V]) Unwrap() (object any) {
	_ = s.within(context.Background(), func(st *state[K, V]) error { // closed: there is none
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
func (s *Stack[K, V]) Close(ctx context.Context) error {
	if err := s.gate.Close(ctx); err != nil {
		go func() {
			if err := s.Close(context.WithoutCancel(ctx)); err != nil {
				s.env.Logger.Error("closing the store failed", "error", err)
			}
		}()
		return err
	}
	st := s.state.Load()
	errs := []error{st.near.close(), st.authority.base().close()}
	if st.leaving != nil {
		errs = append(errs, st.leaving.leaf.base().close())
	}
	return errors.Join(errs...)
}

package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/spi"
)

// A Spec describes one store of a cache.
type Spec struct {
	Shape

	// Limit is zero for no limit.
	Limit int64

	InitialCapacity int

	// Weigher can be nil, unless Unit is spi.UnitWeight.
	Weigher func(any, any) int64

	// KeepFor bounds the life of a copy in a near tier. Zero is no bound.
	KeepFor time.Duration

	// ServeAloneFor, if not zero, lets a near tier work while its shared authority or the
	// feed is away, and bounds the life of its copies. KeepFor does not bound those that are
	// loaded, since it can stand for the need to renew an entry. See alone.go.
	ServeAloneFor time.Duration

	// Sizing is nil for a store that has neither an advisor nor a share of the budget.
	Sizing *Sizing
}

// Shape is the part of a Spec that an open store cannot change.
type Shape struct {
	Backend     *Backend
	Unit        spi.Unit
	WeigherName string

	// Off is a limit of zero: the store holds nothing.
	Off bool

	ByValue, WeakKeys, WeakValues, Soft bool

	// These are the fields of [Record] for every entry of an object store, whose
	// entries have no bit to spare.
	Renewable bool
	Span      time.Duration
}

// Copies reports whether the store holds its values encoded.
func (s Shape) Copies() bool { return s.ByValue || s.Backend.Traits.Kind != spi.KindObjects }

// OwnsKeys reports whether the store's keys must not share text with the caller's, as a
// part of a large string would: that is not weighed.
func (s Shape) OwnsKeys() bool { return s.ByValue || s.Unit == spi.UnitBytes }

// A leaf is one provider store, typed. Its callers are inside the gate, and
// make one write of a key at a time.
type leaf interface {
	base() *leafBase

	get(ctx context.Context, key Key) (Record, error)

	// prepare gives r the form and the weight that set needs. It runs the
	// user's codec and weigher, and does not call the store.
	prepare(key Key, r *Record) error

	// set stores a prepared record, which then has its ID, or deletes the key if r is nil.
	set(ctx context.Context, key Key, r *Record, now int64) error

	// touch moves the deadline of old later, unless old has been replaced.
	touch(ctx context.Context, key Key, old Record, deadline, now int64) error

	// list yields the entries, expired ones too, some perhaps twice.
	list(ctx context.Context, yield func(Listed)) error

	// count returns the number of live entries, and how many expired ones it has
	// subtracted to get that. A write that removes one of those meanwhile spoils it.
	count(ctx context.Context, now int64) (live, overdue int, _ error)

	// due yields batches of keys whose time has come, under no lock.
	due(yield func([]Key) (remaining int, more bool))

	clear(ctx context.Context) error
	close() error
}

// leafBase is what every kind of leaf has.
type leafBase struct {
	*shell
	spec  Spec // but for Limit and Sizing
	limit atomic.Int64
	sizer atomic.Pointer[sizer]
	store spi.Store // nil if spec.Off

	near bool // leaving a near tier is no eviction
}

func (b *leafBase) base() *leafBase { return b }

// Env is what a stack needs from its cache.
type Env struct {
	Name   string
	Logger *slog.Logger
	Hash   func(any) uint64

	Form Form

	// Tags is nil unless the entries have tags. Two stacks can share one.
	Tags *tags.Log

	// StandIn says that the stack is open only to remove entries, for a cache that may have
	// other types, and no tags.
	StandIn bool

	// Dropped is told of each entry that the authority evicts. Unheard can be
	// asked first, and answers true if counting the eviction was all there was
	// to do. Both can be called under a provider's lock.
	Dropped func(Key, Record)
	Unheard func(deadline int64) bool
}

// unheard reports whether an eviction needs no more than has now been done.
func (b *leafBase) unheard(deadline int64) bool {
	if b.near {
		return true
	}
	st := b.state.Load()
	_, moves := st.authority.(*moving)
	return st.near == nil && !moves && b.env.Unheard(deadline)
}

// dropped takes the evictions of a leaf that is, was or will be the authority.
func (b *leafBase) dropped(key Key, r Record) {
	st := b.state.Load()
	if st.near != nil && !b.near {
		st.near.invalidate(key)
	}
	holder := st.authority
	if m, ok := holder.(*moving); ok && m.from.base() == b && !m.hasMoved(key.Hash) {
		holder = m.from
	}
	if holder != nil && holder.base() == b {
		b.env.Dropped(key, r)
	}
}

// A start says what a store in this process is to do with the entries of an earlier run.
type start uint8

const (
	resuming start = iota // keep them
	afresh                // drop them, since they have missed the writes since
	asCopies              // the same, for a near tier
)

// openLeaf opens the store that spec describes.
func (sh *shell) openLeaf(ctx context.Context, spec Spec, how start) (l leaf, err error) {
	defer panics.Catch(&err)

	b := &leafBase{shell: sh, spec: spec, near: how == asCopies}
	b.limit.Store(spec.Limit)
	if spec.Off {
		return &nothing{b}, nil
	}
	if err := RefusesTags(spec.Backend.Traits); err != nil && sh.Tagged() {
		return nil, &Error{fault.ErrInvalid, fmt.Errorf("provider %q cannot take Options.Tags: %w", spec.Backend.Name, err)}
	}

	cfg := b.config()
	cfg.StartEmpty = how != resuming && spec.Backend.Traits.Kind == spi.KindBytes
	var attach func(context.Context) error
	switch spec.Backend.Traits.Kind {
	case spi.KindObjects:
		o := newObjects(b, &cfg)
		l, attach = o, o.attach
	case spi.KindShared:
		s := &shared{encoded: encoded{leafBase: b}}
		l, attach, how = s, s.attach, resuming
	default:
		local := newLocalBytes(b, &cfg)
		if l, attach = local, local.resume; how != resuming {
			attach = func(context.Context) error { return local.attach() }
		}
	}

	store, err := spec.Backend.Provider.Open(record.WithOwner(ctx, sh), cfg)
	if err != nil {
		return nil, fmt.Errorf("provider %q: %w", spec.Backend.Name, err)
	}
	if store == nil {
		return nil, fmt.Errorf("provider %q opened no store", spec.Backend.Name)
	}
	b.store = store
	spec.Backend.Hold()
	err = panics.Call(func() error {
		if _, resizable := store.(spi.Resizer); spec.Sizing.share() != nil && !resizable {
			return &Error{fault.ErrInvalid, fmt.Errorf("maxBytes cannot be auto on %q, which cannot change its limit while it is in use", spec.Backend.Name)}
		}
		if err := attach(ctx); err != nil || how == resuming {
			return err
		}
		return l.clear(ctx)
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("provider %q: %w", spec.Backend.Name, err), l.close())
	}
	return l, nil
}

func (b *leafBase) config() spi.Config {
	return spi.Config{
		Name: b.env.Name, Limit: b.spec.Limit, Unit: b.spec.Unit,
		InitialCapacity: b.spec.InitialCapacity, Logger: b.env.Logger,
		OnEvict: func(string, []byte) {}, OnEvictEntry: func(*spi.Entry) {},
	}
}

// wrongKind is the error for a store that is not what its provider declared.
func wrongKind(store spi.Store, want string) error {
	return fmt.Errorf("its traits promise an %s, and %T is not one", want, store)
}

func (b *leafBase) close() (err error) {
	if b.store == nil {
		return nil
	}
	b.leaveBudget(func() { err = panics.Call(b.store.Close) })
	b.sizer.Store(nil) // and with it the advisor
	return errors.Join(err, panics.Call(b.spec.Backend.Release))
}

// weigh gives r the answer of the user's weigher, if there is one. A record
// that has been weighed keeps its weight.
func (b *leafBase) weigh(key any, r *Record) (err error) {
	if b.spec.Weigher != nil && !r.Weighed {
		r.Weight, err = b.askWeigher(key, r)
	}
	r.Weighed = b.spec.Weigher != nil
	return err
}

// settleWeight follows weigh, and checks the weight. size gives the bytes of r.
func (b *leafBase) settleWeight(r *Record, size func() int64) error {
	switch {
	case b.spec.Unit == spi.UnitEntries:
		r.Weight = 1
	case !r.Weighed:
		r.Weight = size()
	case r.Weight == 0 && b.spec.Backend.Traits.NoPinning:
		r.Weight = 1
	}
	if limit := b.limit.Load(); limit > 0 && r.Weight > limit && r.Weight > b.heaviest() {
		return &Error{fault.ErrTooLarge, fmt.Errorf("the entry weighs %d, and the cache's whole limit is %d", r.Weight, b.heaviest())}
	}
	return nil
}

func (b *leafBase) askWeigher(key any, r *Record) (weight int64, err error) {
	value, err := b.Value(r)
	if err != nil {
		return 0, err
	}
	defer blame(fault.ErrWeigher, &err)
	defer panics.Catch(&err)
	if weight = b.spec.Weigher(key, value); weight < 0 {
		return 0, fmt.Errorf("it gave the negative weight %d", weight)
	}
	return weight, nil
}

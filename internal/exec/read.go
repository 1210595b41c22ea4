package exec

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/lifetime"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/resilience"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/store"
)

// A Use says what a read counts as.
type Use uint8

// The uses, which combine.
const (
	Count  Use = 1 << iota // a hit or a miss
	Access                 // an access, for expiry
	Near                   // a copy in a near tier will do

	Peek = Count | Access | Near
)

// An Answer is the result of a read.
type Answer struct {
	Value             any
	Written, Deadline int64
	OK                bool

	// Aged says that the value is due for a refresh.
	Aged bool

	// Why is the failure of a load, if the value has expired and is served in its place.
	Why error
}

// Read looks key up, without owning it.
func (x *Executor) Read(ctx context.Context, key store.Key, use Use) (Answer, error) {
	s := x.Settings()
	if s.Timings && use&Count != 0 {
		defer x.Time(stats.GetTime).Stop()
	}
	return x.read(ctx, s, key, use)
}

func (x *Executor) read(ctx context.Context, s *Settings, key store.Key, use Use) (Answer, error) {
	var r store.Record
	notFound := x.notFound(s, key)
	if err := x.Stack.Read(ctx, key, use&Near != 0 && s.trustsNear(), &r); err != nil {
		if err = x.ReadError(ctx, err); err != nil {
			return Answer{}, err
		}
		r = store.Record{}
	} else if !r.Blank {
		notFound.Revoke()
	}
	return x.consider(ctx, s, key, &r, use)
}

// leavesBlanks reports whether a key whose load finds no value is left [store.Record.Blank]. The
// note of that then holds only while the key is still blank, so any process can end it.
func (x *Executor) leavesBlanks(s *Settings) bool { return s.NotFoundFor > 0 && x.Stack.KeepsBlanks() }

// notFound returns the note that key has no value, if a read is to check that. It is taken
// before the read, since a key is left blank before its note is made.
func (x *Executor) notFound(s *Settings, key store.Key) *resilience.Note {
	if !x.leavesBlanks(s) {
		return nil
	}
	return s.Memory.NotFound(key)
}

// trustsNear reports whether a copy can answer a read. It cannot if the expiry policy
// has to be asked about the entry itself.
func (s *Settings) trustsNear() bool { return s.Life.Policy.Access == nil }

// ReadAll is Read, as a Peek, of many keys. It gives got the result of each, perhaps
// concurrently, unless it fails as a whole.
func (x *Executor) ReadAll(ctx context.Context, keys []store.Key, got func(i int, _ Answer, _ error)) error {
	defer x.Time(stats.GetTime).Stop()
	s := x.Settings()
	if x.Stack.Sole() { // which gains nothing by being read in bulk
		for i, key := range keys {
			a, err := x.read(ctx, s, key, Peek)
			got(i, a, err)
		}
		return nil
	}
	var notFound []*resilience.Note
	for i := 0; i < len(keys) && x.leavesBlanks(s); i++ {
		notFound = append(notFound, x.notFound(s, keys[i]))
	}
	records, err := x.Stack.ReadMany(ctx, keys, s.trustsNear())
	if err != nil {
		if err = x.ReadError(ctx, err); err != nil {
			return err
		}
		notFound = nil
	}
	for i, note := range notFound {
		if !records[i].Blank {
			note.Revoke()
		}
	}

	width := 1
	if s.Life.HeedsReads() { // each hit is then a call of the store
		width = x.width(ctx)
	}
	pool.Each(len(keys), width, func(i int) {
		if width > 1 { // in case that the policy or the codec ends this goroutine, which is not the caller's
			got(i, Answer{}, x.Name.Fail(fault.ErrExpiry, panics.ErrGoexit))
		}
		a, err := x.consider(ctx, s, keys[i], &records[i], Peek)
		got(i, a, err)
	})
	return nil
}

// consider gives the answer that r amounts to.
func (x *Executor) consider(ctx context.Context, s *Settings, key store.Key, r *store.Record, use Use) (a Answer, err error) {
	accessed := use&Access != 0 && !r.Copy
	renews := accessed && s.Life.HeedsReads()
	var now int64
	if r.Present && (r.Deadline != clock.Never || renews || s.RefreshAfter != 0) {
		now = s.Clock.Now()
	}

	switch {
	case r.Damaged:
		x.undecodable(ctx, errors.New("the stored bytes are not in a format that this version knows"))
	case r.Live(now):
		a = x.answer(ctx, r, renews)
	case r.Present && accessed: // the read is a miss, whether or not the dead entry can be removed
		if _, err := x.reap(ctx, key, nil); err != nil && !x.Closed() && ctx.Err() == nil {
			x.Warn(ctx, "removing an expired entry failed", err)
		}
	}
	if use&Count != 0 {
		if x.Stats.Lookup(a.OK, r.Tier); s.Advised {
			x.noteLookup(key, r, a.OK, r.Tier)
		}
	}
	if !a.OK {
		return a, nil
	}

	if a.Aged = s.Aged(r.Written, now); s.Soft {
		x.Stack.Use(r)
	}
	if renews {
		if a.Deadline, err = x.renew(ctx, s, key, a.Value, r, now); !fault.Succeeded(err) {
			return Answer{}, err
		}
	}
	return a, err
}

// answer returns the value of r, unless that does not decode. Unless r is needed again,
// the value can take over its memory.
func (x *Executor) answer(ctx context.Context, r *store.Record, neededAgain bool) Answer {
	value, err := r.Value, error(nil)
	switch {
	case r.Data == nil:
	case neededAgain:
		value, err = x.Stack.Value(r)
	default:
		value, err = x.Stack.Take(r)
	}
	if err != nil {
		x.undecodable(ctx, err)
		return Answer{}
	}
	return Answer{Value: value, Written: r.Written, Deadline: r.Deadline, OK: true}
}

// renew gives a record that has been read its new term, and returns the deadline.
func (x *Executor) renew(ctx context.Context, s *Settings, key store.Key, value any, r *store.Record, now int64) (int64, error) {
	term, err := s.Life.OnRead(key.Key, value, r, now)
	switch {
	case err != nil:
		err = x.Name.Fail(fault.ErrExpiry, err)
	case !s.Life.Extends(r, term):
		err = x.Tolerate(ctx, x.redate(ctx, key, r, term, now))
	case term.Deadline-r.Deadline > int64(s.LeastRenewal):
		err = x.ReadError(ctx, x.Stack.Touch(ctx, key, r, term.Deadline, now))
	}
	return term.Deadline, err
}

// redate gives one version of an entry a term that needs a new record. A hit does not
// wait for user code, so an owner of the key has the last word. Only a read that ends
// the entry gives the cache's own steps the time to finish.
func (x *Executor) redate(ctx context.Context, key store.Key, r *store.Record, term lifetime.Term, now int64) error {
	o, ends := x.newOp(ctx, key), term.Deadline <= now
	if !o.ownWithin(nil) && (!ends || !o.ownFor(ownerPatience)) {
		o.free()
		return nil
	}
	o.perform(func() error { return o.read(store.Optimistic) }, func(o *Op) error {
		// On a shared store ExpireAt changes the bounds, and keeps the ID.
		life := &o.s.Life
		if o.txn.Found(r) && (ends || life.BoundsOf(&o.txn.Old) == life.BoundsOf(r)) {
			o.action, o.term = redate, term
		}
		return nil
	})
	_, err := o.finish()
	return err
}

// Stale returns the last value of key if it may still be served, in place of a load
// that has failed for the reason why.
func (x *Executor) Stale(ctx context.Context, key store.Key, why error) (a Answer) {
	s, r := x.Settings(), new(store.Record)
	if x.Stack.Read(ctx, key, false, r) != nil || !r.Present || r.Collected {
		_ = x.AwaitOwner(ctx, key) // who may have removed the entry, and have yet to remember it
		r = s.Memory.Stale(key, x.Stack.Epoch())
	}
	now := s.Clock.Now()
	if r == nil || x.Stack.Hides(key) && !r.Live(now) || now >= clock.After(r.Deadline, s.StaleFor) {
		return a
	}
	if a = x.answer(ctx, r, true); a.OK && !r.Live(now) {
		a.Why = why
		x.Stats.Add(stats.StaleHits, 1)
	}
	return a
}

// ReadError returns the error of a read's call of the store, or nil if the cache takes
// such a failure as a miss.
func (x *Executor) ReadError(ctx context.Context, err error) error {
	return x.Tolerate(ctx, x.StoreError(ctx, err))
}

// Tolerate is ReadError for an error that has its kind.
func (x *Executor) Tolerate(ctx context.Context, err error) error {
	if err != nil && x.Settings().Tolerates(err) {
		x.Warn(ctx, "the store failed, and the read goes on without it", err)
		return nil
	}
	return err
}

func (x *Executor) undecodable(ctx context.Context, err error) {
	x.Stats.Add(stats.DecodeFailures, 1)
	x.Warn(ctx, "a stored value does not decode, and is taken as absent", err)
}

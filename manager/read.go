package manager

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/store"
)

// A usage says what a read counts as, and what it may set off.
type usage uint8

const (
	useCount  usage = 1 << iota // a hit or a miss
	useAccess                   // an access, for expiry
	useNear                     // a copy in a near tier will do
	useLoad                     // a miss loads, and an old entry is refreshed

	asPeek = useCount | useAccess | useNear
	asGet  = asPeek | useLoad
)

func (c *engine) get(ctx context.Context, key any, use usage) (any, bool, error) {
	var a answer
	err := c.answer(ctx, key, use, &a)
	return a.value, a.ok, err
}

func (c *engine) GetEntry(ctx context.Context, key any) (Entry[any, any], bool, error) {
	var a answer
	err := c.answer(ctx, key, asGet&^useNear, &a)
	return c.entryOf(key, &a), a.ok, err
}

func (c *engine) PeekEntry(ctx context.Context, key any) (Entry[any, any], bool, error) {
	var a answer
	err := c.answer(ctx, key, asPeek&^useNear, &a)
	if err == nil {
		k := store.Key{Key: key, Hash: c.hash(key)}
		if cached := c.cachedFailure(c.setup.Load(), k); !errors.Is(cached, ErrNotFound) {
			a.why = cached
		}
	}
	return c.entryOf(key, &a), a.ok, err
}

func (c *engine) Contains(ctx context.Context, key any) (bool, error) {
	_, ok, err := c.get(ctx, key, 0)
	return ok, err
}

// An answer is the result of a read.
type answer struct {
	value             any
	ok, stale         bool
	written, deadline int64
	why               error
}

func (c *engine) entryOf(key any, a *answer) Entry[any, any] {
	e := Entry[any, any]{Key: key, Value: a.value, Stale: a.stale, Err: a.why}
	if a.ok {
		at := c.setup.Load().clock.Time
		e.Written, e.Expires = at(a.written), at(a.deadline)
	}
	return e
}

// answer is the general path of a read.
func (c *engine) answer(ctx context.Context, key any, use usage, a *answer) error {
	k, err := c.admit(ctx, key)
	if err != nil {
		return err
	}
	if err := c.lookUp(ctx, k, use, a); err != nil || a.ok || use&useLoad == 0 {
		return err
	}
	s := c.setup.Load()
	return c.load(ctx, s, k, s.missSource(), a)
}

// lookUp reads the store, without owning the key.
func (c *engine) lookUp(ctx context.Context, key store.Key, use usage, a *answer) error {
	s := c.setup.Load()
	if s.def.Timings && use&useCount != 0 {
		defer c.time(countGetTime).stop()
	}
	var r store.Record
	if err := c.stack.Read(ctx, key, use&useNear != 0 && s.trustsNear, &r); err != nil {
		if err = c.readError(ctx, s, err); err != nil {
			return err
		}
		r = store.Record{}
	}
	return c.consider(ctx, s, key, &r, use, a)
}

// consider gives the answer that r amounts to.
func (c *engine) consider(ctx context.Context, s *setup, key store.Key, r *store.Record, use usage, a *answer) (err error) {
	accessing := use&useAccess != 0 && s.heedsReads && !r.Copy
	var now int64
	if r.Present && (r.Deadline != clock.Never || accessing || s.def.RefreshAfter != 0) {
		now = s.clock.Now()
	}

	switch {
	case r.Damaged:
		c.undecodable(ctx, errors.New("the stored bytes are not in a format that this version knows"))
	case !r.Present:
	case !r.Live(now):
		if use&useAccess != 0 && !r.Copy {
			_, err = c.reap(ctx, key, nil)
		}
	default:
		c.decode(ctx, r, accessing, a)
	}
	if use&useCount != 0 {
		c.stats.lookup(a.ok, r.Tier)
	}
	if !a.ok {
		return c.reapError(ctx, err)
	}

	if s.def.SoftValues {
		c.stack.Use(r)
	}
	if accessing {
		if err = c.access(ctx, s, key, r, now, a); !succeeded(err) {
			*a = answer{}
			return err
		}
	}
	if use&useLoad != 0 && s.aged(r.Written, now) {
		c.refreshAged(ctx, s, key)
	}
	return err
}

// decode makes a live record the answer, unless its value does not decode.
func (c *engine) decode(ctx context.Context, r *store.Record, neededAgain bool, a *answer) {
	var err error
	switch {
	case r.Data == nil:
		a.value = r.Value
	case neededAgain:
		a.value, err = c.stack.Value(r)
	default:
		a.value, err = c.stack.Take(r)
	}
	if err != nil {
		*a = answer{}
		c.undecodable(ctx, err)
		return
	}
	a.ok, a.written, a.deadline = true, r.Written, r.Deadline
}

// access gives a record that has been read its new term.
func (c *engine) access(ctx context.Context, s *setup, key store.Key, r *store.Record, now int64, a *answer) error {
	t, err := s.life.onRead(key.Key, a.value, r, now)
	if err != nil {
		return c.fail(ErrExpiry, err)
	}
	a.deadline = t.deadline
	switch {
	case !s.life.extends(r, t):
		return c.tolerate(ctx, s, c.redate(ctx, key, r, t, now))
	case t.deadline-r.Deadline > s.leastRenewal:
		return c.readError(ctx, s, c.stack.Touch(ctx, key, r, t.deadline, now))
	}
	return nil
}

// redate gives one version of an entry a term that needs a new record. A hit does
// not wait for user code, so an owner of the key has the last word. Only a read
// that ends the entry gives the cache's own steps the time to finish.
func (c *engine) redate(ctx context.Context, key store.Key, r *store.Record, t term, now int64) error {
	o := c.newOp(ctx, key)
	if !o.tryAcquire() && t.deadline <= now {
		brief, cancel := context.WithTimeout(ctx, ownerPatience)
		defer cancel()
		_ = o.acquire(brief) // held tells
	}
	if !o.held {
		return nil
	}
	return o.run(ctx, store.Discard, func(o *op) error {
		// On a shared store ExpireAt changes the bounds, and keeps the ID.
		if life := &o.s.life; o.txn.Found(r.ID) && (t.deadline <= now || life.boundsOf(&o.txn.Old) == life.boundsOf(r)) {
			o.action, o.term = actRedate, &t
		}
		return nil
	})
}

// readError returns the error of a read's call of the store, or nil if the
// cache takes such a failure as a miss.
func (c *engine) readError(ctx context.Context, s *setup, err error) error {
	return c.tolerate(ctx, s, c.storeError(ctx, err))
}

// tolerate is readError for an error that has its kind.
func (c *engine) tolerate(ctx context.Context, s *setup, err error) error {
	if s.tolerates(err) {
		c.warn(ctx, "the store failed, and the read goes on without it", err)
		return nil
	}
	return err
}

// reapError logs what went wrong in removing a dead entry. The read that came
// across it is a miss all the same.
func (c *engine) reapError(ctx context.Context, err error) error {
	if err != nil && !c.Closed() && ctx.Err() == nil {
		c.warn(ctx, "removing an expired entry failed", err)
	}
	return nil
}

func (c *engine) undecodable(ctx context.Context, err error) {
	c.stats.add(countDecodeFailures, 1)
	c.warn(ctx, "a stored value does not decode, and is taken as absent", err)
}

// warn logs a failure that can come with every request, so each message at most
// once a second. The statistics have the count.
func (c *engine) warn(ctx context.Context, message string, err error) {
	if c.warnings.allow(message) {
		c.log.WarnContext(ctx, message, "error", err)
	}
}

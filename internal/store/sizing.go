package store

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/advice"
	"github.com/larder-cache/larder/internal/budget"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/spi"
)

// This file joins a leaf to its advisor and to its share of the budget.
//
// The advisor of a tier sees only the lookups that get as far as that tier. For the authority,
// package exec reports those, and the writes, since only it can tell a removal from an expiry. For
// a near tier, a copy is a miss and its fill, and a dropped copy is a removal.

// Sizing is the part of a Spec that measures the store or sets its limit.
type Sizing struct {
	// Advice gives the store an advisor. It is nil only for the notes of resilience.
	Advice *advice.Settings

	// Share, unless it is nil, sets the limit, to so many Parts of itself. Spec.Limit is
	// then [budget.Nothing].
	Share *budget.Share
	Parts int

	// Loads, which can be nil, counts the misses whose cost is known, and their time.
	Loads func() (uint64, time.Duration)
}

// share can be called on nil.
func (z *Sizing) share() *budget.Share {
	if z == nil {
		return nil
	}
	return z.Share
}

// A sizer changes the limit of a leaf, and is a [budget.Store]. A leaf keeps one only while it
// has a Sizing.
type sizer struct {
	leaf  *leafBase
	stack *Stack
	tiers *tiers // nil for an authority

	sizing  atomic.Pointer[Sizing]
	advisor atomic.Pointer[advice.Advisor]
}

// fit gives the leaves of the new layout their limits, advisors and shares.
func (c *Change) fit(ctx context.Context) error {
	err := c.next.authority.base().fit(ctx, c.stack, nil, c.layout.Authority)
	for i, spec := range c.layout.Near {
		err = errors.Join(err, c.next.near.leaves[i].base().fit(ctx, c.stack, c.next.near, spec))
	}
	return err
}

func (b *leafBase) fit(ctx context.Context, stack *Stack, near *tiers, spec Spec) (err error) {
	z, share := cmp.Or(b.sizer.Load(), &sizer{leaf: b, stack: stack, tiers: near}), spec.Sizing.share()
	if was := z.share(); share == nil || was != nil && was != share {
		b.leaveBudget(func() { err = z.Resize(ctx, spec.Limit) })
	}
	if spec.Sizing == nil {
		b.sizer.Store(nil)
		return err
	}

	if settings := spec.Sizing.Advice; settings != nil {
		a := z.advisor.Load()
		if a == nil {
			a = advice.New(spec.Unit)
		}
		a.Configure(*settings)
		a.Resize(b.limit.Load())
		z.advisor.Store(a)
	}
	z.sizing.Store(spec.Sizing)
	if b.sizer.Store(z); share != nil {
		err = errors.Join(err, share.Attach(z, spec.Sizing.Parts))
	}
	return err
}

// share returns the one that sets the limit, or nil. It can be called on nil.
func (z *sizer) share() *budget.Share {
	if z == nil {
		return nil
	}
	return z.sizing.Load().share()
}

// leaveBudget calls release, and then gives up the store's part of the budget, if it has one.
func (b *leafBase) leaveBudget(release func()) {
	z := b.sizer.Load()
	if share := z.share(); share != nil {
		share.Detach(z, release)
	} else {
		release()
	}
}

// heaviest returns the weight above which an entry is refused. A store whose share is too small
// for an entry evicts it instead, lest a write fail for what other caches are doing.
func (b *leafBase) heaviest() int64 {
	if share := b.sizer.Load().share(); share != nil {
		return share.Most()
	}
	return b.limit.Load()
}

// Resize implements [budget.Store].
func (z *sizer) Resize(ctx context.Context, limit int64) error {
	return z.stack.writing(ctx, func(*state) error {
		b := z.leaf
		if z.tiers != nil { // which are cleared outside the gate
			z.tiers.mu.RLock()
			defer z.tiers.mu.RUnlock()
		}
		was := b.limit.Swap(limit)
		if was == limit {
			return nil
		}
		if err := b.store.(spi.Resizer).Resize(ctx, limit); err != nil {
			b.limit.Store(was)
			return err
		}
		if a := z.advisor.Load(); a != nil {
			a.Resize(limit)
		}
		return nil
	})
}

// Demand implements [budget.Store].
func (z *sizer) Demand() (d budget.Demand) {
	if a := z.advisor.Load(); a != nil {
		d.Curve = a.Total()
	}
	if loads := z.sizing.Load().Loads; loads != nil {
		d.Loads, d.LoadTime = loads()
	}
	return d
}

// advisorOf returns the advisor of l, or nil.
func advisorOf(l leaf) *advice.Advisor {
	if z := l.base().sizer.Load(); z != nil {
		return z.advisor.Load()
	}
	return nil
}

// tier returns the leaf at that position, or the authority if there are fewer.
func (st *state) tier(position int) leaf {
	if st.near != nil && position < len(st.near.leaves) {
		return st.near.leaves[position]
	}
	return st.destination()
}

// Advisor returns the advisor of the tier at that position, or nil.
func (s *Stack) Advisor(tier int) *advice.Advisor { return advisorOf(s.state.Load().tier(tier)) }

// NoteHit tells the advisor of a tier that a lookup has found r there.
func (s *Stack) NoteHit(key Key, r *Record, tier uint8) {
	st := s.state.Load()
	l := st.tier(int(tier))
	if a := advisorOf(l); a != nil && a.Watches(key.Hash) {
		e := st.footprint(l, r, r.Written)
		if unit := l.base().spec.Unit; unit == spi.UnitEntries {
			e.Weight = 1
		} else if !r.Weighed && r.envelope != nil { // an envelope has only a weigher's answer
			e.Weight = int64(s.keyCodec.Size(key.Key) + len(r.envelope))
		}
		a.Hit(key.Hash, e)
	}
}

// Watches reports whether a wants to hear of a hit on e.
func (e *Entry) Watches(a *advice.Advisor) bool { return a.Watches(e.head.Hash) }

// NoteHit is [Stack.NoteHit] for an entry that [Fetch] has found.
func (o *Objects) NoteHit(a *advice.Advisor, e *Entry) {
	var r Record
	o.load(e, &r, false)
	a.Hit(e.head.Hash, o.state.Load().footprint(o, &r, r.Written))
}

// NoteMiss tells the authority's advisor that a lookup has found nothing.
func (s *Stack) NoteMiss(key Key) {
	if a := advisorOf(s.state.Load().destination()); a != nil {
		a.Miss(key.Hash)
	}
}

// NoteWrite tells the authority's advisor that the key has been given r or, if that is nil, removed.
func (s *Stack) NoteWrite(key Key, r *Record) {
	st := s.state.Load()
	switch a := advisorOf(st.destination()); {
	case a == nil || !a.Samples(key.Hash):
	case r == nil:
		a.Remove(key.Hash)
	default:
		a.Write(key.Hash, st.footprint(st.destination(), r, st.clock.Now()))
	}
}

// noteCopy follows a read that has got past the near tier l, and found what r is a copy of.
func (t *tiers) noteCopy(l leaf, key Key, r *Record) {
	if a := advisorOf(l); a != nil && a.Samples(key.Hash) {
		a.Miss(key.Hash)
		a.Write(key.Hash, t.footprint(l, r))
	}
}

// footprint describes a record of l, whose life counts from the time since.
func (st *state) footprint(l leaf, r *Record, since int64) advice.Entry {
	if l.base().near && st.near != nil {
		return st.near.footprint(l, r)
	}
	end := r.Deadline
	if r.Bounded() {
		end = r.Bounds.Earliest()
	} else if r.Renewable {
		end = Spanning(r.Written, r.Span).Earliest()
	}
	return advice.Entry{Weight: r.Weight, Life: clock.Until(end, since), Tags: r.Tags}
}

// footprint leaves out the deadline of the copy's original, whose expiry drops it.
func (t *tiers) footprint(l leaf, r *Record) advice.Entry {
	e := advice.Entry{Weight: r.Weight, Life: t.keepFor(l), Tags: r.Tags}
	if e.Life == 0 {
		e.Life = Forever
	}
	return e
}

package manager

import (
	"math/rand/v2"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
)

// lifetimes works out deadlines. A limit that is not set is expiry.Forever.
//
// An entry's deadline is the earliest of its bounds and its idle limit. The
// bounds are needed again at the next write or read, but most settings imply
// them, and then they are not stored.
type lifetimes struct {
	afterCreate, afterWrite, afterAccess time.Duration
	jitter                               time.Duration
	policy                               expiry.Policy[any, any]
	span                                 time.Duration // the [store.Record.Span] of what is written
}

// A term is the deadline of an entry, with the bounds behind it.
type term struct {
	deadline int64
	bounds   store.Bounds
}

func newLifetimes(def config.Expiry, policy *expiry.Policy[any, any]) lifetimes {
	limit := func(d time.Duration) time.Duration {
		switch d {
		case 0, config.Unbounded:
			return expiry.Forever
		case config.Off:
			return 0
		}
		return d
	}
	l := lifetimes{
		afterCreate: limit(def.AfterCreate), afterWrite: limit(def.AfterWrite), afterAccess: limit(def.AfterAccess),
		jitter: def.Jitter,
	}
	if policy != nil {
		l.policy = *policy
	}
	if l.afterAccess != expiry.Forever && l.afterWrite != expiry.Forever {
		l.span = l.afterWrite
	}
	return l
}

func (l *lifetimes) hasPolicy() bool {
	return l.policy.Create != nil || l.policy.Update != nil || l.policy.Access != nil
}

// heedsReads reports whether a read can change a deadline.
func (l *lifetimes) heedsReads() bool {
	return l.afterAccess != expiry.Forever || l.policy.Access != nil
}

// blind reports whether a write gets a deadline in the future whatever it replaces.
func (l *lifetimes) blind() bool {
	return l.afterCreate == expiry.Forever && !l.hasPolicy() && l.afterWrite > 0 && l.afterAccess > 0
}

// implied returns the bounds of an entry that stores none. Where reads renew it,
// they must not come from settings that can have changed since it was written.
func (l *lifetimes) implied(written, deadline int64, span time.Duration) store.Bounds {
	b := store.Spanning(written, span)
	if !l.heedsReads() {
		b.Write = clock.After(written, l.afterWrite)
	}
	switch {
	case l.afterAccess != expiry.Forever:
	case l.hasPolicy():
		b.Policy = deadline
	case l.afterCreate != expiry.Forever && l.afterWrite == expiry.Forever:
		b.Create = deadline
	default:
		b.Write = deadline
	}
	return b
}

func (l *lifetimes) boundsOf(r *store.Record) store.Bounds {
	switch {
	case r.Bounds != nil:
		return *r.Bounds
	case l.heedsReads() && !r.Renewable && r.Deadline != clock.Never: // it is from other settings
		return store.Fixed(r.Deadline)
	}
	return l.implied(r.Written, r.Deadline, r.Span)
}

// stamp gives t to a record whose Written is set.
func (l *lifetimes) stamp(r *store.Record, t term) {
	r.Deadline, r.Bounds, r.Renewable, r.Span = t.deadline, nil, l.heedsReads(), l.span
	if t.bounds != l.boundsOf(r) {
		r.Bounds = new(t.bounds)
	}
}

func (l *lifetimes) term(b store.Bounds, now int64) term {
	return term{min(b.Earliest(), clock.After(now, l.afterAccess)), b}
}

// until returns the term of an entry whose end the user has set. It takes the
// place of every bound that is in force.
func (l *lifetimes) until(end, now int64) term {
	b := store.Unbound
	b.Write = end
	if l.afterCreate != expiry.Forever {
		b.Create = end
	}
	if l.hasPolicy() {
		b.Policy = end
	}
	return l.term(b, now)
}

// onWrite returns the term of value. old is the live record that it replaces,
// or nil.
func (l *lifetimes) onWrite(key any, value any, old *store.Record, now int64) (_ term, err error) {
	defer panics.Catch(&err)

	was, b := store.Unbound, store.Unbound
	if old != nil {
		was = l.boundsOf(old)
	}
	b.Write = l.jittered(now, l.afterWrite)
	if l.afterCreate != expiry.Forever {
		if b.Create = was.Create; b.Create == clock.Never {
			b.Create = l.jittered(now, l.afterCreate)
		}
	}
	switch {
	case !l.hasPolicy():
	case old == nil && l.policy.Create != nil:
		b.Policy = answered(l.policy.Create(key, value), clock.Never, now)
	case old != nil && l.policy.Update != nil:
		b.Policy = answered(l.policy.Update(key, value, clock.Until(was.Policy, now)), was.Policy, now)
	default:
		b.Policy = was.Policy
	}
	return l.term(b, now), nil
}

// onRead returns the term of a live record that is being read.
func (l *lifetimes) onRead(key any, value any, r *store.Record, now int64) (_ term, err error) {
	defer panics.Catch(&err)

	b := l.boundsOf(r)
	if l.policy.Access != nil {
		b.Policy = answered(l.policy.Access(key, value, clock.Until(b.Policy, now)), b.Policy, now)
	}
	return l.term(b, now), nil
}

// extends reports whether r reaches t just by a deadline that is no earlier.
// That needs no ownership of the key, and no new record.
func (l *lifetimes) extends(r *store.Record, t term) bool {
	after := store.Record{Written: r.Written, Deadline: t.deadline, Bounds: r.Bounds, Renewable: r.Renewable, Span: r.Span}
	return t.deadline >= r.Deadline && t.bounds == l.boundsOf(&after)
}

// jittered returns a time up to d after now, and after now unless d is zero.
func (l *lifetimes) jittered(now int64, d time.Duration) int64 {
	if most := min(l.jitter, d-1); most > 0 && d != expiry.Forever {
		d -= rand.N(most + 1)
	}
	return clock.After(now, d)
}

func answered(d time.Duration, was, now int64) int64 {
	if d == expiry.Unchanged {
		return was
	}
	return clock.After(now, d)
}

// Package lifetime works out when entries expire.
//
// An entry's deadline is the earliest of its bounds and its idle limit. The bounds
// are needed again at the next write or read, but most settings imply them, and then
// they are not stored.
package lifetime

import (
	"math/rand/v2"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
)

// Rules are the expiry settings of a cache. A limit that is not set is
// [expiry.Forever].
type Rules struct {
	AfterCreate, AfterWrite, AfterAccess time.Duration
	Jitter                               time.Duration
	Policy                               expiry.Policy[any, any]
}

// A Term is the deadline of an entry, with the bounds behind it.
type Term struct {
	Deadline int64
	Bounds   store.Bounds
}

func (l *Rules) hasPolicy() bool {
	return l.Policy.Create != nil || l.Policy.Update != nil || l.Policy.Access != nil
}

// HeedsReads reports whether a read can change a deadline.
func (l *Rules) HeedsReads() bool {
	return l.AfterAccess != expiry.Forever || l.Policy.Access != nil
}

// Blind reports whether a write gets a deadline in the future whatever it replaces.
func (l *Rules) Blind() bool {
	return l.AfterCreate == expiry.Forever && !l.hasPolicy() && l.AfterWrite > 0 && l.AfterAccess > 0
}

// Span returns the [store.Record.Span] of what is written.
func (l *Rules) Span() time.Duration {
	if l.AfterAccess == expiry.Forever || l.AfterWrite == expiry.Forever {
		return 0
	}
	return l.AfterWrite
}

// implied returns the bounds of an entry that stores none. Where reads renew it,
// they must not come from settings that can have changed since it was written.
func (l *Rules) implied(written, deadline int64, span time.Duration) store.Bounds {
	b := store.Spanning(written, span)
	if !l.HeedsReads() {
		b.Write = clock.After(written, l.AfterWrite)
	}
	switch {
	case l.AfterAccess != expiry.Forever:
	case l.hasPolicy():
		b.Policy = deadline
	case l.AfterCreate != expiry.Forever && l.AfterWrite == expiry.Forever:
		b.Create = deadline
	default:
		b.Write = deadline
	}
	return b
}

// BoundsOf returns the bounds of r, stored or implied.
func (l *Rules) BoundsOf(r *store.Record) store.Bounds {
	switch {
	case r.Bounded():
		return r.Bounds
	case l.HeedsReads() && !r.Renewable && r.Deadline != clock.Never: // it was written under other settings
		return store.Fixed(r.Deadline)
	}
	return l.implied(r.Written, r.Deadline, r.Span)
}

// Stamp gives t to a record whose Written is set.
func (l *Rules) Stamp(r *store.Record, t Term) {
	r.Deadline, r.Bounds, r.Renewable, r.Span = t.Deadline, store.Bounds{}, l.HeedsReads(), l.Span()
	if t.Bounds != l.implied(r.Written, r.Deadline, r.Span) {
		r.Bounds = t.Bounds
	}
}

// StampFixed is OnWrite and Stamp where every write lives equally long, and reports false
// elsewhere.
func (l *Rules) StampFixed(r *store.Record) bool {
	if l.Jitter != 0 || !l.Blind() {
		return false
	}
	r.Deadline, r.Renewable, r.Span = clock.After(r.Written, min(l.AfterWrite, l.AfterAccess)), l.AfterAccess != expiry.Forever, l.Span()
	return true
}

func (l *Rules) term(b store.Bounds, now int64) Term {
	return Term{min(b.Earliest(), clock.After(now, l.AfterAccess)), b}
}

// Until returns the term of an entry whose end the user has set. That takes the
// place of every bound that is in force.
func (l *Rules) Until(end, now int64) Term {
	b := store.Unbound
	b.Write = end
	if l.AfterCreate != expiry.Forever {
		b.Create = end
	}
	if l.hasPolicy() {
		b.Policy = end
	}
	return l.term(b, now)
}

// OnWrite returns the term of value. old is the live record that it replaces, or
// nil. The error is the policy's panic.
func (l *Rules) OnWrite(key, value any, old *store.Record, now int64) (_ Term, err error) {
	b := store.Unbound
	b.Write = l.jittered(now, l.AfterWrite)
	if l.Blind() {
		return l.term(b, now), nil
	}

	defer panics.Catch(&err)
	if old != nil {
		was := l.BoundsOf(old)
		if l.AfterCreate != expiry.Forever {
			b.Create = was.Create
		}
		if l.hasPolicy() {
			b.Policy = was.Policy
		}
	}
	if b.Create == clock.Never {
		b.Create = l.jittered(now, l.AfterCreate)
	}
	switch {
	case old == nil && l.Policy.Create != nil:
		b.Policy = answered(l.Policy.Create(key, value), b.Policy, now)
	case old != nil && l.Policy.Update != nil:
		b.Policy = answered(l.Policy.Update(key, value, clock.Until(b.Policy, now)), b.Policy, now)
	}
	return l.term(b, now), nil
}

// OnRead returns the term of a live record that is being read. The error is the
// policy's panic.
func (l *Rules) OnRead(key, value any, r *store.Record, now int64) (_ Term, err error) {
	defer panics.Catch(&err)

	b := l.BoundsOf(r)
	if l.Policy.Access != nil {
		b.Policy = answered(l.Policy.Access(key, value, clock.Until(b.Policy, now)), b.Policy, now)
	}
	return l.term(b, now), nil
}

// Idle is the deadline that OnRead gives where afterAccess is set and the policy has
// no Access, to an entry that stores the bounds b, which can be zero.
func (l *Rules) Idle(b store.Bounds, written, now int64) int64 {
	if b == (store.Bounds{}) {
		b = store.Spanning(written, l.Span())
	}
	return l.term(b, now).Deadline
}

// Extends reports whether r reaches t just by a deadline that is no earlier.
// That needs no ownership of the key, and no new record.
func (l *Rules) Extends(r *store.Record, t Term) bool {
	after := store.Record{Written: r.Written, Deadline: t.Deadline, Bounds: r.Bounds, Renewable: r.Renewable, Span: r.Span}
	return t.Deadline >= r.Deadline && t.Bounds == l.BoundsOf(&after)
}

// jittered returns a time up to d after now, and after now unless d is zero.
func (l *Rules) jittered(now int64, d time.Duration) int64 {
	if most := min(l.Jitter, d-1); most > 0 && d != expiry.Forever {
		d -= rand.N(most + 1)
	}
	return clock.After(now, d)
}

// answered returns the bound that follows from the policy's answer d.
func answered(d time.Duration, was, now int64) int64 {
	if d == expiry.Unchanged {
		return was
	}
	return clock.After(now, d)
}

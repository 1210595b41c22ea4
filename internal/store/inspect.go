package store

import (
	"context"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/sizeof"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/spi"
)

// This file looks at the tiers of a stack for whoever runs it. It changes nothing, and shows what
// a read would hide.

// A State is what a tier has for a key. Package manager exports these, and documents each.
type State string

// The states.
const (
	StateAbsent      State = "absent"
	StateLive        State = "live"
	StateStale       State = "stale"
	StateExpired     State = "expired"
	StateInvalidated State = "invalidated"
	StatePending     State = "pending removal"
	StateNotFound    State = "no such key"
	StateUnreadable  State = "unreadable"
	StateUnknown     State = "unknown"
)

// A Finding is what one tier has for a key, without the value.
type Finding struct {
	State State

	// These are zero if there is no entry.
	Written, Deadline int64
	Size              int64 // as maxBytes counts it, or -1 if it is not known
	Tags              tags.Set
}

// Inspect returns a finding for each tier, nearest first. staleFor is that of the cache. If a tier
// fails, it goes on to the others and returns the last failure too.
func (s *Stack) Inspect(ctx context.Context, key Key, staleFor time.Duration) (found []Finding, _ error) {
	err := s.within(ctx, func(st *state) (failure error) {
		for _, l := range st.leaves() {
			f, err := s.inspect(ctx, st, l, key)
			if l == st.authority && f.State == StateExpired && s.now() < clock.After(f.Deadline, staleFor) {
				f.State = StateStale
			}
			if found = append(found, f); err != nil {
				failure = err
			}
		}
		return failure
	})
	return found, err
}

// leaves returns the tiers, nearest first.
func (st *state) leaves() (all []leaf) {
	if st.near != nil {
		all = append(all, st.near.leaves...)
	}
	return append(all, st.authority)
}

func (s *Stack) inspect(ctx context.Context, st *state, l leaf, key Key) (Finding, error) {
	near := l.base().near
	var r Record
	err := panics.Call(func() (err error) {
		l, r, err = peek(ctx, l, key)
		return err
	})
	// The copies of a key are dropped when its removal is left pending, where they could be served alone.
	pending := s.pending.find(key.Hash).covers(l, &r) && (!near || !st.near.servesAlone())
	for _, name := range r.Tags.All() {
		pending = pending || s.pending.find(tags.Hash(name)).serial != 0
	}

	var f Finding
	if r.Present {
		f = s.Describe(key, &r, l.base().spec.Unit)
	}
	switch {
	case pending && (r.Present || err != nil):
		f.State = StatePending
	case err != nil:
		f.State = StateUnknown
	case r.Blank:
		f.State = StateNotFound
	case r.Damaged:
		f.State = StateUnreadable
	case !r.Present || r.Collected:
		f = Finding{State: StateAbsent}
	case r.Invalidated || near && !st.near.warrant(key).allows(l):
		f.State = StateInvalidated
	case s.now() >= r.Deadline:
		f.State = StateExpired
	default:
		f.State = StateLive
	}
	return f, err
}

// peek returns the record of key as it is stored, and the leaf that has it. Unlike get, it leaves
// a record present when it marks that as Invalidated or Damaged.
func peek(ctx context.Context, l leaf, key Key) (_ leaf, r Record, err error) {
	switch l := l.(type) {
	case *moving:
		if !l.hasMoved(key.Hash) {
			if from, r, err := peek(ctx, l.from, key); err == nil && r.Present {
				return from, r, nil
			}
		}
		return peek(ctx, l.to, key)
	case *Objects:
		if e := entryOf(l.objects.Get(key.Hash)); e != nil && l.answersTo(e, key) {
			l.load(e, &r, true)
		}
	case *localBytes:
		r, err = l.peek(ctx, key)
		l.renew(key, &r) // which only reads the index
	case *shared:
		if r, err = l.peek(ctx, key); r.Tags != "" && l.ledger != nil {
			var valid []bool // With no End, the tokens are not renewed.
			valid, err = l.ledger.Check(ctx, []tags.Entry{{Tags: r.Tags, Tokens: r.tokens()}}, true, l.now())
			r.Invalidated = err == nil && !valid[0]
		}
	}
	return l, r, err
}

func (e *encoded) peek(ctx context.Context, key Key) (r Record, _ error) {
	envelope, err := e.bytes.Get(ctx, e.keyCodec.Encode(key.Key))
	if err == nil {
		r.parse(envelope)
		r.Damaged = r.Damaged || r.Present && !e.accepts(&r)
	}
	return r, err
}

// Describe returns the finding of a present record, but for its state. unit is that of its weight.
func (s *Stack) Describe(key Key, r *Record, unit spi.Unit) Finding {
	f := Finding{Written: r.Written, Deadline: r.Deadline, Size: -1, Tags: r.Tags}
	switch {
	case unit == spi.UnitBytes && r.Weight > 0:
		f.Size = r.Weight
	case r.envelope != nil:
		f.Size = int64(s.keyCodec.Size(key.Key) + len(r.envelope))
	case sizeof.Steady(key.Key) && sizeof.Steady(r.Value):
		keySize, valueSize := s.env.Form.sizers()
		if f.Size = entryOverhead + tags.Overhead(r.Tags) + keySize(key.Key) + int64(len(r.Data)); r.Data == nil {
			f.Size += valueSize(r.Value)
		}
	}
	return f
}

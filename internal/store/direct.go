package store

import (
	"context"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/gate"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/spi"
)

// Direct returns the shortcuts that the layout allows, until a [Change] is
// applied: the leaves that can serve hits and plain puts without the stack,
// either of which can be nil, and whether [Stack.Hit] is worth calling.
func (s *Stack) Direct() (hits, puts *Objects, byteHits bool) {
	st := s.state.Load()
	nearest := st.authority
	if st.near != nil {
		nearest = st.near.leaves[0]
	}
	o, ok := nearest.(*Objects)
	switch {
	case !ok || !o.plain() || st.leaving != nil:
		return nil, nil, st.bytes != nil
	case st.near != nil || o.spec.Unit != spi.UnitEntries:
		return o, nil, false
	}
	return o, o, false
}

// TryEnter returns a pass for [Objects.Put], unless the stack is paused.
func (s *Stack) TryEnter() (gate.Pass, bool) { return s.writes.TryEnter() }

// An Outcome is what [Stack.Hit] has found.
type Outcome uint8

// The outcomes. After Unsure, [Stack.Read] has the answer.
const (
	Unsure Outcome = iota
	Hit
	Miss
)

// Hit returns the encoded value of an encoded key, from a stack that is one byte
// store in this process. It is Read for the plain cases, without a hash or a
// record. The caller owns the bytes. The error is the provider's.
func (s *Stack) Hit(ctx context.Context, name string) (data []byte, _ Outcome, err error) {
	envelope, outcome, err := s.fetch(ctx, name)
	if outcome != Hit {
		return nil, outcome, err
	}
	deadline, ok := plainDeadline(envelope)
	if !ok || deadline != clock.Never && deadline <= s.now() {
		return nil, Unsure, nil
	}
	return envelope[headerSize:], Hit, nil
}

func (s *Stack) fetch(ctx context.Context, name string) (envelope []byte, _ Outcome, err error) {
	pass, open := s.reads.TryEnter()
	if !open {
		return nil, Unsure, nil
	}
	returned := false
	defer func() {
		if pass.Leave(); !returned {
			err = panics.From(recover())
		}
	}()

	outcome := Unsure
	if store := s.state.Load().bytes; store != nil && !s.doubts.any() {
		if envelope, err = store.Get(ctx, name); err == nil && envelope != nil {
			outcome = Hit
		} else if err == nil {
			outcome = Miss
		} else {
			err = panics.Sound(err)
		}
	}
	returned = true
	return envelope, outcome, err
}

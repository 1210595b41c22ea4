package store

import (
	"context"

	"github.com/larder-cache/larder/internal/advice"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/spi"
)

// Direct is the shortcuts that a layout allows, until a [Change] is applied. Each
// leaf is nil unless it has what is said of it.
type Direct struct {
	// Keys has entries that [Find] can look in, Hits has values that [Fetch] can
	// serve, and Puts is the only store and has no weights or tags.
	Keys, Hits, Puts *Objects

	// Bytes says that [Stack.Hit] is worth calling.
	Bytes bool

	// Advisor, unless it is nil, is that of the nearest tier. It has to hear of the lookups that
	// take a shortcut, and there is none for puts.
	Advisor *advice.Advisor
}

// Direct returns the shortcuts of the present layout.
func (s *Stack) Direct() Direct {
	st := s.state.Load()
	nearest := st.authority
	if st.near != nil {
		nearest = st.near.leaves[0]
	}
	o, ok := nearest.(*Objects)
	switch advisor := advisorOf(nearest); {
	case !ok || o.spec.WeakKeys:
		return Direct{Bytes: st.bytes != nil, Advisor: advisor}
	case !o.plain():
		return Direct{Keys: o}
	case st.near != nil || o.spec.Unit != spi.UnitEntries || s.Tagged() || advisor != nil:
		return Direct{Keys: o, Hits: o, Advisor: advisor}
	}
	return Direct{Keys: o, Hits: o, Puts: o}
}

// Insert adds e to o, which is [Direct.Puts], and reports whether it could without a
// transaction: whether its hash has no entry, and writes are not paused. The caller owns
// the key.
func (s *Stack) Insert(o *Objects, e *Entry, now, deadline int64) bool {
	pass, open := s.writes.TryEnter()
	if !open {
		return false
	}
	defer pass.Leave()
	if s.pending.any() || o.objects.Get(e.head.Hash) != nil {
		return false
	}
	e.written.Store(uint64(now))
	e.deadline.Store(deadline)
	o.insert(e, now)
	return true
}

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
	if store := s.state.Load().bytes; store != nil {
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

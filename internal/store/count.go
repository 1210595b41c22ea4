package store

import (
	"context"
	"errors"
	"time"
)

const (
	// countPatience bounds how long a count keeps writes waiting behind a slow one.
	countPatience = 50 * time.Millisecond

	// countRest is how long writes are left alone after that, so that counts in a
	// row do not add up to one long pause.
	countRest = time.Second
)

// A tally is the authority's count of its live entries.
type tally struct {
	live int

	// overdue expired entries have been subtracted. Each that is removed while
	// the count is taken makes live too low by one.
	overdue int

	// valid is false while the authority does not have the last word on every key.
	valid bool
}

func (s *Stack) tally(ctx context.Context, st *state, now int64) (t tally, err error) {
	if err := st.authority.base().listable(); err != nil || s.pending.any() {
		return t, err
	}
	if t.live, t.overdue, err = st.authority.count(ctx, now); errors.Is(err, errUncounted) {
		return t, nil
	}
	t.valid = true
	return t, err
}

// Len returns the number of live entries. If exact, it holds writes for a moment
// where a sweep could make that number too low.
func (s *Stack) Len(ctx context.Context, now int64, exact bool) (int, error) {
	var t tally
	count := func(st *state) (err error) {
		t, err = s.tally(ctx, st, now)
		return err
	}
	err := s.within(ctx, count)
	if exact && t.overdue > 0 && err == nil { // the first count has done the slow part
		if !s.countPaused(ctx, count) {
			t.valid = false // a failure that lasts will show again
		}
	}
	if t.valid || err != nil {
		return t.live, err
	}
	return s.countByListing(ctx, now)
}

// countPaused calls count with writes paused, and reports whether that worked.
func (s *Stack) countPaused(ctx context.Context, count func(*state) error) bool {
	if last := s.countGaveUp.Load(); last != nil && time.Since(*last) < countRest {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, countPatience)
	defer cancel()
	err := s.alone(ctx, s.writes, count)
	if err != nil {
		s.countGaveUp.Store(new(time.Now()))
	}
	return err == nil
}

func (s *Stack) countByListing(ctx context.Context, now int64) (n int, _ error) {
	entries, err := s.List(ctx)
	for i := 0; i < len(entries) && err == nil; i++ {
		var live bool
		if live, err = s.Live(ctx, entries[i], now); live {
			n++
		}
	}
	return n, err
}

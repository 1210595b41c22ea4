package store

import (
	"context"
	"time"
)

// countPatience bounds how long a count keeps writes waiting behind a slow one.
const countPatience = 50 * time.Millisecond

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
	if t.valid = st.leaving == nil && !s.doubts.any(); t.valid {
		t.live, t.overdue, err = st.authority.count(ctx, now)
	}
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
		brief, cancel := context.WithTimeout(ctx, countPatience)
		defer cancel()
		if s.alone(brief, s.writes, count) != nil {
			t.valid = false // a failure that lasts will show again
		}
	}
	if t.valid || err != nil {
		return t.live, err
	}
	return s.countByReading(ctx, now)
}

func (s *Stack) countByReading(ctx context.Context, now int64) (n int, _ error) {
	keys, err := s.Keys(ctx)
	for i := 0; i < len(keys) && err == nil; i++ {
		var r Record
		if err = s.Read(ctx, keys[i], false, &r); r.Live(now) {
			n++
		}
	}
	return n, err
}

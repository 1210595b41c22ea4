package store

import (
	"context"
	"errors"
	"fmt"
)

// listable fails if the store cannot list or count its keys.
func (b *leafBase) listable() error {
	if b.spec.Off || !b.spec.Backend.Traits.Unlisted {
		return nil
	}
	return &Error{errors.ErrUnsupported, fmt.Errorf("provider %q cannot list or count its keys", b.spec.Backend.Name)}
}

// A Listed is an entry without its value.
type Listed struct {
	Key Key

	// Size is the length of the entry in a shared store. It is zero for one in this process,
	// which costs little to read.
	Size int

	// deadline is known if Size is. It is zero if the entry is damaged, or waits to be removed.
	deadline int64
}

// List returns each stored entry once, expired ones too.
func (s *Stack) List(ctx context.Context) (entries []Listed, _ error) {
	seen := map[any]struct{}{}
	add := func(entry Listed) {
		if _, ok := seen[entry.Key.Key]; !ok {
			seen[entry.Key.Key] = struct{}{}
			entries = append(entries, entry)
		}
	}
	err := s.within(ctx, func(st *state) error { return st.authority.list(ctx, add) })
	return entries, err
}

// Live reports whether an entry is visible at the time now. A shared store is not asked
// again, so there the answer is about the entry as it was listed.
func (s *Stack) Live(ctx context.Context, entry Listed, now int64) (bool, error) {
	if entry.Size > 0 {
		return now < entry.deadline, nil
	}
	var r Record
	err := s.Read(ctx, entry.Key, false, &r)
	return err == nil && r.Live(now), err
}

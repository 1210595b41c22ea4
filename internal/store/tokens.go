package store

import (
	"context"
	"errors"
	"slices"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/spi"
)

// This file holds the records of a shared store to the tokens of their tags.

func (s *shared) openLedger(ctx context.Context) error {
	cfg := s.config()
	cfg.Name, cfg.Limit, cfg.Unit, cfg.InitialCapacity = cfg.Name+tags.LedgerSuffix, 0, spi.UnitEntries, 0
	store, err := s.spec.Backend.Provider.Open(ctx, cfg)
	if err != nil {
		return err
	}
	remote, ok := store.(spi.SharedStore)
	if !ok {
		return errors.Join(wrongKind(store, "spi.SharedStore"), store.Close())
	}
	if s.ledger = tags.NewLedger(remote); !s.env.StandIn {
		s.ledger.Watch(tagFeed{s})
	}
	return nil
}

// end returns until when the store keeps r.
func (s *shared) end(r *Record) int64 { return clock.After(r.Deadline, s.state.Load().linger) }

func (s *shared) entry(r *Record) tags.Entry {
	return tags.Entry{Tags: r.Tags, Tokens: r.tokens(), End: s.end(r)}
}

// vet makes r absent if one of its tags has been invalidated. Unless fresh, it can lag behind
// other processes as a near tier does.
func (s *shared) vet(ctx context.Context, r *Record, fresh bool) error {
	if r.Tags == "" {
		return nil
	}
	one := []Record{*r}
	err := s.vetAll(ctx, one, fresh)
	*r = one[0]
	return err
}

// vetAll leaves no record with tags if it fails.
func (s *shared) vetAll(ctx context.Context, records []Record, fresh bool) error {
	if s.ledger == nil {
		return nil
	}
	// What is no longer pending when that is asked has lost its token by the time that is read.
	w, entries := s.watchTags(), make([]tags.Entry, len(records))
	for i := range records {
		s.hideTagged(w, &records[i])
		entries[i] = s.entry(&records[i])
	}
	valid, err := s.ledger.Check(ctx, entries, fresh, s.now())
	for i := range records {
		if records[i].Tags != "" && (err != nil || !valid[i]) {
			records[i].invalidate()
		}
	}
	return err
}

// issue puts the tokens in the envelope of r, which is prepared, unless an earlier attempt has.
// It reports false if r is out of date: a tag that it shares with old has been invalidated
// since that was read, or any since the position of its load. Either can be nil.
func (s *shared) issue(ctx context.Context, r, old *Record, from *tags.Position, now int64) (bool, error) {
	if r.Tags == "" || slices.Max(r.tokens()) != 0 {
		return true, nil
	}
	e := s.entry(r)
	if err := s.ledger.Issue(ctx, &e, now); err != nil {
		return false, err
	}
	if old != nil && old.Tags != "" && e.Contradicts(new(s.entry(old))) {
		return false, nil
	}
	if from != nil {
		if invalidated, err := s.ledger.Since(ctx, *from, r.Tags); invalidated {
			return false, err
		}
	}
	copy(r.tokens(), e.Tokens)
	return true, nil
}

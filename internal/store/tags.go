package store

import (
	"cmp"
	"context"
	"errors"
	"math"
	"strings"
	"time"

	"github.com/larder-cache/larder/internal/recent"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/spi"
)

// This file invalidates the tags of a whole stack. Package tags has the design.

const (
	// tagBatch is how many entries are removed in the first pause of writes.
	tagBatch = 1024

	// positionPatience is how long a load waits for another process that is starting the log.
	positionPatience = time.Second
)

// A pendingTag stands for a key among the pending removals.
type pendingTag string

func tagKey(name string) Key { return Key{pendingTag(strings.Clone(name)), tags.Hash(name)} }

// An indexed leaf is one in this process.
type indexed interface {
	// tagged returns up to that many keys whose entries have any of the tags.
	tagged(names []string, most int) []Key
}

// Tagged reports whether the entries of the stack have tags.
func (sh *shell) Tagged() bool { return sh.env.Tags != nil }

// RefusesTags returns why a store with those traits cannot have tags, or nil.
func RefusesTags(traits spi.Traits) error {
	switch {
	case traits.Kind == spi.KindShared:
	case traits.SilentEvictions:
		return errors.New("it drops entries without telling, so the index of their tags would grow without bound")
	case traits.Unlisted && traits.Persistent:
		return errors.New("it cannot list the entries of an earlier run, so their tags are not known")
	}
	return nil
}

// InvalidateTags removes the entries that have any of the tags, and keeps the transactions and
// fills in progress from storing a value that has one. If it fails, [Stack.RemoveTagsLater]
// must follow.
func (s *Stack) InvalidateTags(ctx context.Context, names []string) error {
	since := s.pending.now()
	err := retry(ctx, Forever, func() error {
		return s.within(ctx, func(st *state) (err error) {
			defer st.near.dropTags(names)
			if m, ok := st.authority.(*moving); ok && !m.stays { // first, or an entry could move past both
				err = s.invalidateIn(ctx, m.from, names)
			}
			return cmp.Or(s.invalidateIn(ctx, st.destination(), names), err)
		})
	})
	for i := 0; i < len(names) && err == nil && s.Hiding(); i++ {
		s.pending.settle(tags.Hash(names[i]), since, nil)
	}
	return err
}

// invalidateIn logs the tags after their entries have gone, so that whoever has seen one of
// those began before that.
func (s *Stack) invalidateIn(ctx context.Context, l leaf, names []string) error {
	if remote, ok := l.(*shared); ok {
		s.env.Tags.Note(names) // and before, for a write that is about to be given new tokens
		defer s.env.Tags.Note(names)
		return remote.ledger.Invalidate(ctx, names)
	}

	advisorOf(l).InvalidateTags(names)

	// With writes paused no key needs an owner, as in a Clear. The batches grow, so that those
	// who write such entries between them cannot keep this from ending.
	for most, more := tagBatch, true; more; most += most / 8 {
		err := s.alone(ctx, s.writes, func(*state) error {
			defer s.env.Tags.Note(names)
			keys := l.(indexed).tagged(names, most)
			more = len(keys) == most
			for _, key := range keys {
				if err := l.set(ctx, key, nil, s.now()); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// RemoveTagsLater is [Stack.RemoveLater] for the entries that have any of the tags. It hides
// those that are written meanwhile too.
func (s *Stack) RemoveTagsLater(names []string, mayClear bool) (kept bool) {
	kept = true
	for _, name := range names {
		kept = s.pending.add(removal{key: tagKey(name), size: len(name), why: Announced}, mayClear) && kept
	}
	s.env.Tags.Note(names)
	s.state.Load().near.dropTags(names)
	return kept
}

// A tagWatch is what a reading saw of the pending removals before it began.
type tagWatch struct {
	pending bool
	since   recent.Mark
}

func (sh *shell) watchTags() tagWatch {
	if !sh.Tagged() {
		return tagWatch{}
	}
	since := sh.env.Tags.Now()
	return tagWatch{sh.pending.any(), since}
}

// hideTagged makes r absent if one of its tags is waiting to be invalidated, or was when its
// reading began.
func (sh *shell) hideTagged(w tagWatch, r *Record) {
	if !w.pending {
		return
	}
	hidden := false
	for _, name := range r.Tags.All() {
		hidden = hidden || sh.pending.find(tags.Hash(name)).serial != 0
	}
	if hidden || sh.env.Tags.Since(w.since, r.Tags) {
		r.invalidate()
	}
}

func (r *Record) invalidate() { *r = Record{Invalidated: true, envelope: r.envelope} }

// An origin is where the logs of invalidations stood when a load began.
type origin struct {
	local  recent.Mark
	remote *tags.Position // nil unless the source has been asked
}

// unmarked is the mark of a transaction whose value depends on nothing that came before.
const unmarked recent.Mark = math.MaxUint64

// TagMark returns the place after every invalidation in this process so far.
func (s *Stack) TagMark() recent.Mark { return s.env.Tags.Now() }

// TagMark returns the place from which invalidations keep t from storing a value.
func (t *Txn) TagMark() recent.Mark { return t.origin.local }

// FollowTags moves [Txn.TagMark].
func (t *Txn) FollowTags(m recent.Mark) { t.origin.local = m }

// TagsMoved reports whether this process has invalidated any tag since f began.
func (s *Stack) TagsMoved(f *Fill) bool { return f.origin != nil && f.origin.local != s.TagMark() }

// Position returns where other processes' invalidations stand, for [Fill.Asks]. If that cannot be
// told, the values are not stored.
func (s *Stack) Position(ctx context.Context) (p tags.Position, err error) {
	err = retry(ctx, positionPatience, func() error {
		return s.within(ctx, func(st *state) (err error) {
			if remote, ok := st.destination().(*shared); ok {
				p, err = remote.ledger.Now(ctx)
			}
			return err
		})
	})
	return p, err
}

// Asks says that the source is about to be asked for the value of f, in a tagged stack.
func (f *Fill) Asks(p *tags.Position) { f.origin.remote = p }

// Inherit says that the value of f, which has yet to be stamped, has come with that of other.
func (f *Fill) Inherit(other *Fill) { f.origin = other.origin }

// dropTags drops the copies that have any of the tags, and the right of reads in progress to
// make one. It can be called on nil.
func (t *tiers) dropTags(names []string) {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := 0; i < len(t.leaves) && !t.closed; i++ {
		advisorOf(t.leaves[i]).InvalidateTags(names)
		for _, key := range t.leaves[i].(indexed).tagged(names, math.MaxInt) {
			t.must(func(ctx context.Context) error { return t.leaves[i].set(ctx, key, nil, t.now()) })
		}
	}
	t.droppedTags.Note(names)
}

func (*nothing) tagged([]string, int) []Key { return nil }

func (o *Objects) tagged(names []string, most int) (keys []Key) {
	for _, e := range o.index.Find(names, most) {
		keys = append(keys, o.KeyOf(e))
	}
	return keys
}

// untag follows the leaving of e, which can be nil.
func (o *Objects) untag(e *Entry) {
	if o.index != nil && e != nil {
		if x := o.extrasOf(e); x != nil {
			o.index.Remove(x.tags)
		}
	}
}

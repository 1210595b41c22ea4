package store

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/spi"
)

// A near tier with [Spec.ServeAloneFor] goes on while its shared authority, or the feed, is away.
//
//   - No copy in it ever lives longer than that. So it can keep its copies when the feed breaks,
//     and a hit has no more to check than a deadline.
//   - While the feed is broken it is read and filled, and the other tiers are not.
//   - It takes the value of a load that the authority has failed to give a lease.
//
// This process's writes drop its copies whether or not they succeed, and spoil the warrants of
// loads as they do those of reads. When the feed is live again, every tier is emptied.

// unreportedFor bounds the life of a loaded copy that is taken although the feed is live, as it
// can be just before the rest of the store recovers. No return of the feed will drop that copy,
// and the authority cannot report a change to a value that it never had.
const unreportedFor = time.Second

// servesAlone reports whether any of the tiers does. It can be called on nil.
func (t *tiers) servesAlone() bool { return t != nil && t.alone }

// allows reports whether the holder of w may use the tier l.
func (w warrant) allows(l leaf) bool {
	return w.valid && (!w.alone || l.base().spec.ServeAloneFor > 0)
}

// A loneFill is the right of a load without a lease to leave its value in the tiers.
type loneFill struct {
	near    *tiers
	warrant warrant
}

// fillAlone returns what a load has in place of the lease that has failed with err, or nil.
func (st *state) fillAlone(key Key, err error) *loneFill {
	if !st.near.servesAlone() || errors.Is(err, spi.ErrLeased) {
		return nil
	}
	return &loneFill{st.near, st.near.warrant(key)}
}

// commit copies r to the tiers that serve alone. It is nil or blank if the source has no such key.
func (f *loneFill) commit(ctx context.Context, key Key, r *Record) {
	t := f.near
	if r == nil || !r.Present {
		// To drop a copy spoils the warrants of other keys too, so it is not done for nothing.
		if t.readCopy(ctx, key, f.warrant).Present {
			t.invalidate(key)
		}
		return
	}
	for _, l := range t.leaves {
		keep := l.base().spec.ServeAloneFor
		if t.feed != nil && !f.warrant.alone {
			keep = min(keep, unreportedFor)
		}
		if keep > 0 && f.warrant.valid {
			t.copyTo(ctx, l, key, r, keep, func(g *guard) bool { return t.holdsLocked(f.warrant, g, r) })
		}
	}
}

// loneCopy returns the live copy of key, if the tiers serve alone. A key whose removal is
// pending has only a copy that was loaded since, and there is none once every key's is.
func (st *state) loneCopy(ctx context.Context, key Key) Record {
	if !st.near.servesAlone() {
		return Record{}
	}
	if st.near.pending.find(key.Hash).ofEveryKey() {
		return Record{}
	}
	return st.near.readCopy(ctx, key, st.near.warrant(key))
}

// LoneCopy is what [Stack.Read] can still find when the authority has failed.
func (s *Stack) LoneCopy(ctx context.Context, key Key) (r Record) {
	_ = s.within(ctx, func(st *state) error { // closed: there is none
		r = st.loneCopy(ctx, key)
		return nil
	})
	return r
}

// DropLoneCopy ends the copies of a key that was to change, and has not got as far as a commit.
// It must follow [Stack.RemoveLater].
func (s *Stack) DropLoneCopy(key Key) {
	if near := s.state.Load().near; near.servesAlone() {
		near.invalidate(key)
	}
}

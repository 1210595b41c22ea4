package disk

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/spi"
)

// This file keeps a store within its limit, and its files within 1.25 times a limit in bytes.

// These are percentages of the limit.
const (
	// liveShare is the most that live entries take in the files. It binds before the limit does if
	// they are so small that their marks and heads add more than a tenth.
	liveShare = 110

	// overlapShare is the most that they take with both values of a key that is being overwritten.
	// It leaves enough garbage in full files for compaction to be worth its copying.
	overlapShare = 117

	// fileShare is the most that the segments take, but for the copy of one that is being compacted.
	// That is under 2% more, and the rest is for the manifest and the file system's rounding.
	fileShare = 121
)

const (
	// The files are split into about this many segments, of a size within these bounds. A small
	// segment is soon copied, so there are more of them unless that would be over maxSegments.
	usualSegments = 64
	minCapacity   = 256 << 10
	maxCapacity   = 16 << 20
	maxSegments   = 2048
)

// bound returns a share of a limit in bytes, for a store with these entries. Those that a weigher
// has weighed are not bound by it, and add twice their size.
//
// A limit under 64 MiB counts as that much, which leaves room to spare for the heads of small entries.
func (s *store) bound(share int64, live tally) int64 {
	if s.unit != spi.UnitBytes || s.limit == 0 || s.limit > math.MaxInt64/2 {
		return math.MaxInt64
	}
	return max(s.limit, 256*s.minCapacity)/100*share + 2*(live.bytes-live.measured)
}

// tidy returns the size of the files above which they are compacted, whatever the limit. Measured
// entries may leave more garbage, which saves copying, since the limit bounds their files anyway.
func (s *store) tidy(live tally) int64 { return 2*live.bytes + 2*live.measured + 4*s.minCapacity }

func (s *store) segmentCapacity() uint32 {
	files := min(s.tidy(s.live), s.bound(fileShare, s.live))
	capacity := max(s.minCapacity, min(files/usualSegments, maxCapacity), files/maxSegments)
	return uint32(min(capacity, maxSegmentSize))
}

// makeRoom evicts and compacts until an entry of that cost can replace the one that find returns,
// and returns that one. It calls find again after each step, which may have moved the entry.
func (s *store) makeRoom(ctx context.Context, next cost, find func() entry) (entry, error) {
	for mayTidy := next.size > 0; ; {
		old := find()
		if err := s.removeLeftovers(); err != nil {
			return entry{}, err
		}
		both := s.live.plus(next.tally())
		after, files := both.minus(old.tally()), s.fileBytes+int64(next.size)

		var err error
		switch {
		case s.overLimit(old, next), after.bytes > s.bound(liveShare, after):
			s.evictOne(old)
		case both.bytes > s.bound(overlapShare, both): // The two values are too large to share the files.
			s.evict(old)
		case files > s.bound(fileShare, both):
			err = s.compact(s.mostGarbage())
		case files > s.tidy(both) && mayTidy: // Nothing is promised, so later writes can do the rest.
			err, mayTidy = s.compact(s.mostGarbage()), false
		default:
			return old, nil
		}
		if err == nil {
			err = ctx.Err()
		}
		if err != nil {
			return entry{}, err
		}
	}
}

// overLimit is written so that weights near the largest int64 do not overflow.
func (s *store) overLimit(old entry, next cost) bool {
	return s.limit > 0 && s.live.weight-old.weight > s.limit-next.weight
}

func (s *store) Resize(ctx context.Context, limit int64) error {
	if limit < 0 {
		return fmt.Errorf("disk: the limit is negative (%d)", limit)
	}
	return s.write(ctx, func() error {
		was := s.limit
		s.limit = limit
		err := s.fit(ctx)
		if err != nil {
			s.limit = was
		}
		return err
	})
}

// fit brings a store within a limit that may be lower than the one that it was filled under.
func (s *store) fit(ctx context.Context) error {
	if _, err := s.makeRoom(ctx, cost{}, func() entry { return entry{} }); err != nil {
		return err
	}

	// There will be no room to copy a segment that was sized for a higher limit, so split it now.
	// One that is a single entry has no garbage until it is spent, and is never copied.
	largest := s.bound(fileShare, s.live) / usualSegments
	for _, seg := range slices.Clone(s.queue) {
		seg.capacity = uint32(min(int64(seg.capacity), largest))
		if int64(seg.size.Load()) <= largest || !s.has(seg) {
			continue
		}
		if first, err := s.atKey.head(seg, record.HeaderSize); err == nil && record.HeaderSize+first.size == seg.size.Load() {
			continue
		}
		if err := s.compact(seg); err != nil {
			return err
		}
	}
	return s.removeLeftovers()
}

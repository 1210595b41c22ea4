package redis

import (
	"hash/maphash"
	"sync/atomic"
)

// largeValue is the size from which a transfer holds up those behind it for
// longer than a round trip takes.
const largeValue = 32 << 10

var hashSeed = maphash.MakeSeed()

func hashKey(key string) uint64 { return maphash.String(hashSeed, key) }

// sizes remembers how large the values of recent keys were. A server tells the
// size of a value only by sending it, unless STRLEN is permitted and given a
// round trip. A wrong guess costs time and nothing else.
//
// There are two tables so that many small values do not push out a few large ones.
type sizes struct{ small, large sizeTable }

// A sizeTable has in each place the top half of a key's hash, and a size.
type sizeTable [8192]atomic.Uint64

func (t *sizeTable) place(hash uint64) *atomic.Uint64 { return &t[hash%uint64(len(t))] }

func (t *sizeTable) get(hash uint64) (size int, ok bool) {
	entry := t.place(hash).Load()
	return int(uint32(entry)), entry>>32 == hash>>32
}

func (s *sizes) get(hash uint64) (size int, ok bool) {
	if size, ok = s.large.get(hash); ok {
		return size, true
	}
	return s.small.get(hash)
}

func (s *sizes) set(hash uint64, size int) {
	table := &s.large
	if size < largeValue {
		table = &s.small
		if _, wasLarge := s.large.get(hash); wasLarge {
			s.large.place(hash).Store(0)
		}
	}
	if place, entry := table.place(hash), hash>>32<<32|uint64(size); place.Load() != entry {
		place.Store(entry)
	}
}

// A usualSize is what a store expects of a key whose size is not remembered.
// Updates that race can be lost.
type usualSize struct {
	mean   atomic.Int64 // of recent values; zero until there has been one
	streak atomic.Int32 // how many such keys in a row were read and found large, up to 2
}

// noteSize learns from a value that was read or written.
func (s *store) noteSize(hash uint64, size int) {
	s.client.sizes.set(hash, size)
	if size >= largeValue {
		s.client.wantQuickLane()
	}
	switch mean := s.usual.mean.Load(); {
	case size == 0: // A miss says nothing about values.
	case mean == 0:
		s.usual.mean.Store(int64(size))
	case (int64(size)-mean)/16 != 0:
		s.usual.mean.Store(mean + (int64(size)-mean)/16)
	}
}

// noteRead is noteSize for the outcome of a read.
func (s *store) noteRead(hash uint64, size int) {
	if _, known := s.client.sizes.get(hash); !known {
		if streak := s.usual.streak.Load(); size >= largeValue {
			s.usual.streak.Store(min(streak+1, 2))
		} else if streak > 0 {
			s.usual.streak.Store(0)
		}
	}
	s.noteSize(hash, size)
}

// expectsLarge guesses whether a read of one key will be a large transfer.
func (s *store) expectsLarge(hash uint64) bool {
	if size, known := s.client.sizes.get(hash); known {
		return size >= largeValue
	}
	return s.usual.streak.Load() == 2
}

// expectedSize guesses the size of a key's value.
func (s *store) expectedSize(hash uint64) int {
	if size, known := s.client.sizes.get(hash); known && size > 0 {
		return size
	}
	return int(s.usual.mean.Load())
}

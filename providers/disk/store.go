package disk

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"log/slog"
	"sync"

	"github.com/larder-cache/larder/spi"
)

var errClosed = errors.New("the store is closed")

type store struct {
	settings
	home       *home
	generation uint64 // tells its segments from those of the home's other stores
	unit       spi.Unit
	startEmpty bool
	log        *slog.Logger
	seed       maphash.Seed

	// writing is held for every change. It guards the fields below, and lets its holder
	// read those under mu.
	writing   turn
	closed    bool
	changed   bool // by a Set or a Delete; written under home.mu too
	limit     int64
	onEvict   func(key string, value []byte)
	queue     []*segment // in the order that eviction takes them
	hand      uint32     // the offset in queue[0] that eviction has reached, or zero
	active    *segment   // takes new entries; nil until one is needed
	lastID    uint64
	fileBytes int64    // of all segments
	leftovers []string // files that have left the store, and are still on the disk
	buffer    []byte   // for what is being appended
	atHand    window
	atKey     window

	mu       sync.RWMutex // is never held across a call to the disk
	index    index
	segments map[uint32]*segment // by number
	live     tally
}

var (
	_ spi.ByteStore      = (*store)(nil)
	_ spi.HeaderRanger   = (*store)(nil)
	_ spi.Resizer        = (*store)(nil)
	_ spi.SizeLimiter    = (*store)(nil)
	_ spi.WeightReporter = (*store)(nil)
)

func newStore(set settings, h *home, cfg spi.Config) *store {
	return &store{
		settings: set, home: h, generation: 1, unit: cfg.Unit, startEmpty: cfg.StartEmpty,
		log:     cmp.Or(cfg.Logger, slog.Default()).With("directory", h.dir),
		seed:    maphash.MakeSeed(),
		writing: newTurn(), limit: cfg.Limit, onEvict: cfg.OnEvict, segments: map[uint32]*segment{},
	}
}

func (s *store) hash(key string) hash      { return hash(maphash.String(s.seed, key)) & s.hashMask }
func (s *store) hashBytes(key []byte) hash { return hash(maphash.Bytes(s.seed, key)) & s.hashMask }

func (s *store) Len(context.Context) (int, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.index.len, nil
}

func (s *store) Weight() int64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.live.weight
}

func (*store) MaxEntryBytes() int64 { return maxEntryBytes }

func (s *store) Clear(ctx context.Context) error { return s.write(ctx, s.removeAll) }

func (s *store) Close() error {
	return s.write(context.Background(), func() error {
		s.closed = true
		return s.home.close(s)
	})
}

// write calls change with the turn to write.
func (s *store) write(ctx context.Context, change func() error) error {
	if err := s.writing.take(ctx); err != nil {
		return failure(err)
	}
	defer s.writing.release()
	if s.closed {
		return failure(errClosed)
	}
	return failure(change())
}

// A tally adds up entries.
type tally struct {
	weight   int64
	bytes    int64 // in their segments
	measured int64 // the same, of the measured ones
}

func (c cost) tally() tally {
	t := tally{weight: c.weight, bytes: int64(c.size)}
	if c.measured {
		t.measured = t.bytes
	}
	return t
}

func (t tally) plus(u tally) tally {
	return tally{t.weight + u.weight, t.bytes + u.bytes, t.measured + u.measured}
}

func (t tally) minus(u tally) tally {
	return tally{t.weight - u.weight, t.bytes - u.bytes, t.measured - u.measured}
}

// An entry is what the writer knows of one. The zero value stands for none.
type entry struct {
	hash   hash
	seg    *segment
	offset uint32
	cost
}

func (e entry) exists() bool       { return e.seg != nil }
func (e entry) location() location { return location{e.seg, e.offset, e.size} }

// swap puts next in the place of old, in the index and the tallies. Either can be none. Readers
// see one or the other, and next inherits the credit of old.
func (s *store) swap(old, next entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.live = s.live.minus(old.tally()).plus(next.tally())

	var sl *slot
	var c credit
	if old.exists() {
		old.seg.live = old.seg.live.minus(old.tally())
		old.seg.offsets -= scramble(old.offset)
		if sl = s.index.find(old.hash, old.location()); old.weight > 0 {
			c = sl.credit()
		}
	}
	if !next.exists() {
		s.index.remove(old.hash, sl)
		return
	}
	next.seg.live = next.seg.live.plus(next.tally())
	next.seg.offsets += scramble(next.offset)
	if next.weight == 0 {
		c = pinned
	}
	if sl == nil {
		s.index.add(next.hash, next.location(), c)
	} else {
		sl.set(next.location(), c)
	}
}

func (s *store) locate(sl *slot) location {
	return location{s.segments[sl.segment()], sl.offset, sl.size}
}

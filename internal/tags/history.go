package tags

import (
	"context"
	"encoding/binary"
	"hash/fnv"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/larder-cache/larder/spi"
)

// The log of a ledger is a series of pages. Each has a random number for the series, its own
// number, and then the FNV-1a hash of each tag that was invalidated. Only the last one grows.
// A full page is copied to a ring, and then the next takes its place.
const (
	headKey    = "log"
	pagePrefix = "log:"
	pageHeader = 16
	hashSize   = 8

	pageFull  = 64  // hashes, from which a page takes no more
	maxAppend = 256 // hashes that are added in one step
	ringPages = 64

	// logTTL ends the log of a cache that is no longer used. The loads that are in flight
	// when a series ends are not stored.
	logTTL = 24 * time.Hour
)

type page []byte

func soundPage(value []byte) bool { return len(value) >= pageHeader && len(value)%hashSize == 0 }

func newPage(series, number uint64) page {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, series), number)
}

func (p page) item() spi.Item { return spi.Item{Value: p, Weight: 1, TTL: logTTL} }

// end returns the position after p, which is zero if p is not sound.
func (p page) end() Position {
	if !soundPage(p) {
		return Position{}
	}
	return Position{binary.BigEndian.Uint64(p), binary.BigEndian.Uint64(p[8:]), len(p)}
}

func pageKey(number uint64) string { return pagePrefix + strconv.FormatUint(number%ringPages, 10) }

func storedHash(name string) uint64 {
	h := fnv.New64a()
	_, _ = io.WriteString(h, name) // a hash does not fail
	return h.Sum64()
}

// A Position is a place in the log of a ledger. The zero one is in no log.
type Position struct {
	series, page uint64
	offset       int
}

// Now returns the place after every invalidation so far, in any process.
func (l *Ledger) Now(ctx context.Context) (Position, error) {
	head, err := l.store.Get(ctx, headKey)
	if err == nil && !soundPage(head) {
		head, err = create(ctx, l.store, headKey, newPage(rand.Uint64()|1, 0).item(), soundPage)
	}
	if err != nil {
		return Position{}, err
	}
	return page(head).end(), nil
}

// Since reports whether a tag of s may have been invalidated after from.
func (l *Ledger) Since(ctx context.Context, from Position, s Set) (bool, error) {
	head, err := l.store.Get(ctx, headKey)
	to := page(head).end()
	if err != nil || to.series == 0 || to.series != from.series || to.page-from.page > ringPages {
		return true, err
	}
	var keys []string
	for number := from.page; number < to.page; number++ {
		keys = append(keys, pageKey(number))
	}
	pages, err := getMany(ctx, l.store, keys)
	if err != nil {
		return true, err
	}

	invalidated := map[uint64]bool{}
	for _, p := range append(pages, head) {
		if end := page(p).end(); end.series != from.series || end.page != from.page || end.offset < from.offset {
			return true, nil
		}
		for hash := range slices.Chunk(p[from.offset:], hashSize) {
			invalidated[binary.BigEndian.Uint64(hash)] = true
		}
		from.page, from.offset = from.page+1, pageHeader
	}
	for _, name := range s.All() {
		if invalidated[storedHash(name)] {
			return true, nil
		}
	}
	return false, nil
}

// history appends to the log. The callers in one process take turns, and each turn is for all
// who have been waiting, so that they do not spoil each other's attempts.
type history struct {
	store spi.SharedStore
	turn  chan struct{}

	mu      sync.Mutex
	waiting *group // or nil
}

type group struct {
	hashes []byte // under history.mu until the group is no longer waiting
	done   bool   // for whoever has the turn
}

func (h *history) append(ctx context.Context, names []string) error {
	h.mu.Lock()
	if h.waiting == nil {
		h.waiting = new(group)
	}
	g := h.waiting
	for _, name := range names {
		g.hashes = binary.BigEndian.AppendUint64(g.hashes, storedHash(name))
	}
	h.mu.Unlock()

	select {
	case h.turn <- struct{}{}:
		defer func() { <-h.turn }()
	case <-ctx.Done():
		h.seal(g) // or callers who all leave would add to it without end
		return ctx.Err()
	}
	if h.seal(g); g.done {
		return nil
	}
	for hashes := range slices.Chunk(g.hashes, maxAppend*hashSize) {
		if err := h.add(ctx, hashes); err != nil {
			return err
		}
	}
	g.done = true
	return nil
}

func (h *history) seal(g *group) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.waiting == g {
		h.waiting = nil
	}
}

// add tries until no other process has come between its reading and its writing.
func (h *history) add(ctx context.Context, hashes []byte) error {
	for {
		head, err := h.store.Get(ctx, headKey)
		if err != nil || !soundPage(head) { // without a log, no load has a position in it
			return err
		}
		next := page(slices.Clone(head))
		if end := next.end(); end.offset >= pageHeader+pageFull*hashSize {
			if err := h.store.Set(ctx, pageKey(end.page), next.item()); err != nil {
				return err
			}
			next = newPage(end.series, end.page+1)
		}
		if done, err := h.store.CompareAndSwap(ctx, headKey, head, append(next, hashes...).item()); done || err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
}

package bigcache

import (
	"context"
	"errors"
	"math"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/allegro/bigcache/v3"

	"github.com/larder-cache/larder/spi"
)

const (
	// entryOverhead bounds what bigcache writes beside a key and a value.
	entryOverhead = 18 + 5

	// maxSegmentBytes keeps offsets within bigcache's 32 bits, and within an int.
	maxSegmentBytes = math.MaxInt32 - 1<<20

	// Bigcache doubles a full instance by itself only below this size.
	maxDoubledBytes = 256 << 20

	minSpareBytes = 512
)

var errSegmentFull = errors.New("the instance that holds this key would pass 2 GiB")

// byHash is too long to be a key. It hashes to [segment.target], and since
// bigcache deletes by hash alone, an entry can be evicted without its key being
// kept a second time.
var byHash = strings.Repeat("#", spi.MaxKeyBytes+1)

// A segment is a bigcache instance of one shard, and the index of its entries.
// The instance has no size cap and no expiry, so it never drops an entry by
// itself and only appends. Replacing it with a copy frees the dead space.
type segment struct {
	hasher  *hasher
	library atomic.Pointer[bigcache.BigCache] // nil if empty; replaced under mu

	mu     sync.Mutex
	index  index
	target uint64
	taken  *entry // where the callback leaves what was deleted
}

type entry struct {
	key   string
	value []byte
}

// Sum64 implements [bigcache.Hasher].
func (g *segment) Sum64(key string) uint64 {
	if len(key) == len(byHash) {
		return g.target
	}
	return g.hasher.sum(key)
}

func footprint(key string, value []byte) uint32 {
	return uint32(entryOverhead + len(key) + len(value))
}

func (g *segment) capacity() int64 {
	if library := g.library.Load(); library != nil {
		return int64(library.Capacity())
	}
	return 0
}

// reserveLocked makes room to append size bytes. If it fails, nothing changes.
func (g *segment) reserveLocked(size int64) error {
	written, live := g.index.written, g.index.live
	switch {
	case written+size < g.capacity():
		return nil
	case live+size >= maxSegmentBytes:
		return errSegmentFull
	case written-live < written/8 && written+size < maxDoubledBytes:
		return nil // there is little to free, and bigcache's own doubling is much faster
	}
	return g.rebuildLocked(live + size)
}

// shrinkLocked gives memory back once most of it is unused.
func (g *segment) shrinkLocked() {
	switch live := g.index.live; {
	case g.capacity() <= 4*live+8*minSpareBytes:
	case live == 0:
		g.dropLocked()
	default:
		_ = g.rebuildLocked(live) // on failure, the larger instance still serves
	}
}

// rebuildLocked copies the live entries to an instance with space for need
// bytes and half as much again, or more if it is small. Filling that space pays
// for the next copy.
func (g *segment) rebuildLocked(need int64) error {
	capacity := min(need+need/2+min(need/2, 64<<10)+minSpareBytes, maxSegmentBytes)
	next, err := g.newLibrary(capacity)
	if err != nil {
		return err
	}
	_, readErr := each(g.library.Load(), func(key string, value []byte) bool {
		err = next.Set(key, value)
		return err == nil
	})
	if err = errors.Join(readErr, err); err != nil {
		return err
	}
	g.library.Store(next)
	g.index.compact()
	return nil
}

func (g *segment) newLibrary(capacity int64) (*bigcache.BigCache, error) {
	// Bigcache allocates the product of two settings for entries. It also sizes
	// two maps by the first and a buffer by the second, so both are kept small.
	entries := max(10, int64(math.Sqrt(float64(capacity)))/8)
	library, err := bigcache.New(context.Background(), bigcache.Config{
		Shards:             1,
		LifeWindow:         math.MaxInt64, // zero would expire everything
		MaxEntriesInWindow: int(entries),
		MaxEntrySize:       int(capacity/entries + 1),
		Hasher:             g,
		OnRemoveWithReason: func(key string, value []byte, _ bigcache.RemoveReason) {
			if g.taken != nil {
				*g.taken = entry{key, value}
			}
		},
	})
	if err != nil {
		return nil, err
	}
	alignCounters(library)
	return library, nil
}

// takeLocked removes a live entry, and returns a copy of it.
func (g *segment) takeLocked(r *record) (key string, value []byte) {
	var taken entry
	g.target, g.taken = r.hash, &taken
	_ = g.library.Load().Delete(byHash) // the index says that it is there
	g.taken = nil
	g.index.kill(r)
	return taken.key, taken.value
}

func (g *segment) dropLocked() {
	g.library.Store(nil)
	g.index = index{}
}

// each yields the entries of an instance, which may be nil, and reports whether
// it reached the end.
func each(library *bigcache.BigCache, yield func(key string, value []byte) bool) (bool, error) {
	if library == nil {
		return true, nil
	}
	for it := library.Iterator(); it.SetNext(); {
		e, err := it.Value()
		if err != nil || !yield(e.Key(), e.Value()) {
			return false, err
		}
	}
	return true, nil
}

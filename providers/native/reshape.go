package native

import (
	"github.com/larder-cache/larder/internal/eviction"
	"github.com/larder-cache/larder/internal/table"
	"github.com/larder-cache/larder/spi"
)

const (
	// splitAt is the size from which a shard with a full table splits rather than
	// grows. It bounds how long anyone waits for entries to move.
	splitAt = 6000

	// mergeAt is the size below which a shard tries to merge with its buddy.
	mergeAt = 1024

	// minShrink is the capacity below which a table is not worth shrinking.
	minShrink = 64
)

// roomFor returns the capacity of a new table for n entries. The step is small
// because the table is most of a store's memory.
func roomFor(n int) int {
	if n < mergeAt {
		return 2 * n
	}
	return n + n/3
}

func (sh *shard) growLocked() {
	if sh.entries < splitAt || !sh.splitLocked() {
		sh.rehashLocked()
	}
}

func (sh *shard) rehashLocked() {
	t := table.New(roomFor(sh.entries))
	sh.table.Move(t, t, 0)
	sh.table = t
	sh.store.publish(sh)
}

// shrinkLocked gives back the memory of entries that have left.
func (sh *shard) shrinkLocked() {
	if room := sh.table.Cap(); room > minShrink && sh.entries < room/4 {
		sh.rehashLocked()
		sh.forgetLocked()
	}
	if n := sh.evictableLocked(); sh.queues.Len() > n+n/2+sh.pinned/8+32 {
		old := sh.queues
		sh.queues = eviction.Queues{}
		sh.adoptLocked(&old)
	}
}

// forgetLocked drops what the next eviction can allocate again.
func (sh *shard) forgetLocked() {
	sh.ghosts = eviction.Ghosts{}
	sh.stopRaceLocked()
}

// adoptLocked fills the empty queues with one item of from for each entry.
func (sh *shard) adoptLocked(from ...*eviction.Queues) {
	taken := make([]bool, sh.table.Slots())
	keep := func(item uint32) bool {
		e, slot := sh.table.Search(uint64(item), func(e *spi.Entry, slot table.Slot) bool {
			return !taken[slot.Index()] && itemOf(e) == item
		})
		if e != nil {
			taken[slot.Index()] = true
		}
		return e != nil
	}
	for _, queues := range from {
		sh.queues.Take(queues, keep)
	}
}

// splitLocked replaces the shard with two. It refuses if they would be far from
// equal, so that badly mixed hashes cannot blow up the directory.
func (sh *shard) splitLocked() bool {
	bit := uint64(1) << (63 - sh.depth)
	var entries, pinned [2]int
	for e := range sh.table.All() {
		half := min(e.Hash&bit, 1)
		entries[half]++
		if isPinned(e) {
			pinned[half]++
		}
	}
	if min(entries[0], entries[1]) < sh.entries/3 {
		return false
	}

	var halves [2]*shard
	for i := range halves {
		halves[i] = sh.store.newShard(sh.first+uint64(i)*bit, sh.depth+1, roomFor(entries[i]), sh.bounded)
		halves[i].entries, halves[i].pinned = entries[i], pinned[i]
	}
	sh.table.Move(halves[0].table, halves[1].table, bit)
	for _, half := range halves {
		half.adoptLocked(&sh.queues)
		half.showLocked()
	}
	sh.retireLocked()
	sh.store.publish(halves[:]...)
	return true
}

func (sh *shard) retireLocked() {
	sh.forgetLocked()
	sh.retired = true
}

// merge joins the shard with the one that it was split from, if both are small.
// It returns the result, or nil. The caller holds no lock.
func (sh *shard) merge() *shard {
	if sh.depth == 0 {
		return nil
	}
	s, bit := sh.store, uint64(1)<<(64-sh.depth)
	d := s.directory.Load()
	low, high := d.at(sh.first&^bit).shard.Load(), d.at(sh.first|bit).shard.Load()
	if low.depth != sh.depth || high.depth != sh.depth {
		return nil
	}
	low.mu.Lock()
	defer low.mu.Unlock()
	high.mu.Lock()
	defer high.mu.Unlock()
	n := low.entries + high.entries
	if low.retired || high.retired || low.bounded != high.bounded || n > 3*mergeAt {
		return nil
	}

	both := s.newShard(low.first, low.depth-1, roomFor(n), low.bounded)
	both.entries, both.pinned = n, low.pinned+high.pinned
	for _, half := range []*shard{low, high} {
		half.table.Move(both.table, both.table, 0)
		half.retireLocked()
	}
	both.adoptLocked(&low.queues, &high.queues)
	both.showLocked()
	s.publish(both)
	return both
}

package native

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/eviction"
	"github.com/larder-cache/larder/internal/table"
	"github.com/larder-cache/larder/spi"
)

// A shard holds the entries whose hashes start with the same bits, and decides
// which of them to evict.
type shard struct {
	// What every insertion changes comes first, to share few cache lines.
	mu      sync.Mutex
	queues  eviction.Queues // an item for each entry that is not pinned, if bounded
	turn    uint32          // counts insertions
	removed bool            // has an entry left since the lock was taken?
	retired bool            // have other shards taken over?
	bounded bool            // do the entries count towards the budget?

	entries, pinned int
	table           *table.Table
	ghosts          eviction.Ghosts
	pacer           pacer // only in the shard that starts at zero

	// shown is as of the last unlock, for those who do not hold the lock.
	shown struct{ entries, evictable atomic.Int32 }

	// These never change.
	store *store
	first uint64 // the lowest hash
	depth uint8  // how many top bits the hashes share
}

func (s *store) newShard(first uint64, depth uint8, room int, bounded bool) *shard {
	return &shard{store: s, first: first, depth: depth, table: table.New(room), bounded: bounded}
}

func (sh *shard) last() uint64 { return sh.first | math.MaxUint64>>sh.depth }

// after returns the first hash of the next shard, if there is one.
func (sh *shard) after() (uint64, bool) { return sh.last() + 1, sh.last() != math.MaxUint64 }

func (sh *shard) evictableLocked() int { return sh.entries - sh.pinned }

func (sh *shard) showLocked() {
	if n := int32(sh.entries); n != sh.shown.entries.Load() {
		sh.shown.entries.Store(n)
	}
	if n := int32(sh.evictableLocked()); n != sh.shown.evictable.Load() {
		sh.shown.evictable.Store(n)
	}
}

// unlock ends what [store.lock] began, and gives back memory that is not needed.
func (sh *shard) unlock() {
	sparse := false
	if sh.removed && !sh.retired {
		sh.removed = false
		sh.shrinkLocked()
		sparse = sh.depth > 0 && sh.entries < mergeAt
	}
	if !sh.retired {
		sh.showLocked()
	}
	sh.mu.Unlock()
	for sparse && sh != nil {
		sh = sh.merge()
	}
}

// setLocked stores e, evicting here to make room. If the room should or must come
// from another shard, it returns false with claim.donor set.
func (sh *shard) setLocked(e *spi.Entry, c *claim) (old *spi.Entry, done bool) {
	s := sh.store
	old, slot := sh.table.Find(e.Hash)
	c.old = old
	sh.table.Expect(e.Hash) // these arrive while room is being made
	sh.ghosts.Expect(uint32(e.Hash))
	need := c.weight
	if old != nil {
		need -= s.weigh(old)
	}
	switch {
	case !sh.bounded:
		s.budget.release(c.freed)
	case c.weight > s.budget.ceiling():
		// The limit fell after the manager checked the weight.
		s.budget.release(c.freed)
		old = sh.deleteLocked(e.Hash)
		s.report(e)
		return old, true
	case !sh.makeRoomLocked(e.Hash, need, c):
		return nil, false
	}

	if old == nil {
		sh.insertLocked(e, c.weight == 0)
		return nil, true
	}
	s.inherit(e, old)
	if pin := c.weight == 0; pin != isPinned(old) {
		if pin {
			sh.countSampledLocked(e.Hash, -1)
			sh.removed = true
		} else {
			sh.countSampledLocked(e.Hash, 1)
			sh.pinned--
		}
		sh.enlistLocked(e, stateOf(e), pin)
	}
	slot.Replace(old, e) // it succeeds: no other write of this key is in progress
	if sh.bounded && isPinned(old) && !isPinned(e) {
		sh.queues.Add(itemOf(e), sh.termsLocked())
	}
	return old, true
}

// enlistLocked gives e a state with a new label, before others can see it.
func (sh *shard) enlistLocked(e *spi.Entry, state eviction.State, pin bool) {
	sh.turn++
	label := sh.turn%eviction.MaxLabel + 1
	if pin {
		label = pinnedLabel
		sh.pinned++
	}
	e.State.Store(uint32(state.WithLabel(label)))
}

func (sh *shard) insertLocked(e *spi.Entry, pin bool) {
	tuning := &sh.store.tuning
	state := sh.ghosts.Enter(uint32(e.Hash), tuning.now())
	if sh.bounded && !pin && sh.first == 0 && sh.paceLocked(e.Hash) {
		state = state.Watched()
	}
	sh.enlistLocked(e, state, pin)
	sh.table.Insert(e)
	sh.entries++
	if sh.bounded && !pin {
		sh.queues.Add(itemOf(e), sh.termsLocked())
	}
	if sh.entries > sh.table.Cap() {
		sh.growLocked()
	}
}

func (sh *shard) deleteLocked(hash uint64) *spi.Entry {
	e, slot := sh.table.Find(hash)
	if e == nil {
		return nil
	}
	e = sh.removeLocked(slot)
	if sh.bounded {
		sh.store.budget.release(sh.store.weigh(e))
	}
	if race := sh.pacer.race; race != nil {
		race.Delete(uint32(hash), sh.store.tuning.now())
	}
	return e
}

// removeLocked takes an entry out of the table, but not out of the queues or the
// budget.
func (sh *shard) removeLocked(slot table.Slot) *spi.Entry {
	e := sh.table.Remove(slot)
	sh.entries--
	sh.removed = true
	if isPinned(e) {
		sh.pinned--
	} else {
		sh.countSampledLocked(e.Hash, -1)
		sh.ghosts.Leave(uint32(e.Hash), stateOf(e), sh.store.tuning.now())
	}
	return e
}

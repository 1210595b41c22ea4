package native

import (
	"github.com/larder-cache/larder/internal/eviction"
	"github.com/larder-cache/larder/internal/table"
	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/spi"
)

// pinnedLabel marks an entry of weight zero, which has no item.
const pinnedLabel = 0

func isPinned(e *spi.Entry) bool { return stateOf(e).Label() == pinnedLabel }

// itemOf returns the name of an entry in the queues: enough of its hash to find
// it, and a label that tells it from an earlier entry of its key. An overwrite
// keeps both. Entries with the same item stand in for each other.
func itemOf(e *spi.Entry) uint32 {
	return stateOf(e).Label()<<table.FragmentBits | uint32(e.Hash)&(1<<table.FragmentBits-1)
}

func (sh *shard) termsLocked() eviction.Terms {
	s := sh.store
	return eviction.Terms{
		Plan:    eviction.Plan(s.tuning.plan.Load()),
		Now:     s.tuning.now(),
		Entries: sh.evictableLocked(),
		Uneven:  s.weigher != nil,
	}
}

func (sh *shard) resolveLocked(item uint32) (*spi.Entry, table.Slot) {
	return sh.table.Search(uint64(item), func(e *spi.Entry, _ table.Slot) bool {
		return itemOf(e) == item
	})
}

// Visit implements [eviction.Residents]. The lock is held.
func (sh *shard) Visit(item, spend uint32) (eviction.State, bool) {
	e, _ := sh.resolveLocked(item)
	if e == nil {
		return 0, false
	}
	state := stateOf(e)
	if spent := state.Spent(spend); spent != state {
		e.State.CompareAndSwap(uint32(state), uint32(spent))
	}
	return state, true
}

// evictLocked evicts one entry other than spare, which may be nil. It returns
// the weight, still to be taken off the budget, or zero if there is no such entry.
func (sh *shard) evictLocked(spare *spi.Entry) int64 {
	if !sh.bounded || sh.evictableLocked() == 0 {
		return 0
	}
	sh.ghosts.Fit(sh.evictableLocked())
	if sh.first == 0 && sh.pacer.race == nil {
		sh.startRaceLocked()
	}
	var victim *spi.Entry
	spared := false
	for victim == nil {
		item, ok := sh.queues.Evict(sh, sh.termsLocked())
		if !ok {
			break
		}
		sh.table.Expect(uint64(item))
		sh.ghosts.Expect(item)
		e, slot := sh.table.Search(uint64(item), func(e *spi.Entry, _ table.Slot) bool {
			return e != spare && itemOf(e) == item
		})
		if e != nil {
			unsafex.Prefetch(e)
			victim = sh.removeLocked(slot)
		} else {
			spared = true
		}
	}
	if spared {
		sh.queues.Add(itemOf(spare), sh.termsLocked())
	}
	if victim == nil {
		return 0
	}
	weight := sh.store.weigh(victim)
	sh.store.report(victim)
	return weight
}

// A claim is the progress of one Set towards the room that it needs.
type claim struct {
	old    *spi.Entry // the entry to be replaced, which must not be evicted instead
	weight int64      // of the new entry
	freed  int64      // evicted for it, and still counted in the budget so that it stays free
	donor  uint64     // a hash of the shard to evict from next
	tries  uint64
}

// makeRoomLocked adds need to the budget, evicting here until it fits. It
// returns false if c.donor should give the next victim.
func (sh *shard) makeRoomLocked(hash uint64, need int64, c *claim) bool {
	for !sh.store.budget.add(need-c.freed, sh.store.budget.ceiling()) {
		c.tries++
		c.donor = scatter(hash + c.tries)
		if sh.outweighedLocked(c) {
			return false
		}
		freed := sh.evictLocked(c.old)
		if freed == 0 {
			return false
		}
		c.freed += freed
	}
	return true
}

// scatter spreads consecutive numbers evenly over the range of hashes.
func scatter(n uint64) uint64 { return n * 0x9e3779b97f4a7c15 }

// outweighedLocked reports whether c.donor's shard has clearly more than its share
// of the entries, next to this one. Looking costs a cache miss, so the first
// eviction of a Set seldom does.
func (sh *shard) outweighedLocked(c *claim) bool {
	if sh.depth == 0 || c.tries == 1 && c.donor&7 != 0 {
		return false
	}
	other := sh.store.directory.Load().at(c.donor).shard.Load()
	ours := int64(sh.evictableLocked()) << sh.depth
	return other != sh && int64(other.shown.evictable.Load())<<other.depth > ours+ours/64
}

// evictFrom evicts one entry from the shard of a hash, or else from the next that
// has one. It returns the weight, still to be taken off the budget, or zero.
func (s *store) evictFrom(from uint64, spare *spi.Entry) int64 {
	for start := from; ; {
		sh := s.directory.Load().at(from).shard.Load()
		if sh.shown.evictable.Load() > 0 {
			sh = s.lock(from)
			freed := sh.evictLocked(spare)
			sh.unlock()
			if freed > 0 {
				return freed
			}
		}
		next := sh.last() + 1
		if next-start <= from-start { // round the whole ring of hashes
			return 0
		}
		from = next
	}
}

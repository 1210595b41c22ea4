package native

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/eviction"
	"github.com/larder-cache/larder/spi"
)

// A store is described in the package's design.go.
type store struct {
	// Every hit reads these, and they seldom change.
	directory atomic.Pointer[directory]
	tuning    tuning
	weigher   func(*spi.Entry) int64
	onEvict   func(*spi.Entry)

	budget budget

	// resizeMu keeps Resize and Clear apart. It comes before any shard's lock.
	resizeMu sync.Mutex

	// directoryMu is held to change the directory. It is a leaf.
	directoryMu sync.Mutex
}

var (
	_ spi.ObjectStore = (*store)(nil)
	_ spi.Resizer     = (*store)(nil)
)

func newStore(cfg spi.Config) *store {
	s := &store{weigher: cfg.Weigh, onEvict: cfg.OnEvictEntry}
	s.budget.limit.Store(cfg.Limit)
	room := min(max(cfg.InitialCapacity, 0), splitAt)
	if cfg.Limit > 0 && cfg.Weigh == nil {
		room = int(min(int64(room), cfg.Limit))
	}
	s.reset(room)
	return s
}

// reset makes the store empty, with a table that has room for that many entries.
func (s *store) reset(room int) {
	s.directory.Store(newDirectory(s.newShard(0, 0, room, s.budget.limit.Load() > 0)))
	s.budget.total.Store(0)
	s.tuning.sample.Store(nil)
	s.tuning.plan.Store(0)
}

func (s *store) weigh(e *spi.Entry) int64 {
	if s.weigher == nil {
		return 1
	}
	return s.weigher(e)
}

func (s *store) report(e *spi.Entry) {
	if s.onEvict != nil {
		s.onEvict(e)
	}
}

func stateOf(e *spi.Entry) eviction.State { return eviction.State(e.State.Load()) }

// Get implements [spi.ObjectStore].
func (s *store) Get(hash uint64) *spi.Entry {
	e := s.directory.Load().at(hash).table.Load().Get(hash)
	if e != nil && !stateOf(e).Settled(s.tuning.now()) {
		s.tuning.use(e)
	}
	return e
}

// Set implements [spi.ObjectStore].
func (s *store) Set(e *spi.Entry) *spi.Entry {
	weight := s.weigh(e)
	old, slot := s.directory.Load().at(e.Hash).table.Load().Find(e.Hash)
	if old != nil && s.weigh(old) == weight {
		s.inherit(e, old)
		if slot.Replace(old, e) {
			return old
		}
	}

	claim := claim{weight: weight}
	for {
		sh := s.lock(e.Hash)
		old, done := sh.setLocked(e, &claim)
		sh.unlock()
		if done {
			return old
		}
		if freed := s.evictFrom(claim.donor, claim.old); freed > 0 {
			claim.freed += freed
			continue
		}
		// The room is held by other calls like this one. If all kept their
		// share, none might get enough.
		s.budget.release(claim.freed)
		claim.freed = 0
		runtime.Gosched()
	}
}

// inherit gives e the standing of the entry that it replaces, and one more use.
func (s *store) inherit(e, old *spi.Entry) {
	state := stateOf(old)
	e.State.Store(uint32(state))
	if !state.Settled(s.tuning.now()) {
		s.tuning.use(e)
	}
}

// Delete implements [spi.ObjectStore].
func (s *store) Delete(hash uint64) *spi.Entry {
	// Even an absent key takes the lock, to wait for the report of its eviction.
	sh := s.lock(hash)
	defer sh.unlock()
	return sh.deleteLocked(hash)
}

// Range implements [spi.ObjectStore]. No hash comes twice, and yield runs under
// no lock.
func (s *store) Range(yield func(*spi.Entry) bool) {
	var batch []*spi.Entry
	for from, more := uint64(0), true; more; {
		sh := s.lock(from)
		batch = batch[:0]
		for e := range sh.table.All() {
			if e.Hash >= from { // a merge can bring back hashes that are done
				batch = append(batch, e)
			}
		}
		sh.unlock()
		for _, e := range batch {
			if !yield(e) {
				return
			}
		}
		from, more = sh.after()
	}
}

// Len implements [spi.Store].
func (s *store) Len(context.Context) (int, error) {
	s.directoryMu.Lock()
	defer s.directoryMu.Unlock()
	n := 0
	for sh := range s.directory.Load().shards() {
		n += int(sh.shown.entries.Load())
	}
	// Shards are counted one after another, while room moves between them.
	if limit := s.budget.limit.Load(); s.weigher == nil && limit > 0 && s.budget.total.Load() <= limit {
		n = int(min(int64(n), limit))
	}
	return n, nil
}

// Clear implements [spi.Store].
func (s *store) Clear(context.Context) error {
	s.resizeMu.Lock()
	defer s.resizeMu.Unlock()
	s.reset(0)
	return nil
}

// Close implements [spi.Store].
func (s *store) Close() error { return s.Clear(context.Background()) }

package exec

import (
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/store"
)

// generation is how many keys the write log is sure to remember. A watch that has
// outlasted that many takes every key for written.
const generation = 4096

// writeLog has the keys that were written lately, for as long as anybody watches. It
// serves a load that learns of a key only at its end, and so had no claim on it.
type writeLog struct {
	watchers atomic.Int64
	last     atomic.Uint64 // the number of the last write; changed under mu

	used atomic.Bool // since the last trim; changed under mu

	mu           sync.Mutex
	newer, older map[uint64]uint64 // the last write of each hash
	newerFrom    uint64            // the write that newer starts after
	olderFrom    uint64            // the same for older: what came before is forgotten
}

// A Watch is a place in the write log.
type Watch struct {
	after uint64
	epoch store.Epoch
}

func (l *writeLog) watched() bool { return l.watchers.Load() != 0 }

func (l *writeLog) note(hash uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.newer == nil || len(l.newer) == generation {
		l.older, l.olderFrom = l.newer, l.newerFrom
		l.newer, l.newerFrom = map[uint64]uint64{}, l.last.Load()
	}
	l.newer[hash] = l.last.Add(1)
	l.used.Store(true)
}

// Watch starts to log writes. [Executor.Unwatch] must follow.
func (x *Executor) Watch() Watch {
	x.writes.watchers.Add(1)
	return Watch{x.writes.last.Load(), x.Stack.Epoch()}
}

// Unwatch ends a watch.
func (x *Executor) Unwatch() { x.writes.watchers.Add(-1) }

// WrittenSince reports whether this process may have outdated key since w began.
func (x *Executor) WrittenSince(w Watch, key store.Key) bool {
	l := &x.writes
	l.mu.Lock()
	defer l.mu.Unlock()
	return w.epoch != x.Stack.Epoch() || max(l.olderFrom, l.older[key.Hash], l.newer[key.Hash]) > w.after
}

// Unwatched reports whether nobody needs to hear of a write, in an event or in the log.
func (x *Executor) Unwatched() bool { return !x.Hub.Active() && !x.writes.watched() }

func (l *writeLog) trimmed() bool { return !l.used.Load() }

// trim frees the log if nobody is watching.
func (l *writeLog) trim() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.watched() {
		l.newer, l.older, l.newerFrom, l.olderFrom = nil, nil, l.last.Load(), l.last.Load()
		l.used.Store(false)
	}
}

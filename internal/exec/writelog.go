package exec

import (
	"sync/atomic"

	"github.com/larder-cache/larder/internal/recent"
	"github.com/larder-cache/larder/internal/store"
)

// generation is how many keys the write log is sure to remember. A watch that has
// outlasted that many takes every key for written.
const generation = 4096

// writeLog has the keys that were written lately, for as long as anybody watches. It
// serves a load that learns of a key only at its end, and so had no claim on it.
type writeLog struct {
	watchers  atomic.Int64
	trimmedAt atomic.Uint64 // a mark
	keys      recent.Log
}

// A Watch is a place in the write log.
type Watch struct {
	after recent.Mark
	epoch store.Epoch
}

func (l *writeLog) watched() bool { return l.watchers.Load() != 0 }

// Watch starts to log writes. [Executor.Unwatch] must follow.
func (x *Executor) Watch() Watch {
	x.writes.watchers.Add(1)
	return Watch{x.writes.keys.Now(), x.Stack.Epoch()}
}

// Unwatch ends a watch.
func (x *Executor) Unwatch() { x.writes.watchers.Add(-1) }

// WrittenSince reports whether this process may have outdated key since w began.
func (x *Executor) WrittenSince(w Watch, key store.Key) bool {
	return w.epoch != x.Stack.Epoch() || x.writes.keys.Since(w.after, key.Hash)
}

// Unwatched reports whether nobody needs to hear of a write, in an event or in the log.
func (x *Executor) Unwatched() bool { return !x.Hub.Active() && !x.writes.watched() }

func (l *writeLog) trimmed() bool { return recent.Mark(l.trimmedAt.Load()) == l.keys.Now() }

// trim frees the log if nobody is watching.
func (l *writeLog) trim() {
	l.keys.ForgetIf(func() bool {
		if l.watched() {
			return false
		}
		l.trimmedAt.Store(uint64(l.keys.Now()))
		return true
	})
}

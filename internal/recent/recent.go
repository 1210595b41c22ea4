// Package recent remembers what has happened lately, for work that learns only at its end
// what it should have been watching.
package recent

import (
	"sync"
	"sync/atomic"
)

// A Mark is a place in a [Log].
type Mark uint64

// A Log has the hashes that were noted lately. It is safe for concurrent use.
type Log struct {
	// Keep is how many hashes it is sure to remember. It has at most twice as many.
	Keep int

	last atomic.Uint64 // a Mark; changed under mu

	mu           sync.Mutex
	newer, older map[uint64]Mark // when each hash was last noted
	newerFrom    Mark            // the note that newer starts after
	olderFrom    Mark            // the same for older: what came before is forgotten
}

// Now returns the place after everything that has been noted so far.
func (l *Log) Now() Mark { return Mark(l.last.Load()) }

// Note adds a hash.
func (l *Log) Note(hash uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.newer == nil || len(l.newer) == l.Keep && l.newer[hash] == 0 {
		l.older, l.olderFrom = l.newer, l.newerFrom
		l.newer, l.newerFrom = map[uint64]Mark{}, l.Now()
	}
	l.newer[hash] = Mark(l.last.Add(1))
}

// Since reports whether hash has been noted after m, or the log no longer reaches back to m.
func (l *Log) Since(m Mark, hash uint64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return max(l.olderFrom, l.older[hash], l.newer[hash]) > m
}

// ForgetIf frees the log, provided that unneeded, which is called under its lock, says so.
func (l *Log) ForgetIf(unneeded func() bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if unneeded() {
		l.newer, l.older, l.newerFrom, l.olderFrom = nil, nil, l.Now(), l.Now()
	}
}

package store

import (
	"sync/atomic"

	"github.com/larder-cache/larder/spi"
)

// feed passes the changes of a shared store on to the tiers in front of it.
type feed struct {
	from    *shared
	entries atomic.Bool // their changes are being reported
}

// watch returns the feed of s, or nil if its store cannot report changes.
func (s *shared) watch() *feed {
	s.watchOnce.Do(func() {
		if w, ok := s.store.(spi.Watcher); ok {
			s.feed = &feed{from: s}
			w.Watch(s.feed)
		}
	})
	return s.feed
}

// live reports whether everything that can outdate a copy is being reported.
func (f *feed) live() bool {
	return f.entries.Load() && (f.from.ledger == nil || f.from.ledger.Watched())
}

func (f *feed) Live() {
	f.entries.Store(true)
	f.from.feedReturned()
}

func (f *feed) Broken() {
	// A store may say so at each attempt to reconnect, which must not spoil the warrants of loads.
	if f.entries.Swap(false) {
		f.from.feedBroke()
	}
}

func (f *feed) Changed(name string) {
	if near := f.from.fed(); near != nil {
		if key, ok := f.from.keyOf(name); ok {
			near.invalidate(key)
		}
	}
}

// tagFeed is feed for the ledger, whose keys are tags.
type tagFeed struct {
	from *shared
}

func (f tagFeed) Live()               { f.from.feedReturned() }
func (f tagFeed) Broken()             { f.from.feedBroke() }
func (f tagFeed) Changed(name string) { f.from.fed().dropTags([]string{name}) }

func (s *shared) feedReturned() {
	if near := s.fed(); near != nil {
		near.reset()
	}
}

func (s *shared) feedBroke() {
	if near := s.fed(); near != nil {
		near.resetBut(warrant{valid: near.alone, alone: true})
	}
}

// fed returns the tiers that depend on the feed of s, or nil.
func (s *shared) fed() *tiers {
	if near := s.state.Load().near; near != nil && near.feed != nil && near.feed.from == s {
		return near
	}
	return nil
}

package store

import (
	"sync/atomic"

	"github.com/larder-cache/larder/spi"
)

// feed passes the changes of a shared store on to the tiers in front of it.
type feed struct {
	from *shared
	live atomic.Bool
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

func (f *feed) Live() {
	f.live.Store(true)
	if near := f.near(); near != nil {
		near.reset()
	}
}

func (f *feed) Broken() {
	// A store may say so at each attempt to reconnect, which must not spoil the warrants of loads.
	if !f.live.Swap(false) {
		return
	}
	if near := f.near(); near != nil {
		near.resetBut(warrant{valid: near.alone, alone: true})
	}
}

func (f *feed) Changed(name string) {
	if near := f.near(); near != nil {
		if key, ok := f.from.keyOf(name); ok {
			near.invalidate(key)
		}
	}
}

// near returns the tiers that depend on f, or nil.
func (f *feed) near() *tiers {
	if near := f.from.state.Load().near; near != nil && near.feed == f {
		return near
	}
	return nil
}

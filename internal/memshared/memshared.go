// Package memshared is a shared store in memory, for tests. A [Server] stands
// for the remote process, and each store that it opens for one node's client.
package memshared

import (
	"bytes"
	"context"
	"errors"
	"sync"

	"github.com/larder-cache/larder/spi"
)

// ErrDown is what every call returns while the server is down.
var ErrDown = errors.New("memshared: the server is down")

// A Server is a provider of shared stores. Its zero value is ready to use. It
// keeps items whatever their TTL, and its leases never run out by themselves.
type Server struct {
	mu       sync.Mutex
	spaces   map[string]*space
	channels map[*channel]spi.Receiver
	down     bool
	cut      bool
}

// A space is what the stores of one name share.
type space struct {
	values map[string][]byte
	leases map[string]*lease
	feeds  map[*store]spi.Feed
}

// Traits declares a shared store without a limit.
func (*Server) Traits() spi.Traits {
	return spi.Traits{Kind: spi.KindShared, Unbounded: true}
}

// Open returns a [spi.SharedStore] that is also a [spi.Watcher], a [spi.BatchGetter], a
// [spi.EmptyKeeper], a [spi.HeaderRanger] and a [spi.HeaderSwapper]. It works while the server is down.
func (s *Server) Open(_ context.Context, cfg spi.Config) (spi.Store, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.spaces == nil {
		s.spaces = map[string]*space{}
	}
	if s.spaces[cfg.Name] == nil {
		s.spaces[cfg.Name] = &space{values: map[string][]byte{}, leases: map[string]*lease{}, feeds: map[*store]spi.Feed{}}
	}
	return &store{server: s, space: s.spaces[cfg.Name]}, nil
}

// SetDown takes the server away or brings it back. Going down breaks the feeds
// and ends the leases, and keeps the entries.
func (s *Server) SetDown(down bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.down = down
	if down {
		s.dropLeasesLocked()
		for _, r := range s.channels {
			r.Lost()
		}
	}
	s.announceLocked()
}

// CutFeeds breaks or mends every feed. Changes in between are never reported.
func (s *Server) CutFeeds(cut bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cut = cut
	s.announceLocked()
}

// ExpireLeases makes every lease run out, as if its holder had stalled.
func (s *Server) ExpireLeases() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropLeasesLocked()
}

func (s *Server) dropLeasesLocked() {
	for _, sp := range s.spaces {
		clear(sp.leases)
	}
}

func (s *Server) announceLocked() {
	for _, sp := range s.spaces {
		for _, feed := range sp.feeds {
			if s.down || s.cut {
				feed.Broken()
			} else {
				feed.Live()
			}
		}
	}
}

type store struct {
	server *Server
	*space // guarded by server.mu
}

// call runs f as one atomic request.
func (s *Server) call(ctx context.Context, f func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		return ErrDown
	}
	return f()
}

func (s *store) writeLocked(key string, item spi.Item) {
	if item.Value == nil {
		delete(s.values, key)
	} else {
		s.values[key] = item.Value
	}
	s.tellLocked(func(feed spi.Feed) { feed.Changed(key) })
}

func (s *store) tellLocked(tell func(spi.Feed)) {
	if !s.server.cut {
		for _, feed := range s.feeds {
			tell(feed)
		}
	}
}

func (s *store) Get(ctx context.Context, key string) (value []byte, err error) {
	err = s.server.call(ctx, func() error {
		value = bytes.Clone(s.values[key])
		return nil
	})
	return value, err
}

func (s *store) GetMany(ctx context.Context, keys []string) (values [][]byte, err error) {
	err = s.server.call(ctx, func() error {
		for _, key := range keys {
			values = append(values, bytes.Clone(s.values[key]))
		}
		return nil
	})
	return values, err
}

func (s *store) Set(ctx context.Context, key string, item spi.Item) error {
	_, err := s.Swap(ctx, key, item)
	return err
}

func (s *store) Delete(ctx context.Context, key string) error { return s.Set(ctx, key, spi.Item{}) }

func (s *store) Swap(ctx context.Context, key string, item spi.Item) (old []byte, err error) {
	err = s.server.call(ctx, func() error {
		if l := s.leases[key]; l != nil && l.mode == spi.LeaseWrite {
			return spi.ErrLeased
		}
		delete(s.leases, key)
		old = bytes.Clone(s.values[key])
		s.writeLocked(key, item)
		return nil
	})
	return old, err
}

func (s *store) CompareAndSwap(ctx context.Context, key string, old []byte, item spi.Item) (swapped bool, err error) {
	err = s.server.call(ctx, func() error {
		if swapped = bytes.Equal(s.values[key], old); swapped {
			s.writeLocked(key, item)
		}
		return nil
	})
	return swapped, err
}

func (s *store) Range(ctx context.Context, yield func(string, []byte) bool) error {
	return s.server.call(ctx, func() error {
		for key, value := range s.values {
			if !yield(key, value) {
				break
			}
		}
		return nil
	})
}

func (s *store) RangeHeaders(ctx context.Context, n int, yield func(string, []byte, int) bool) error {
	return s.Range(ctx, func(key string, value []byte) bool { return yield(key, value[:min(n, len(value))], len(value)) })
}

func (s *store) SwapHeader(ctx context.Context, key string, old []byte, item spi.Item) (swapped bool, err error) {
	err = s.server.call(ctx, func() error {
		var rest []byte
		if rest, swapped = bytes.CutPrefix(s.values[key], old); !swapped {
			return nil
		}
		if item.Value != nil {
			item.Value = append(bytes.Clone(item.Value), rest...)
		}
		s.writeLocked(key, item)
		return nil
	})
	return swapped, err
}

func (s *store) Len(ctx context.Context) (n int, err error) {
	err = s.server.call(ctx, func() error {
		n = len(s.values)
		return nil
	})
	return n, err
}

func (s *store) Clear(ctx context.Context) error {
	return s.server.call(ctx, func() error {
		for key, l := range s.leases {
			if l.mode == spi.LeaseFill {
				delete(s.leases, key)
			}
			l.cleared, l.revoked = l.hadValue, nil
		}
		s.values = map[string][]byte{}
		s.tellLocked(spi.Feed.Live)
		return nil
	})
}

func (*store) KeepsEmpty() bool { return true }

func (s *store) Watch(feed spi.Feed) {
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	s.feeds[s] = feed
	if !s.server.down && !s.server.cut {
		feed.Live()
	}
}

func (s *store) Close() error {
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	delete(s.feeds, s)
	return nil
}

type lease struct {
	store    *store
	key      string
	mode     spi.LeaseMode
	hadValue bool
	cleared  bool // the commit counts as having come before a Clear
	ended    bool
	revoked  *lease // the fill lease that it has taken the place of
}

func (s *store) Lease(ctx context.Context, key string, mode spi.LeaseMode) (granted spi.Lease, value []byte, err error) {
	err = s.server.call(ctx, func() error {
		if l := s.leases[key]; l != nil && (l.mode == spi.LeaseWrite || mode == spi.LeaseFill) {
			return spi.ErrLeased
		}
		value = bytes.Clone(s.values[key])
		s.leases[key] = &lease{store: s, key: key, mode: mode, hadValue: value != nil, revoked: s.leases[key]}
		granted = s.leases[key]
		return nil
	})
	return granted, value, err
}

// Commit and Release ignore the end of their context, since nothing else would
// ever end the lease.
func (l *lease) Commit(ctx context.Context, item spi.Item) error {
	return l.store.server.call(context.WithoutCancel(ctx), func() error {
		if l.ended = true; l.store.leases[l.key] != l {
			return spi.ErrLeaseLost
		}
		delete(l.store.leases, l.key)
		if !l.cleared {
			l.store.writeLocked(l.key, item)
		}
		return nil
	})
}

func (l *lease) Release(ctx context.Context) error {
	return l.store.server.call(context.WithoutCancel(ctx), func() error {
		if l.ended = true; l.store.leases[l.key] == l {
			delete(l.store.leases, l.key)
		}
		return nil
	})
}

func (l *lease) Restore(ctx context.Context) error {
	return l.store.server.call(context.WithoutCancel(ctx), func() error {
		switch leases := l.store.leases; {
		case leases[l.key] != l:
		case l.revoked == nil || l.revoked.ended:
			delete(leases, l.key)
		default:
			leases[l.key] = l.revoked
		}
		return nil
	})
}

package redis

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
)

// maxUnwanted is how many keyspaces of closed stores a session goes on
// tracking. A server cannot drop one prefix, and a new session costs every
// near tier its contents.
const maxUnwanted = 64

var (
	errFeedLost       = errors.New("the connection was lost")
	errMastersChanged = errors.New("the set of masters has changed")
)

// A session is the connections to the masters that its topic needs. It ends as a whole when
// any of them fails or the masters change.
type session struct {
	watcher *watcher
	client  *client
	ctx     context.Context
	cancel  context.CancelCauseFunc
	running sync.WaitGroup

	addrs   []string
	links   []rueidis.Client
	tracked map[keyspace]bool
}

// runSession returns why the session failed, or nil if it is no longer needed.
// It calls working whenever it has seen every connection work.
func runSession(w *watcher, working func()) (err error) {
	s := &session{watcher: w, client: w.client, tracked: map[keyspace]bool{}}
	s.ctx, s.cancel = context.WithCancelCause(s.client.life.ctx)
	defer func() {
		s.end(err)
		if err != nil {
			err = context.Cause(s.ctx)
		}
		s.running.Wait()
	}()

	if err := s.connect(); err != nil {
		return err
	}
	for {
		spaces, epoch := w.wanted()
		if len(spaces) == 0 || len(s.tracked) > len(spaces)+maxUnwanted {
			return nil
		}
		if err := s.follow(spaces); err != nil {
			return err
		}
		w.goLive(s, spaces, epoch)
		working()
		select {
		case <-w.wake:
		case <-s.ctx.Done():
			return s.ctx.Err()
		}
	}
}

func (s *session) end(cause error) {
	s.cancel(cause)
	s.watcher.breakFeeds()
}

func (s *session) connect() error {
	redis, err := s.client.connected(s.ctx)
	if err != nil {
		return err
	}
	if s.addrs, err = s.masters(redis); err != nil {
		return err
	}
	for _, addr := range s.addrs {
		link, err := s.openLink(addr)
		if err != nil {
			return err
		}
		s.links = append(s.links, link)
		// Replies and reports share the connection, so an answer shows that
		// every earlier change has been reported.
		s.running.Go(func() {
			defer link.Close()
			s.repeat(heartbeat, func() error { return s.check(addr, link) })
		})
	}
	s.running.Go(func() {
		s.repeat(surveyInterval, func() error {
			addrs, err := s.masters(redis)
			if err == nil && !slices.Equal(addrs, s.addrs) {
				return errMastersChanged
			}
			return err
		})
	})
	return nil
}

func (s *session) masters(redis rueidis.Client) ([]string, error) {
	all, err := s.client.masters(s.ctx, redis)
	if err == nil && len(all) == 0 {
		err = errNotMaster
	}
	return s.watcher.masters(all), err
}

// repeat calls check until the session ends, and ends it if check fails.
func (s *session) repeat(interval time.Duration, check func() error) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-ticker.C:
		}
		if err := check(); err != nil {
			s.end(err)
		}
	}
}

func (s *session) check(addr string, link rueidis.Client) error {
	if err := s.client.checkMaster(s.ctx, link); err != nil {
		return fmt.Errorf("%s: %w", addr, err)
	}
	return nil
}

func (s *session) openLink(addr string) (rueidis.Client, error) {
	option := s.client.nodeOption(addr)
	option.ClientName = s.watcher.connection

	// Left to itself, rueidis would reconnect, to a server that tracks nothing.
	var dialled atomic.Bool
	option.DialCtxFn = func(_ context.Context, addr string, _ *net.Dialer, _ *tls.Config) (net.Conn, error) {
		if dialled.Swap(true) {
			return nil, errFeedLost
		}
		conn, err := s.client.dial(s.ctx, addr, "", false)
		if err == nil {
			context.AfterFunc(s.ctx, func() { _ = conn.Close() })
		}
		return conn, err
	}
	option.OnInvalidations = func(keys []rueidis.RedisMessage) {
		for _, stored := range keys {
			if space, key, ok := splitKey(text(stored)); ok {
				s.watcher.tell(space, key)
			}
		}
		if keys == nil && s.ctx.Err() == nil {
			// The server was flushed, or the connection is gone. follow finds out which.
			s.watcher.breakFeeds()
		}
	}
	return open(option)
}

// follow has every master report on spaces, and confirms that each still does.
func (s *session) follow(spaces []keyspace) error {
	var further []keyspace
	for _, space := range spaces {
		if !s.tracked[space] {
			s.tracked[space], further = true, append(further, space)
		}
	}
	for i, link := range s.links {
		if err := s.check(s.addrs[i], link); err != nil {
			return err
		}
		if len(further) == 0 {
			continue
		}
		ctx, cancel := context.WithTimeout(s.ctx, s.client.options.patience())
		err := s.watcher.follow(ctx, s, link, further)
		cancel()
		if err != nil {
			return fmt.Errorf("%s: %w", s.addrs[i], err)
		}
	}
	return nil
}

// track is [topic.follow] for changes.
func track(ctx context.Context, _ *session, link rueidis.Client, spaces []keyspace) error {
	var prefixes []string
	for _, space := range spaces {
		prefixes = append(prefixes, "PREFIX", string(space))
	}
	return link.Do(ctx, link.B().Arbitrary("CLIENT", "TRACKING", "ON", "BCAST").Args(prefixes...).Build()).Error()
}

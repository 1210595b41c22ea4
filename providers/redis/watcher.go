package redis

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/spi"
)

// A topic is what a watcher follows.
type topic struct {
	noun, connection string

	// masters picks the server of each connection.
	masters func(all []string) []string

	// follow has one server report on further keyspaces.
	follow func(ctx context.Context, s *session, link rueidis.Client, spaces []keyspace) error
}

var (
	// The servers tell of every change in a keyspace, through CLIENT TRACKING in
	// broadcast mode, so writers do nothing for it and cannot forget to.
	changesTopic = topic{"invalidation feed", feedName, func(all []string) []string { return all }, track}

	// The "keyspaces" are channels, and the "keys" their messages. See bus.go.
	busTopic = topic{"bus", busName, firstTwice, subscribe}
)

// A watcher reports to the feeds of a client. It runs one [session] after another, and its
// feeds are live only while one is known to work.
type watcher struct {
	topic
	client *client
	wake   chan struct{} // some feed is waiting to go live
	start  sync.Once

	// mu is held while a feed is called, which keeps those calls in order.
	mu      sync.Mutex
	feeds   map[keyspace]map[*subscription]struct{}
	epoch   uint64        // counts the times that the feeds were broken
	failure error         // of the last session, until another works
	news    chan struct{} // closed and replaced when feeds go live, or a session fails
}

type subscription struct {
	space keyspace
	feed  spi.Feed
	link  rueidis.Client // the session's first; nil unless the feed is live
}

func newWatcher(c *client, t topic) *watcher {
	return &watcher{
		topic: t, client: c, wake: make(chan struct{}, 1), news: make(chan struct{}),
		feeds: map[keyspace]map[*subscription]struct{}{},
	}
}

func (w *watcher) add(space keyspace, feed spi.Feed) *subscription {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.feeds[space] == nil {
		w.feeds[space] = map[*subscription]struct{}{}
	}
	sub := &subscription{space: space, feed: feed}
	w.feeds[space][sub] = struct{}{}
	w.start.Do(func() { w.client.life.spawn(w.run) })
	signal(w.wake)
	return sub
}

// remove ends the calls of a feed.
func (w *watcher) remove(sub *subscription) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.feeds[sub.space], sub)
	if len(w.feeds[sub.space]) == 0 {
		delete(w.feeds, sub.space)
		signal(w.wake)
	}
}

// report records the outcome of a session so far, and returns the one before.
func (w *watcher) report(failure error) (before error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	close(w.news)
	before, w.failure, w.news = w.failure, failure, make(chan struct{})
	return before
}

func (w *watcher) run() {
	c := w.client
	var pause backoff
	for {
		for spaces, _ := w.wanted(); len(spaces) == 0; spaces, _ = w.wanted() {
			_ = w.report(nil) // the next feed gets a session of its own, and not an old one's failure
			select {
			case <-w.wake:
			case <-c.life.ctx.Done():
				return
			}
		}
		err := runSession(w, func() {
			if pause = (backoff{}); w.report(nil) != nil {
				c.log.Info("redis: the " + w.noun + " works again")
			}
		})
		if err != nil && w.report(err) == nil && c.life.ctx.Err() == nil {
			c.log.Warn("redis: the "+w.noun+" is broken", "error", c.redact(err))
		}
		if !pause.wait(c.life.ctx) {
			return
		}
	}
}

// wanted returns the keyspaces that have feeds, and the epoch to give goLive.
func (w *watcher) wanted() ([]keyspace, uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Collect(maps.Keys(w.feeds)), w.epoch
}

// goLive makes the feeds of spaces live, unless something has broken since the
// epoch was read or the session is over.
func (w *watcher) goLive(s *session, spaces []keyspace, epoch uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if epoch != w.epoch || s.ctx.Err() != nil {
		return
	}
	for _, space := range spaces {
		for sub := range w.feeds[space] {
			if sub.link == nil {
				sub.link = s.links[0]
				sub.feed.Live()
			}
		}
	}
}

func (w *watcher) breakFeeds() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.epoch++
	for _, subs := range w.feeds {
		for sub := range subs {
			if sub.link != nil {
				sub.link = nil
				sub.feed.Broken()
			}
		}
	}
	signal(w.wake)
}

func (w *watcher) tell(space keyspace, key string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for sub := range w.feeds[space] {
		sub.feed.Changed(key)
	}
}

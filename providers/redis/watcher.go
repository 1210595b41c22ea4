package redis

import (
	"maps"
	"slices"
	"sync"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/spi"
)

// A watcher reports changes to the feeds of a client's stores.
//
// The servers tell it of every change in a keyspace, through CLIENT TRACKING
// in broadcast mode, so writers do nothing for it and cannot forget to. It
// runs one [session] after another, and its feeds are live only while one is
// known to work.
type watcher struct {
	client *client
	wake   chan struct{} // some feed is waiting to go live
	start  sync.Once

	// mu is held while a feed is called, which keeps those calls in order.
	mu    sync.Mutex
	feeds map[keyspace]map[*store]*subscription
	epoch uint64 // counts the times that the feeds were broken
}

type subscription struct {
	feed spi.Feed
	live bool
}

func newWatcher(c *client) *watcher {
	return &watcher{client: c, wake: make(chan struct{}, 1), feeds: map[keyspace]map[*store]*subscription{}}
}

func (w *watcher) add(s *store, feed spi.Feed) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.feeds[s.space] == nil {
		w.feeds[s.space] = map[*store]*subscription{}
	}
	w.feeds[s.space][s] = &subscription{feed: feed}
	w.start.Do(func() { w.client.life.spawn(w.run) })
	signal(w.wake)
}

// remove ends the calls of a store's feed, if it has one.
func (w *watcher) remove(s *store) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.feeds[s.space], s)
	if len(w.feeds[s.space]) == 0 {
		delete(w.feeds, s.space)
		signal(w.wake)
	}
}

func (w *watcher) run() {
	c := w.client
	var pause backoff
	var failing bool
	for {
		for spaces, _ := w.wanted(); len(spaces) == 0; spaces, _ = w.wanted() {
			select {
			case <-w.wake:
			case <-c.life.ctx.Done():
				return
			}
		}
		err := runSession(w, func() {
			if failing {
				c.log.Info("redis: the invalidation feed works again")
			}
			pause, failing = backoff{}, false
		})
		if err != nil && !failing && c.life.ctx.Err() == nil {
			failing = true
			c.log.Warn("redis: the invalidation feed is broken, so near tiers are not used", "error", c.redact(err))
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
		for _, sub := range w.feeds[space] {
			if !sub.live {
				sub.live = true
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
		for _, sub := range subs {
			if sub.live {
				sub.live = false
				sub.feed.Broken()
			}
		}
	}
	signal(w.wake)
}

func (w *watcher) changed(keys []rueidis.RedisMessage) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, stored := range keys {
		if space, key, ok := splitKey(text(stored)); ok {
			for _, sub := range w.feeds[space] {
				sub.feed.Changed(key)
			}
		}
	}
}

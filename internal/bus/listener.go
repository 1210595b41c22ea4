package bus

import (
	"context"
	"maps"
	"time"

	"github.com/larder-cache/larder/internal/clock"
)

// A listener applies the messages of a link, and keeps its state. Its times are the link's.
type listener struct {
	*link
	serveAloneFor time.Duration

	confirmed time.Duration // when the last message that has come back was sent
	heeded    int64         // the last lostAt that has been acted on
	emptied   time.Duration // when the cache last was
	emptyAt   int64         // when it next is while alone, by the cache's clock
	wasLive   bool          // at some time

	others map[uint64]peer
}

type peer struct {
	next  uint64 // the number that its next message should have
	heard time.Duration
}

// newListener takes over a cache that is empty and suspended.
func newListener(l *link, serveAloneFor time.Duration) *listener {
	r := &listener{link: l, serveAloneFor: serveAloneFor, heeded: -1, emptyAt: clock.Never, others: map[uint64]peer{}}
	if serveAloneFor > 0 {
		r.emptyAt = clock.After(l.cache.Now(), serveAloneFor)
		l.cache.Suspend(false)
	}
	return r
}

func (r *listener) run(ctx context.Context) {
	timer := time.NewTimer(heartbeat)
	defer timer.Stop()
	for {
		timer.Reset(r.review())
		select {
		case m := <-r.inbox:
			if m.sender == r.id {
				r.confirm(m.sent)
			} else {
				r.apply(m)
			}
			r.peers.Store(int64(len(r.others)))
		case <-r.lost:
		case <-timer.C:
		case <-ctx.Done():
			return
		}
	}
}

// review acts on a loss and on the time, and returns how soon it has to be called again.
func (r *listener) review() time.Duration {
	lostAt := r.lostAt.Load()
	if r.live.Load() {
		if left := r.confirmed + patience - r.now(); left > 0 && lostAt == r.heeded {
			return left
		}
		r.goAlone()
	}
	if r.heeded = lostAt; r.cache.Now() >= r.emptyAt {
		r.emptyAt = clock.After(r.cache.Now(), r.serveAloneFor)
		r.reset()
	}
	return min(time.Duration(r.emptyAt-r.cache.Now()), longestPause) // that clock can jump
}

func (r *listener) goAlone() {
	if r.serveAloneFor > 0 {
		r.emptyAt = clock.After(r.cache.Now(), r.serveAloneFor)
		r.log.Warn("the bus is away, so the cache misses other processes' changes for up to its serveAloneFor")
	} else {
		r.cache.Suspend(true)
		r.reset()
		r.log.Warn("the bus is away, so the cache stores nothing")
	}
	r.live.Store(false)
	signal(r.ping)
}

// confirm takes a message of its own, which shows that the bus worked after that was sent.
func (r *listener) confirm(sent time.Duration) {
	r.review()
	if int64(sent) <= r.heeded || r.now()-sent >= patience {
		return
	}
	if r.confirmed = max(r.confirmed, sent); !r.live.Load() {
		r.goLive()
		return
	}
	before := len(r.others)
	if maps.DeleteFunc(r.others, func(_ uint64, p peer) bool { return sent-p.heard > patience }); len(r.others) < before {
		r.log.Warn("another process has left the bus without a goodbye, so the cache is emptied")
		r.reset()
	}
}

func (r *listener) goLive() {
	if r.wasLive {
		r.reset()
		r.log.Info("the bus works again")
	} else {
		r.empty()
	}
	for id, p := range r.others { // which could not be heard
		r.others[id] = peer{p.next, r.now()}
	}
	r.wasLive, r.emptyAt = true, clock.Never
	r.cache.Suspend(false)
	r.live.Store(true)
	r.settle()
}

func (r *listener) apply(m message) {
	p, known := r.others[m.sender]
	if !known && !m.goodbye {
		signal(r.ping) // so that it knows whom to miss
	}
	// The message has taken some time, so what was missed was changed no later than this.
	if changed := r.now() - (m.sent - m.changed); m.number > p.next && changed >= r.emptied && !r.suspended() {
		r.log.Warn("messages on the bus were missed, so the cache is emptied")
		r.reset()
	}
	r.others[m.sender] = peer{max(p.next, m.number+uint64(min(len(m.changes), 1))), r.now()}
	if m.goodbye {
		delete(r.others, m.sender)
	}

	var tags []string
	for _, c := range m.changes {
		switch c.kind {
		case aKey:
			r.cache.DropKey(c.text)
		case aTag:
			tags = append(tags, c.text)
		default:
			r.empty()
		}
	}
	if tags != nil {
		r.cache.DropTags(tags)
	}
	r.received.Add(uint64(len(m.changes)))
}

func (r *listener) suspended() bool { return !r.live.Load() && r.serveAloneFor == 0 }

// reset empties the cache for what may have been missed.
func (r *listener) reset() {
	r.empty()
	r.resets.Add(1)
}

func (r *listener) empty() {
	r.emptied = r.now()
	r.cache.DropAll()
}

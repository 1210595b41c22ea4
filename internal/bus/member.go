package bus

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/spi"
)

const (
	// heartbeat is the longest time between two messages of a member.
	heartbeat = time.Second

	// patience is how long a member, or the bus itself, can be silent before it counts as gone.
	patience = 3 * heartbeat

	// inboxSize is how many messages can wait to be applied. Further ones are lost.
	inboxSize = 1024
)

// A Cache is what a member keeps in step. None of its methods waits for long.
type Cache interface {
	DropKey(encoded string)
	DropTags(names []string)
	DropAll()

	// Suspend makes it store nothing, or ends that.
	Suspend(on bool)

	// Now reads its clock.
	Now() int64
}

// A Member is one cache on a bus. It is safe for concurrent use, but for Join and Leave,
// which take turns.
type Member struct {
	cache  Cache
	log    *slog.Logger
	outbox outbox
	link   atomic.Pointer[link] // or nil

	received, resets atomic.Uint64
}

// NewMember returns a member that has yet to join.
func NewMember(cache Cache, log *slog.Logger) *Member {
	return &Member{cache: cache, log: log, outbox: outbox{wake: make(chan struct{}, 1)}}
}

// SendKey tells the others to drop an encoded key. Like SendTags and SendAll, it does not wait.
func (m *Member) SendKey(encoded string) { m.outbox.add(change{aKey, encoded}) }

// SendTags tells the others to drop the entries that have any of the tags.
func (m *Member) SendTags(names []string) {
	for _, name := range names {
		m.outbox.add(change{aTag, name})
	}
}

// SendAll tells the others to drop everything.
func (m *Member) SendAll() { m.outbox.add(change{kind: everything}) }

// A Status is the state of a member.
type Status struct {
	Live          bool
	Peers, Queued int

	Received uint64 // changes
	Resets   uint64 // times that the cache was emptied for what may have been missed
}

// Status can be called on nil.
func (m *Member) Status() (s Status) {
	if m == nil {
		return s
	}
	s = Status{Queued: m.outbox.len(), Received: m.received.Load(), Resets: m.resets.Load()}
	if l := m.link.Load(); l != nil {
		s.Live, s.Peers = l.live.Load(), int(l.peers.Load())
		s.Queued += int(l.unsent.Load())
	}
	return s
}

// A link is a member's time on one channel. It is the [spi.Receiver] of that.
type link struct {
	*Member
	id      uint64
	joined  time.Time
	channel spi.Channel

	inbox  chan message
	lostAt atomic.Int64  // the time of the last loss
	lost   chan struct{} // wakes the listener
	ping   chan struct{} // asks the sender for a heartbeat now

	flushes chan chan<- error // asks it to send all that is waiting, and to tell the outcome

	live          atomic.Bool
	peers, unsent atomic.Int64

	settle  func()        // the bus has worked, or failed
	settled chan struct{} // closed by that

	leaving chan struct{} // closed to ask the sender for its last messages
	sent    chan error    // its outcome
	stop    context.CancelFunc
	running sync.WaitGroup
}

func (l *link) now() time.Duration { return time.Since(l.joined) }

// Join empties the cache, and starts to keep it in step. It waits until the bus has worked or
// failed, for at most a few seconds, so that a cache is of use from its first call. After an
// error the cache stores nothing.
func (m *Member) Join(ctx context.Context, bus spi.Bus, name string, serveAloneFor time.Duration) error {
	l := &link{
		Member: m, id: rand.Uint64(), joined: time.Now(), inbox: make(chan message, inboxSize),
		lost: make(chan struct{}, 1), ping: make(chan struct{}, 1), flushes: make(chan chan<- error),
		settled: make(chan struct{}), leaving: make(chan struct{}), sent: make(chan error, 1),
	}
	l.settle = sync.OnceFunc(func() { close(l.settled) })
	l.lostAt.Store(-1)
	m.cache.Suspend(true)
	m.cache.DropAll()
	err := panics.Call(func() (err error) {
		if l.channel, err = bus.Join(ctx, spi.Config{Name: name, Logger: m.log}, l); err == nil && l.channel == nil {
			err = errors.New("it opened no channel")
		}
		return err
	})
	if err != nil {
		return err
	}

	life, stop := context.WithCancel(context.Background())
	l.stop = stop
	listener := newListener(l, serveAloneFor)
	l.running.Go(func() { listener.run(life) })
	l.running.Go(func() { l.sent <- (&sender{link: l}).run(life) })
	m.link.Store(l)

	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-l.settled:
	case <-timer.C:
	case <-ctx.Done():
	}
	return nil
}

// Joined reports whether the member has a channel, working or not.
func (m *Member) Joined() bool { return m.link.Load() != nil }

// Leave makes one attempt to send what is waiting and a goodbye, and lets the cache store again.
// If that fails, those who have heard of the member empty their caches when they miss it.
func (m *Member) Leave(ctx context.Context) error {
	defer m.cache.Suspend(false)
	l := m.link.Swap(nil)
	if l == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	defer context.AfterFunc(ctx, l.stop)()
	close(l.leaving)
	if err := <-l.sent; err != nil && l.unsent.Load() > 0 {
		m.log.WarnContext(ctx, "invalidations could not be sent before leaving the bus", "error", err)
		m.SendAll() // on the next channel, if there is one
	}
	l.stop()
	l.running.Wait()
	return panics.Call(l.channel.Close)
}

// Receive implements [spi.Receiver].
func (l *link) Receive(b []byte) {
	m, ok := decode(b)
	if !ok { // a later release's, which may outdate anything
		m = message{goodbye: true, changes: []change{{kind: everything}}}
	}
	select {
	case l.inbox <- m:
	default:
		l.Lost()
	}
}

// Lost implements [spi.Receiver].
func (l *link) Lost() {
	l.lostAt.Store(int64(l.now()))
	signal(l.lost)
}

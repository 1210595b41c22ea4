package redis

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
)

const (
	// heartbeat is how often an idle connection is checked.
	heartbeat = 250 * time.Millisecond

	// surveyInterval is how often servers are asked about their roles.
	surveyInterval = time.Second

	// The names of connections in CLIENT LIST.
	dataName = "larder"
	readName = "larder-read"
	feedName = "larder-feed"
	busName  = "larder-bus"
)

// A client is what the stores of an instance share.
type client struct {
	options *Options
	log     *slog.Logger
	life    *lifetime
	dialer  *dialer
	limiter *limiter
	leases  *leases
	watcher *watcher // of changes
	relay   *watcher // of the bus
	logins  *logins
	cluster *cluster
	orphans *orphans
	sizes   *sizes
	quick   quickLane

	surveyNow  chan struct{} // asks for a survey before its time
	singleKeys atomic.Bool   // the server has refused a script with keys of several slots

	tried   chan struct{} // closed after the first attempt to connect
	state   atomic.Pointer[clientState]
	closing sync.Once

	clockOffset atomic.Pointer[time.Duration] // nil until a server has told its time
}

// A clientState holds the rueidis client, or why there is none. Once there is
// one, it reconnects by itself.
type clientState struct {
	redis rueidis.Client
	err   error
}

func newClient(options *Options, config *tls.Config, log *slog.Logger) *client {
	c := &client{options: options, log: log, life: newLifetime(), tried: make(chan struct{}), surveyNow: make(chan struct{}, 1)}
	c.limiter = newLimiter(options.Timeout)
	c.dialer = &dialer{
		life: c.life, tls: config, patience: options.patience(), log: log, limiter: c.limiter,
		conns: map[*conn]struct{}{}, outages: map[string]*outage{},
	}
	c.logins = &logins{client: c, asking: make(chan struct{}, maxAsking)}
	c.cluster = &cluster{client: c}
	c.sizes = new(sizes)
	c.leases = newLeases(c)
	c.orphans = newOrphans(c)
	c.watcher, c.relay = newWatcher(c, changesTopic), newWatcher(c, busTopic)
	c.life.spawn(c.maintain)
	c.life.spawn(c.leases.keepAlive)
	c.life.spawn(c.orphans.run)
	return c
}

// close returns when the client's connections are closed. Doing that first
// keeps rueidis from waiting on a server that is silent.
func (c *client) close() {
	c.closing.Do(func() {
		c.orphans.close()
		c.life.end()
		c.dialer.dropAll()
		c.life.wait()
	})
}

// do calls fn within the limits of a call.
func (c *client) do(ctx context.Context, fn func(context.Context, rueidis.Client) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	var started bool
	expired, err := c.limiter.run(ctx, func(ctx context.Context) error {
		started = true
		redis, err := c.connected(ctx)
		if err != nil {
			return err
		}
		for pause := new(backoff); ; {
			if err = fn(ctx, redis); err == nil || !c.mayRetry(ctx, err, pause) {
				return err
			}
		}
	})
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case c.life.ctx.Err() != nil:
		err = errClosed
	case !started:
		err = errNoRoom
	case expired && !replied(err, tryAgain):
		err = fmt.Errorf("no answer within %v: %w", c.options.Timeout, os.ErrDeadlineExceeded)
	}
	return fmt.Errorf("redis: %w", c.redact(err))
}

// mayRetry pauses and returns true if a command that failed with err was not
// sent, and the cause is about to pass.
func (c *client) mayRetry(ctx context.Context, err error, pause *backoff) bool {
	switch err { //nolint:errorlint // Only a bare context error says that nothing was sent.
	case context.Canceled, context.DeadlineExceeded:
		// The call shared a dial with one that gave up.
		return sleep(ctx, time.Millisecond)
	case rueidis.ErrNoSlot:
		// If the cluster is whole, rueidis has believed a node that has left it.
		if c.cluster.whole() && !pause.atLongest() {
			signal(c.surveyNow)
			return pause.wait(ctx)
		}
	}
	return false
}

// connected returns the rueidis client. It waits only for the first attempt to
// make one.
func (c *client) connected(ctx context.Context) (rueidis.Client, error) {
	state := c.state.Load()
	if state == nil {
		select {
		case <-c.tried:
			state = c.state.Load()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return state.redis, state.err
}

package redis

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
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
	feedName = "larder-feed"
)

// A client is what the stores of an instance share.
type client struct {
	options *Options
	log     *slog.Logger
	life    *lifetime
	dialer  *dialer
	limiter *limiter
	leases  *leases
	watcher *watcher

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
	c := &client{options: options, log: log, life: newLifetime(), tried: make(chan struct{})}
	c.limiter = newLimiter(options.Timeout)
	c.dialer = &dialer{
		life: c.life, tls: config, patience: options.patience(), log: log, limiter: c.limiter,
		conns: map[*conn]struct{}{}, outages: map[string]*outage{},
	}
	c.leases = newLeases(c)
	c.watcher = newWatcher(c)
	c.life.spawn(c.maintain)
	c.life.spawn(c.leases.keepAlive)
	return c
}

// close returns when the client's connections are closed. Doing that first
// keeps rueidis from waiting on a server that is silent.
func (c *client) close() {
	c.closing.Do(func() {
		c.leases.close()
		c.life.end()
		c.dialer.dropAll()
		c.life.wait()
	})
}

// do calls fn within the limits of a call. It calls fn again if that sent
// nothing, because it shared a dial with a call that gave up.
func (c *client) do(ctx context.Context, fn func(context.Context, rueidis.Client) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	expired, err := c.limiter.run(ctx, func(ctx context.Context) error {
		redis, err := c.connected(ctx)
		if err != nil {
			return err
		}
		for {
			err = fn(ctx, redis)
			//nolint:errorlint // Only a bare context error says that nothing was sent.
			if err != context.Canceled && err != context.DeadlineExceeded || !sleep(ctx, time.Millisecond) {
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
	case expired && !replied(err, tryAgain):
		err = fmt.Errorf("no answer within %v: %w", c.options.Timeout, os.ErrDeadlineExceeded)
	}
	return fmt.Errorf("redis: %w", c.options.redact(err))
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

// maintain makes the rueidis client, looks after it, and closes it.
func (c *client) maintain() {
	redis := c.connect()
	if redis == nil {
		return
	}
	defer redis.Close()
	c.compareClocks(redis)
	for surveys := 1; sleep(c.life.ctx, surveyInterval); surveys++ {
		if surveys%clockSurveys == 0 || c.clockOffset.Load() == nil {
			c.compareClocks(redis)
		}
		// Asking reconnects, which callers with short deadlines may never manage.
		for _, node := range redis.Nodes() {
			err := c.checkMaster(c.life.ctx, node)
			if errors.Is(err, errNotMaster) && redis.Mode() == rueidis.ClientModeStandalone {
				// A managed service fails over by giving the name to another server.
				c.dialer.dropAll()
			}
		}
	}
}

// connect tries until it has a rueidis client, or the lifetime is over.
func (c *client) connect() rueidis.Client {
	var logged string
	for pause := new(backoff); ; {
		state := new(clientState)
		state.redis, state.err = open(c.clientOption())
		if err := state.err; err != nil {
			if len(c.options.Addresses) > 1 && strings.Contains(err.Error(), "cluster support disabled") {
				err = errors.New("several addresses need a cluster, or sentinel.master; this server is standalone")
			}
			state.err = unavailable(c.options.redact(err))
			// The dialer logs what is unreachable.
			if text := state.err.Error(); text != logged && !errors.Is(err, ErrUnavailable) && c.life.ctx.Err() == nil {
				logged = text
				c.log.Error("redis: cannot connect", "error", state.err)
			}
		}
		if c.state.Swap(state) == nil {
			close(c.tried)
		}
		if state.err == nil || !pause.wait(c.life.ctx) {
			return state.redis
		}
	}
}

// open is rueidis.NewClient, which can return a client beside its error.
func open(option rueidis.ClientOption) (rueidis.Client, error) {
	redis, err := rueidis.NewClient(option)
	if err != nil && redis != nil {
		redis.Close()
		redis = nil
	}
	return redis, err
}

// nodeOption describes a client of the one server at addr.
func (c *client) nodeOption(addr string) rueidis.ClientOption {
	option := c.clientOption()
	option.InitAddress, option.ForceSingleClient = []string{addr}, true
	option.Sentinel = rueidis.SentinelOption{}
	option.RingScaleEachConn = 8
	return option
}

func (c *client) clientOption() rueidis.ClientOption {
	o := c.options
	// rueidis takes from this its time limit for a handshake, and how often it pings.
	timing := net.Dialer{Timeout: o.patience(), KeepAlive: heartbeat}
	return rueidis.ClientOption{
		InitAddress: o.Addresses,
		Username:    o.Username,
		Password:    string(o.Password),
		SelectDB:    o.Database,
		ClientName:  dataName,
		Sentinel: rueidis.SentinelOption{
			MasterSet:  o.Sentinel.Master,
			Username:   o.Sentinel.Username,
			Password:   string(o.Sentinel.Password),
			ClientName: dataName,
			Dialer:     timing,
			// Without this, one missed announcement leaves the client on the old master.
			TopologyRefreshInterval: surveyInterval,
		},
		ClusterOption: rueidis.ClusterOption{MaxMovedRedirections: 8},

		DialCtxFn:        c.dialer.dial,
		Dialer:           timing,
		TLSConfig:        c.dialer.tls, // picks the ports of a cluster's nodes
		ConnWriteTimeout: o.patience(),

		// Its cache would break read-your-write, and it retries without end.
		DisableCache: true,
		DisableRetry: true,

		// A command that its caller gave up on is still sent. With one
		// connection to a server, it cannot overtake the commands after it.
		PipelineMultiplex:   -1,
		AlwaysPipelining:    true,
		RingScaleEachConn:   queueScale,
		ReadBufferEachConn:  64 << 10,
		WriteBufferEachConn: 64 << 10,
	}
}

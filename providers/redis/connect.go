package redis

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"strings"

	"github.com/redis/rueidis"
)

// connect tries until it has a rueidis client, or the lifetime is over.
func (c *client) connect() rueidis.Client {
	var logged string
	for pause := new(backoff); ; {
		state := new(clientState)
		state.redis, state.err = c.openDeployment(dataName)
		if err := state.err; err != nil {
			if len(c.options.Addresses) > 1 && strings.Contains(err.Error(), "cluster support disabled") {
				err = errors.New("several addresses need a cluster, or sentinel.master; this server is standalone")
			}
			state.err = unavailable(c.redact(err))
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

// openDeployment opens a client that finds the server of each key.
func (c *client) openDeployment(name string) (rueidis.Client, error) {
	option := c.clientOption()
	option.ClientName = name
	redis, err := detect(option)

	// From version 8 of a server, rueidis asks CLUSTER SHARDS. If that is refused
	// it fails, or takes a node of the cluster for a standalone server.
	switch {
	case err != nil && strings.Contains(strings.ToUpper(err.Error()), "SHARDS"):
	case err == nil && redis.Mode() == rueidis.ClientModeStandalone && c.inCluster(redis):
		redis.Close()
	default:
		return redis, err
	}
	// It asks CLUSTER SLOTS if it logs in with RESP2. A name would then need
	// the permission for CLIENT SETNAME.
	option.AlwaysRESP2, option.ClientName = true, ""
	return detect(option)
}

func (c *client) inCluster(node rueidis.Client) bool {
	hello, _ := c.hello(c.life.ctx, node)
	return text(hello["mode"]) == "cluster"
}

// detect is open, but takes a single server for standalone whatever the words in
// which it refuses to give a slot map. rueidis knows only those of Redis itself.
func detect(option rueidis.ClientOption) (rueidis.Client, error) {
	redis, err := open(option)
	_, refused := rueidis.IsRedisErr(err)
	if refused && len(option.InitAddress) == 1 && option.Sentinel.MasterSet == "" && !notReady.MatchString(err.Error()) {
		option.ForceSingleClient = true
		return open(option)
	}
	return redis, err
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

// dial connects to the server at addr, and finds the credentials to log in with.
// For seed, see [conn].
func (c *client) dial(ctx context.Context, addr, seed string, sentinel bool) (net.Conn, error) {
	if err := c.dialer.refusal(addr); err != nil {
		return nil, err
	}
	o := c.options
	login := rueidis.AuthCredentials{Username: o.Username, Password: string(o.Password)}
	var err error
	if sentinel {
		login = rueidis.AuthCredentials{Username: o.Sentinel.Username, Password: string(o.Sentinel.Password)}
	} else if o.Credentials != nil {
		if login, err = c.logins.ask(ctx); err != nil {
			return nil, err
		}
	}
	conn, err := c.dialer.dial(ctx, addr, seed)
	if err != nil {
		return nil, err
	}
	return &loginConn{conn, login}, nil
}

// nodeOption describes a client of the one server at addr.
func (c *client) nodeOption(addr string) rueidis.ClientOption {
	option := c.clientOption()
	option.InitAddress, option.ForceSingleClient = []string{addr}, true
	option.Sentinel = rueidis.SentinelOption{}
	option.RingScaleEachConn = 8
	option.DialCtxFn = func(ctx context.Context, addr string, _ *net.Dialer, _ *tls.Config) (net.Conn, error) {
		return c.dial(ctx, addr, "", false)
	}
	return option
}

func (c *client) clientOption() rueidis.ClientOption {
	o := c.options
	// rueidis takes from this its time limit for a handshake, and how often it pings.
	timing := net.Dialer{Timeout: o.patience(), KeepAlive: heartbeat}
	// A dial is told nothing else that could mark a Sentinel. The field has no other effect.
	sentinelTiming := timing
	sentinelTiming.FallbackDelay = -1
	return rueidis.ClientOption{
		InitAddress: o.Addresses,
		SelectDB:    o.Database,
		ClientName:  dataName,
		Sentinel: rueidis.SentinelOption{
			MasterSet:  o.Sentinel.Master,
			ClientName: dataName,
			Dialer:     sentinelTiming,
			// Without this, one missed announcement leaves the client on the old master.
			TopologyRefreshInterval: surveyInterval,
		},
		ClusterOption: rueidis.ClusterOption{MaxMovedRedirections: 8},

		DialCtxFn: func(ctx context.Context, addr string, timing *net.Dialer, _ *tls.Config) (net.Conn, error) {
			target, seed := c.cluster.route(addr)
			return c.dial(ctx, target, seed, timing.FallbackDelay < 0)
		},
		AuthCredentialsFn: loginOf,
		Dialer:            timing,
		TLSConfig:         c.dialer.tls, // picks the ports of a cluster's nodes
		ConnWriteTimeout:  o.patience(),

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

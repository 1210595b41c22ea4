package redis

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// forgetAfter ends the probing of an address that nobody asks for any more,
// such as that of a node that has left its cluster.
const forgetAfter = time.Minute

// A dialer makes and owns every connection of a client, and is its circuit
// breaker.
//
// A circuit is one address, so a dead node does not fail the rest of a cluster.
// It opens when a dial fails or a connection goes silent. Dials then fail at
// once, until a probe in the background gets an answer. Calls on a working
// connection never come here, and so pay nothing.
type dialer struct {
	life     *lifetime
	tls      *tls.Config
	patience time.Duration
	log      *slog.Logger
	limiter  *limiter

	mu      sync.Mutex
	conns   map[*conn]struct{}
	outages map[string]*outage
}

// An outage is an open circuit. Its fields are guarded by dialer.mu.
type outage struct {
	err    error
	wanted time.Time
}

// dial connects to addr, and opens its circuit if that fails. For seed, see [conn].
func (d *dialer) dial(ctx context.Context, addr, seed string) (net.Conn, error) {
	// The attempt outlasts an impatient caller, or it would never be seen to fail.
	var c *conn
	var err error
	finished := make(chan struct{})
	started := d.life.spawn(func() {
		if c, err = d.connect(addr, seed); err != nil {
			err = d.trip(addr, err)
		}
		select {
		case finished <- struct{}{}:
		case <-ctx.Done():
			if err == nil {
				_ = c.Close()
			}
		}
	})
	if !started {
		return nil, errClosed
	}
	select {
	case <-finished:
		if err != nil {
			return nil, err
		}
		return c, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// refusal returns an error if the circuit of addr is open.
func (d *dialer) refusal(addr string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	o := d.outages[addr]
	if o == nil {
		return nil
	}
	o.wanted = time.Now()
	return o.err
}

// connect returns a connection on which a server has answered.
func (d *dialer) connect(addr, seed string) (*conn, error) {
	ctx, cancel := context.WithTimeout(d.life.ctx, d.patience)
	defer cancel()
	dial := new(net.Dialer).DialContext
	if d.tls != nil {
		dial = (&tls.Dialer{Config: d.tls}).DialContext
	}
	raw, err := dial(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: raw, dialer: d, addr: addr, seed: seed, opened: time.Now()}
	stop := context.AfterFunc(ctx, c.drop)
	err = ping(c)
	if !stop() {
		err = fmt.Errorf("%s did not answer within %v", addr, d.patience)
	}

	d.mu.Lock()
	if err == nil {
		err = d.life.ctx.Err()
	}
	if err == nil {
		d.conns[c] = struct{}{}
	}
	d.mu.Unlock()
	if err != nil {
		c.drop()
		return nil, err
	}
	return c, nil
}

// notReady matches the answers to PING of a server that would refuse a read too.
// Any other refusal says nothing about reads: PING can be forbidden or renamed,
// and a server that cannot save to its disk refuses it along with writes.
var notReady = regexp.MustCompile(`^-?(LOADING|BUSY|MASTERDOWN|DENIED|(ERR )?max number of clients)`)

func ping(c *conn) error {
	if _, err := io.WriteString(c, "*1\r\n$4\r\nPING\r\n"); err != nil {
		return err
	}
	line, err := bufio.NewReader(c).ReadSlice('\n')
	if err != nil {
		return fmt.Errorf("%s did not answer PING (is the tls setting right?): %w", c.addr, err)
	}
	if isReply := line[0] == '+' || line[0] == '-'; !isReply || notReady.Match(line) {
		return fmt.Errorf("%s answered PING with %.200q", c.addr, strings.TrimSpace(string(line)))
	}
	return nil
}

// trip opens the circuit of addr, and returns the error that dials now get.
func (d *dialer) trip(addr string, cause error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	o := d.outages[addr]
	if o == nil {
		o = &outage{wanted: time.Now()}
		if !d.life.spawn(func() { d.probe(addr, o, cause) }) {
			return errClosed
		}
		d.outages[addr] = o
	}
	o.err = unavailable(cause)
	return o.err
}

// probe closes the circuit once the server answers.
func (d *dialer) probe(addr string, o *outage, cause error) {
	d.log.Warn("redis: server is unreachable", "address", addr, "error", cause)
	for pause := new(backoff); pause.wait(d.life.ctx); {
		c, err := d.connect(addr, "")

		d.mu.Lock()
		over := err == nil || time.Since(o.wanted) > forgetAfter
		if over {
			delete(d.outages, addr)
		} else {
			o.err = unavailable(err)
		}
		d.mu.Unlock()

		if err == nil {
			c.drop()
			d.log.Info("redis: server is reachable again", "address", addr)
		}
		if over {
			return
		}
	}
}

// dropAll closes every connection, which fails the calls that wait on them.
func (d *dialer) dropAll() { d.dropIf(func(*conn) bool { return true }) }

func (d *dialer) dropIf(unwanted func(*conn) bool) {
	d.mu.Lock()
	conns := slices.Collect(maps.Keys(d.conns))
	d.mu.Unlock()
	for _, c := range conns {
		if unwanted(c) {
			c.drop()
		}
	}
}

// A conn notes when it last heard from its server.
type conn struct {
	net.Conn
	dialer *dialer
	addr   string
	seed   string // the configured address that rueidis asked for, if it did; see cluster.route
	opened time.Time
	heard  atomic.Int64 // a time.Duration since opened
	closed atomic.Bool
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.heard.Store(int64(time.Since(c.opened)))
	}
	return n, err
}

// Write yields afterwards if many calls are in flight, so that the next write
// carries several commands. A write costs both ends far more than a command does.
// rueidis's MaxFlushDelay gathers commands by sleeping, which adds latency.
func (c *conn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if len(p) < fullWrite && c.dialer.limiter.inFlight() >= crowd {
		runtime.Gosched()
	}
	return n, err
}

const (
	crowd     = 8
	fullWrite = 4 << 10 // bytes, from which a write is worth its cost
)

// Close opens the circuit if the server has gone silent. rueidis pings an idle
// connection, and closes one whose ping goes unanswered.
func (c *conn) Close() error {
	silence := time.Since(c.opened) - time.Duration(c.heard.Load())
	if !c.closed.Swap(true) && silence >= c.dialer.patience {
		_ = c.dialer.trip(c.addr, fmt.Errorf("%s has been silent for %v", c.addr, silence.Round(time.Millisecond)))
	}
	c.drop()
	return nil
}

// drop closes the connection without the farewell of TLS, which can block.
func (c *conn) drop() {
	c.closed.Store(true)
	raw := c.Conn
	if secure, ok := raw.(*tls.Conn); ok {
		raw = secure.NetConn()
	}
	_ = raw.Close()

	c.dialer.mu.Lock()
	defer c.dialer.mu.Unlock()
	delete(c.dialer.conns, c)
}

package redistest

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"maps"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// A Proxy stands between clients and one server that does not use TLS. It
// counts their commands, and loses their traffic on demand. It is safe for
// concurrent use.
type Proxy struct {
	rewrite atomic.Pointer[func(command []string) []string]

	// Addr is the host:port to give to clients.
	Addr string

	running sync.WaitGroup

	mu     sync.Mutex
	target string
	links  map[*link]struct{}
	sent   map[string]int
	fault  fault
	closed bool
	served int
}

type fault struct {
	requests, replies bool   // what is lost
	name              string // of the clients that lose it; empty for all
}

type link struct {
	client, server net.Conn

	// Guarded by Proxy.mu.
	name    string
	damaged bool
}

// NewProxy starts a proxy for a server. It stops when the test ends.
func NewProxy(tb testing.TB, server *Server) *Proxy {
	tb.Helper()
	listener, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	if err != nil {
		tb.Fatal(err)
	}
	p := &Proxy{Addr: listener.Addr().String(), target: server.Addr, links: map[*link]struct{}{}, sent: map[string]int{}}
	p.running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			p.running.Go(func() { p.serve(client) })
		}
	})
	tb.Cleanup(func() {
		_ = listener.Close()
		p.mu.Lock()
		p.closed = true
		p.mu.Unlock()
		p.Cut()
		p.running.Wait()
	})
	return p
}

// BlackHole loses all traffic until [Proxy.Heal], and closes nothing.
func (p *Proxy) BlackHole() { p.set(fault{requests: true, replies: true}) }

// BlackHoleClient is [Proxy.BlackHole] for the connections that give this name
// in their HELLO command.
func (p *Proxy) BlackHoleClient(name string) { p.set(fault{requests: true, replies: true, name: name}) }

// LoseReplies lets commands run, and loses what the server sends, until
// [Proxy.Heal].
func (p *Proxy) LoseReplies() { p.set(fault{replies: true}) }

// Heal ends the fault, and closes the connections that lost traffic to it.
func (p *Proxy) Heal() { p.set(fault{}) }

func (p *Proxy) set(f fault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.fault = f
	for l := range p.links {
		if l.damaged {
			l.close()
		}
	}
}

// Rewrite shows fn each command. Unless fn returns nil, the server gets that in
// its place. It replaces any earlier function.
func (p *Proxy) Rewrite(fn func(command []string) []string) { p.rewrite.Store(&fn) }

// Refusal returns a command that a server answers with that error.
func Refusal(reply string) []string { return []string{"EVAL", "return {err = ARGV[1]}", "0", reply} }

// SetClockAhead is a [Proxy.Rewrite] that makes the answers to TIME later by that many seconds.
func (p *Proxy) SetClockAhead(seconds int64) {
	p.Rewrite(func(command []string) []string {
		if !strings.EqualFold(command[0], "TIME") {
			return nil
		}
		return []string{"EVAL", fmt.Sprintf("local t = redis.call('TIME'); return {tostring(t[1] + %d), t[2]}", seconds), "0"}
	})
}

// Retarget sends new connections to another server, as when a host name moves.
func (p *Proxy) Retarget(server *Server) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = server.Addr
}

// Cut closes every connection. Clients can connect again at once.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		l.close()
	}
}

// Connections returns the number of open connections.
func (p *Proxy) Connections() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.links)
}

// Accepted returns the number of connections ever made.
func (p *Proxy) Accepted() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.served
}

// Sent returns how often clients have sent each command, lost or not, by its
// name in upper case. It leaves out the heartbeats PING, HELLO and TIME.
func (p *Proxy) Sent() map[string]int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.sent)
}

// ResetSent sets the counts of [Proxy.Sent] to zero.
func (p *Proxy) ResetSent() {
	p.mu.Lock()
	defer p.mu.Unlock()
	clear(p.sent)
}

func (p *Proxy) serve(client net.Conn) {
	p.mu.Lock()
	target := p.target
	p.mu.Unlock()
	server, err := net.Dial("tcp", target)
	if err != nil {
		_ = client.Close()
		return
	}
	l := &link{client: client, server: server}
	p.mu.Lock()
	p.links[l] = struct{}{}
	p.served++
	if p.closed {
		l.close()
	}
	p.mu.Unlock()

	p.running.Go(func() { p.copyReplies(l) })
	p.copyRequests(l)

	p.mu.Lock()
	delete(p.links, l)
	p.mu.Unlock()
}

func (p *Proxy) copyRequests(l *link) {
	defer l.close()
	r := bufio.NewReader(l.client)
	for {
		raw, args, err := readCommand(r)
		if err != nil {
			return
		}
		p.note(l, args)
		if rewrite := p.rewrite.Load(); rewrite != nil {
			if command := (*rewrite)(args); command != nil {
				raw = fmt.Appendf(nil, "*%d\r\n", len(command))
				for _, arg := range command {
					raw = fmt.Appendf(raw, "$%d\r\n%s\r\n", len(arg), arg)
				}
			}
		}
		if !p.loses(l, false) {
			if _, err := l.server.Write(raw); err != nil {
				return
			}
		}
	}
}

func (p *Proxy) copyReplies(l *link) {
	defer l.close()
	buf := make([]byte, 32<<10)
	for {
		n, err := l.server.Read(buf)
		if err != nil {
			return
		}
		if !p.loses(l, true) {
			if _, err := l.client.Write(buf[:n]); err != nil {
				return
			}
		}
	}
}

func (p *Proxy) note(l *link, args []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch command := strings.ToUpper(args[0]); command {
	case "PING", "TIME":
	case "HELLO":
		if n := len(args); n > 2 && args[n-2] == "SETNAME" {
			l.name = args[n-1]
		}
	default:
		p.sent[command]++
	}
}

func (p *Proxy) loses(l *link, reply bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	f := p.fault
	lost := (reply && f.replies || !reply && f.requests) && (f.name == "" || f.name == l.name)
	l.damaged = l.damaged || lost
	return lost
}

func (l *link) close() {
	_ = l.client.Close()
	_ = l.server.Close()
}

// readCommand reads an array of bulk strings, the form that commands take.
func readCommand(r *bufio.Reader) (raw []byte, args []string, err error) {
	var buf bytes.Buffer
	length := func(kind byte) (int, error) {
		line, err := r.ReadString('\n')
		if err != nil {
			return 0, err
		}
		buf.WriteString(line)
		n, err := strconv.Atoi(strings.TrimSpace(line[1:]))
		if err != nil || line[0] != kind || n < 0 || n == 0 && kind == '*' {
			return 0, fmt.Errorf("not a command: %q", line)
		}
		return n, nil
	}
	count, err := length('*')
	if err != nil {
		return nil, nil, err
	}
	for range count {
		n, err := length('$')
		if err != nil {
			return nil, nil, err
		}
		start := buf.Len()
		if _, err := io.CopyN(&buf, r, int64(n)+2); err != nil {
			return nil, nil, err
		}
		args = append(args, string(buf.Bytes()[start:start+n]))
	}
	return buf.Bytes(), args, nil
}

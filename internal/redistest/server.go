package redistest

import (
	"context"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"
)

const (
	host = "127.0.0.1"

	// patience bounds every wait. It is long because machines that run tests
	// are busy, and no passing test waits it out.
	patience = 30 * time.Second
)

// A Server is one server process. Its methods fail the test that started it,
// so they are for that test's goroutine.
type Server struct {
	// Addr is the server's host:port. It stays the same over a restart.
	Addr string

	// Certs is set if the server was started [WithTLS].
	Certs *Certs

	tb       testing.TB
	dir      string
	port     string
	busPort  string
	config   []string
	password string
	sentinel bool

	process *os.Process
	exited  chan struct{}
}

// An Option changes how a server starts.
type Option func(*Server)

// WithConfig adds lines to the server's configuration file.
func WithConfig(lines ...string) Option {
	return func(s *Server) { s.config = append(s.config, lines...) }
}

// WithPassword makes the default user, and so every client, need a password.
func WithPassword(password string) Option {
	return func(s *Server) {
		s.password = password
		s.config = append(s.config, "requirepass "+password, "masterauth "+password)
	}
}

// WithUser adds an ACL user with rules such as "~app:* +@all".
func WithUser(name, password, rules string) Option {
	return WithConfig(fmt.Sprintf("user %s on >%s %s", name, password, rules))
}

// WithTLS makes a server accept only TLS, from clients that show the
// certificate in [Server.Certs]. The servers that are given one such option
// share the certificate, and use TLS among themselves.
func WithTLS() Option {
	var certs *Certs
	return func(s *Server) {
		if certs == nil {
			certs = newCerts(s.tb, s.dir)
		}
		s.secure(certs)
	}
}

func (s *Server) secure(certs *Certs) {
	s.Certs = certs
	s.config = append(s.config, "port 0", "tls-port "+s.port, "tls-replication yes", "tls-cluster yes",
		"tls-cert-file "+strconv.Quote(certs.CertFile),
		"tls-key-file "+strconv.Quote(certs.KeyFile),
		"tls-ca-cert-file "+strconv.Quote(certs.CAFile))
}

// Start starts a standalone server, and returns once it accepts connections.
func Start(tb testing.TB, opts ...Option) *Server {
	tb.Helper()
	program(tb)
	s := &Server{tb: tb, dir: tb.TempDir(), port: freePort(tb)}
	s.Addr = net.JoinHostPort(host, s.port)
	s.config = []string{"bind " + host, "port " + s.port, "dir " + strconv.Quote(s.dir)}
	for _, opt := range opts {
		opt(s)
	}
	if !s.sentinel {
		s.config = append(s.config, `save ""`, "repl-diskless-sync-delay 0")
	}
	if err := os.WriteFile(s.path("redis.conf"), []byte(strings.Join(s.config, "\n")+"\n"), 0o600); err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(s.Kill)
	s.Restart()
	return s
}

// Kill ends the process as a crash would. It does nothing to a dead server.
func (s *Server) Kill() {
	if s.process != nil {
		_ = s.process.Kill() // It may have exited by itself.
		<-s.exited
		s.process = nil
	}
}

// Restart kills the server if it is running, and starts it again with no data.
func (s *Server) Restart() {
	s.tb.Helper()
	s.Kill()
	_ = os.Remove(s.path("dump.rdb")) // Only replication leaves one.
	log, err := os.Create(s.path("log"))
	if err != nil {
		s.tb.Fatal(err)
	}
	defer func() { _ = log.Close() }()

	cmd, ready := exec.Command(program(s.tb), s.path("redis.conf")), "Ready to accept connections"
	if s.sentinel {
		cmd.Args, ready = append(cmd.Args, "--sentinel"), "+monitor"
	}
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, dieWithParent()
	if err := cmd.Start(); err != nil {
		s.tb.Fatal(err)
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		defer close(exited)
		_ = cmd.Wait() // Being killed is the normal end.
	}()

	// The log, unlike a reply on the port, can come only from this process.
	Eventually(s.tb, "the server to start", func() bool {
		text, _ := os.ReadFile(log.Name())
		select {
		case <-exited:
			s.tb.Fatalf("the server exited:\n%s", text)
		default:
		}
		return strings.Contains(string(text), ready)
	})
}

// Do runs one command on a connection of its own, and fails the test if the
// reply is an error.
func (s *Server) Do(command ...string) *rueidis.RedisMessage {
	s.tb.Helper()
	option := rueidis.ClientOption{
		InitAddress: []string{s.Addr}, Password: s.password, TLSConfig: s.tlsConfig(),
		ForceSingleClient: true, DisableCache: true, DisableRetry: true, PipelineMultiplex: -1,
		RingScaleEachConn: 2, ReadBufferEachConn: 4096, WriteBufferEachConn: 4096,
	}
	client, err := rueidis.NewClient(option)
	if client != nil {
		defer client.Close()
	}
	if err != nil {
		s.tb.Fatalf("connecting to %s: %v", s.Addr, err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	reply, err := client.Do(ctx, client.B().Arbitrary(command[0]).Args(command[1:]...).Build()).ToMessage()
	if err != nil && !rueidis.IsRedisNil(err) {
		s.tb.Fatalf("%q on %s: %v", command, s.Addr, err)
	}
	return &reply
}

// Int is [Server.Do] for a command that answers with a number.
func (s *Server) Int(command ...string) int64 {
	s.tb.Helper()
	return must(s, s.Do(command...).AsInt64)
}

// Text is [Server.Do] for a command that answers with a string.
func (s *Server) Text(command ...string) string {
	s.tb.Helper()
	return must(s, s.Do(command...).ToString)
}

// Strings is [Server.Do] for a command that answers with a list of strings.
func (s *Server) Strings(command ...string) []string {
	s.tb.Helper()
	return must(s, s.Do(command...).AsStrSlice)
}

func must[T any](s *Server, parse func() (T, error)) T {
	s.tb.Helper()
	v, err := parse()
	if err != nil {
		s.tb.Fatalf("reply from %s: %v", s.Addr, err)
	}
	return v
}

func (s *Server) tlsConfig() *tls.Config {
	if s.Certs == nil {
		return nil
	}
	return s.Certs.Client
}

// Dir returns the directory in which the server saves its data.
func (s *Server) Dir() string { return s.dir }

func (s *Server) path(name string) string { return filepath.Join(s.dir, name) }

// Eventually polls until done returns true, and fails the test if that takes
// too long. what completes the sentence "timed out waiting for".
func Eventually(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("timed out waiting for %s", what)
		}
		time.Sleep(pause)
	}
}

func program(tb testing.TB) string {
	tb.Helper()
	for _, name := range []string{"redis-server", "valkey-server"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	const missing = "neither redis-server nor valkey-server is in PATH; `make test` installs one"
	if os.Getenv("LARDERTEST_REQUIRE_REDIS") == "1" {
		tb.Fatal(missing)
	}
	tb.Skip(missing)
	return ""
}

var portsTaken sync.Map

// freePort returns a port below the range that systems hand out by themselves,
// so that it stays free while its server is down.
func freePort(tb testing.TB) string {
	tb.Helper()
	for range 100 {
		port := strconv.Itoa(12000 + rand.N(14000))
		if _, taken := portsTaken.LoadOrStore(port, true); taken {
			continue
		}
		if l, err := net.Listen("tcp", net.JoinHostPort(host, port)); err == nil && l.Close() == nil {
			return port
		}
	}
	tb.Fatal("found no free port")
	return ""
}

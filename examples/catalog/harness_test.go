//go:build unix

package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait. It is long because it only matters on failure.
const patience = time.Minute

var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "catalog")
	if err != nil {
		panic(err)
	}
	binary = filepath.Join(dir, "catalog")
	code := 1
	if out, err := exec.Command("go", "build", "-o", binary, ".").CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "building the catalog: %v\n%s", err, out)
	} else {
		code = m.Run()
	}
	_ = os.RemoveAll(dir)
	os.Exit(code)
}

// A service is a running catalog process.
type service struct {
	t      *testing.T
	url    string
	client *http.Client
	cmd    *exec.Cmd
	exited chan struct{}

	mu  sync.Mutex
	log strings.Builder
}

// start runs the binary on a free loopback port, and returns once it listens.
func start(t *testing.T, config, database string, env ...string) *service {
	t.Helper()
	s := &service{t: t, exited: make(chan struct{})}
	s.client = &http.Client{Timeout: patience, Transport: &http.Transport{MaxIdleConnsPerHost: 16}}
	s.cmd = exec.Command(binary, "-addr", "127.0.0.1:0", "-config", config, "-db", database, "-watch", "20ms")
	s.cmd.Env, s.cmd.Stderr = append([]string{}, env...), s // no LARDER_ variable is inherited
	if err := s.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = s.cmd.Wait() // stop looks at the exit code
		close(s.exited)
	}()
	t.Cleanup(func() {
		_ = s.cmd.Process.Kill()
		<-s.exited
		s.client.CloseIdleConnections()
		if t.Failed() {
			t.Logf("the service logged:\n%s", s.logged())
		}
	})

	listening := regexp.MustCompile(`msg=listening url=(\S+)\n`)
	s.await("the service to listen", func() bool { return listening.MatchString(s.logged()) })
	s.url = listening.FindStringSubmatch(s.logged())[1]
	return s
}

func (s *service) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(p)
}

func (s *service) logged() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.String()
}

func (s *service) await(what string, done func() bool) {
	s.t.Helper()
	for deadline := time.Now().Add(patience); !done(); {
		select {
		case <-s.exited:
			s.t.Fatalf("the service exited during the wait for %s", what)
		case <-time.After(10 * time.Millisecond):
		}
		if s.t.Failed() || time.Now().After(deadline) {
			s.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// stop sends SIGTERM, and expects a clean exit.
func (s *service) stop() {
	s.t.Helper()
	if err := s.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		s.t.Fatal(err)
	}
	select {
	case <-s.exited:
	case <-time.After(patience):
		s.t.Fatal("the service did not exit")
	}
	if !s.cmd.ProcessState.Success() {
		s.t.Fatalf("the service ended with %v", s.cmd.ProcessState)
	}
}

func (s *service) request(method, path, body string) (status int, answer string, err error) {
	req, err := http.NewRequest(method, s.url+path, strings.NewReader(body))
	if err != nil {
		return 0, "", err
	}
	resp, err := s.client.Do(req)
	if err != nil {
		return 0, "", err
	}
	defer func() { _ = resp.Body.Close() }()
	data, err := io.ReadAll(resp.Body)
	return resp.StatusCode, strings.TrimSpace(string(data)), err
}

// must returns the answer to a request that has to succeed.
func (s *service) must(method, path, body string) string {
	s.t.Helper()
	status, answer, err := s.request(method, path, body)
	if err != nil || status != http.StatusOK {
		s.t.Fatalf("%s %s: %d %s, %v", method, path, status, answer, err)
	}
	return answer
}

// metric returns the value of a series, or -1 if there is none.
func (s *service) metric(name, labels string) float64 {
	s.t.Helper()
	for line := range strings.Lines(s.must("GET", "/metrics", "")) {
		if text, ok := strings.CutPrefix(line, "larder_cache_"+name+`{cache="products",`+labels+"} "); ok {
			v, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
			if err != nil {
				s.t.Fatal(err)
			}
			return v
		}
	}
	return -1
}

func path(id int64) string { return fmt.Sprint("/products/", id) }

func encode(p Product) string {
	data, _ := json.Marshal(p) // a Product always encodes
	return string(data)
}

// rows reads the database directly.
func rows(t *testing.T, database string) map[int64]Product {
	t.Helper()
	db, err := openDatabase(t.Context(), database)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = db.Close() }()
	result, err := db.Query("SELECT id, name, price_cents, stock FROM products")
	if err != nil {
		t.Fatal(err)
	}
	all := map[int64]Product{}
	for result.Next() {
		var id int64
		var p Product
		if err := result.Scan(&id, &p.Name, &p.PriceCents, &p.Stock); err != nil {
			t.Fatal(err)
		}
		all[id] = p
	}
	if err := result.Err(); err != nil {
		t.Fatal(err)
	}
	return all
}

// A file is a private copy of a configuration.
type file struct {
	t          *testing.T
	path, text string
}

func copyOf(t *testing.T, name string) *file {
	t.Helper()
	text, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	f := &file{t, filepath.Join(t.TempDir(), name), string(text)}
	f.edit()
	return f
}

// edit replaces pairs of old and new text, and rewrites the file in place.
func (f *file) edit(pairs ...string) {
	f.t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if !strings.Contains(f.text, pairs[i]) {
			f.t.Fatalf("the file does not have %q", pairs[i])
		}
		f.text = strings.Replace(f.text, pairs[i], pairs[i+1], 1)
	}
	if err := os.WriteFile(f.path, []byte(f.text), 0o600); err != nil {
		f.t.Fatal(err)
	}
}

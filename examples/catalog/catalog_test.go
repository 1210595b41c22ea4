//go:build unix

package main

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func TestAPI(t *testing.T) {
	database := filepath.Join(t.TempDir(), "odd name?#%.db")
	s := start(t, "caches.yaml", database)

	const tea = `{"name":"Tea'); DROP TABLE products; --","priceCents":450,"stock":1}`
	for _, step := range []struct {
		method, path, body string
		status             int
		want               string
	}{
		{"GET", "/products/1", "", 200, `{"name":"Rye flour","priceCents":340,"stock":120}`},
		{"GET", "/products?ids=1,3,99", "", 200, `"stock":120},"3":{"name":"Sea salt","priceCents":215,"stock":400}}`},
		{"GET", "/products/4", "", 404, "no such product"},
		{"PUT", "/products/4", tea, 200, tea},
		{"GET", "/products/4", "", 200, tea},
		{"POST", "/products/4/orders", "", 200, `"stock":0`},
		{"POST", "/products/4/orders", "", 409, "sold out"},
		{"POST", "/products/5/orders", "", 404, "no such product"},
		{"DELETE", "/products/2", "", 200, "{}"},
		{"GET", "/products/2", "", 404, "no such product"},

		{"GET", "/categories/baking", "", 200, "[1,3]"},
		{"GET", "/categories/baking?page=2", "", 200, "[]"},
		{"GET", "/categories/drinks", "", 200, "[]"},
		{"PUT", "/categories/baking/4", "", 200, "{}"},
		{"GET", "/metrics", "", 200, `larder_cache_entries{cache="lists",provider="native"} 1` + "\n"},
		{"GET", "/categories/baking", "", 200, "[1,3,4]"},
		{"DELETE", "/categories/baking/1", "", 200, "{}"},
		{"GET", "/categories/baking", "", 200, "[3,4]"},

		{"GET", "/categories/baking?page=0", "", 400, "from 1"},
		{"PUT", "/categories/" + strings.Repeat("x", 101) + "/1", "", 400, "at most 100"},
		{"GET", "/products/x", "", 400, "positive whole number"},
		{"GET", "/products", "", 400, "positive whole number"},
		{"GET", "/products?ids=1" + strings.Repeat(",1", maxListed), "", 400, "more than 100"},
		{"PUT", "/products/5", `{"title":"x"}`, 400, "unknown field"},
		{"PUT", "/products/5", `{"name":" "}`, 400, "no name"},
		{"PUT", "/products/5", `{"name":"x"} {}`, 400, "goes on"},
		{"PUT", "/products/5", `{"name":"x","stock":-1}`, 400, "negative"},
		{"PUT", "/products/5", `{"name":"` + strings.Repeat("x", maxBodyBytes) + `"}`, 400, "too large"},

		{"GET", "/metrics", "", 200, `larder_cache_removals_total{cache="products",provider="native"}`},
		{"GET", "/debug/caches", "", 200, "<!doctype html>"},
		{"GET", "/debug/caches/?format=json", "", 200, `{"key":"writer.mode","value":"behind"}`},
	} {
		status, answer, err := s.request(step.method, step.path, step.body)
		if err != nil || status != step.status || !strings.Contains(answer, step.want) {
			t.Errorf("%s %s: %d %s, %v; want %d with %s", step.method, step.path, status, answer, err, step.status, step.want)
		}
	}
	s.stop()

	s = start(t, "caches.yaml", database)
	want := `{"4":` + strings.Replace(tea, `"stock":1`, `"stock":0`, 1) + "}"
	if got := s.must("GET", "/products?ids=2,4,5", ""); got != want {
		t.Errorf("after a restart the products are %s, want %s", got, want)
	}
	s.stop()
}

const (
	clients      = 4
	idsPerClient = 200
	maxRequests  = 500_000 // of each client, which stops long before
	sharedID     = 1
	sharedStock  = 10_000_000
)

// A client writes to ids of its own, and orders the product that all share.
type client struct {
	acknowledged map[int64]*Product // nil once deleted
	orders       int64
}

// run goes on until the service stops answering, which it may once stopping is set.
func (c *client) run(t *testing.T, s *service, number int64, answered *atomic.Int64, stopping *atomic.Bool) {
	random := rand.New(rand.NewPCG(1, uint64(number)))
	for n := range int64(maxRequests) {
		id := 1000*(number+1) + random.Int64N(idsPerClient)
		method, target, body, wantStatus, want := "GET", path(id), "", http.StatusOK, ""
		note := func() {}
		switch kind := random.IntN(10); {
		case kind < 4:
			p := Product{fmt.Sprint("Product ", id), n, number}
			method, body, note = "PUT", encode(p), func() { c.acknowledged[id] = &p }
		case kind < 5:
			method, note = "DELETE", func() { c.acknowledged[id] = nil }
		case kind < 7:
			method, target, note = "POST", path(sharedID)+"/orders", func() { c.orders++ }
		case c.acknowledged[id] == nil:
			wantStatus = http.StatusNotFound
		default:
			want = encode(*c.acknowledged[id])
		}

		status, answer, err := s.request(method, target, body)
		if err != nil && stopping.Load() {
			return
		}
		if err != nil || status != wantStatus || want != "" && answer != want {
			t.Errorf("%s %s: %d %s, %v; want %d %s", method, target, status, answer, err, wantStatus, want)
			return
		}
		note()
		answered.Add(1)
	}
	t.Error("the load ended before the service did")
}

func TestReloadUnderLoadThenSIGTERM(t *testing.T) {
	// With this delay only a full batch is written before the shutdown, so there
	// is always a queue for it to drain.
	config := copyOf(t, "caches.yaml")
	config.edit("delay: 1s", "delay: 1h")
	database := filepath.Join(t.TempDir(), "catalog.db")
	s := start(t, config.path, database)
	s.must("PUT", path(sharedID), encode(Product{"Shared", 1, sharedStock}))

	var (
		all      [clients]client
		running  sync.WaitGroup
		answered atomic.Int64
		stopping atomic.Bool
	)
	for i := range all {
		all[i].acknowledged = map[int64]*Product{}
		running.Go(func() { all[i].run(t, s, int64(i), &answered, &stopping) })
	}
	defer func() { // the clients must not outlive a test that fails
		stopping.Store(true)
		_ = s.cmd.Process.Kill()
		running.Wait()
	}()
	traffic := func() {
		goal := answered.Load() + 600
		s.await("more traffic", func() bool { return answered.Load() >= goal })
	}
	expect := func(provider string, limit float64) {
		label := fmt.Sprintf("provider=%q", provider)
		s.await(fmt.Sprint(provider, " with a limit of ", limit), func() bool { return s.metric("max_entries", label) == limit })
		traffic()
	}

	shared := func(budget float64) {
		s.await(fmt.Sprint("a share of ", budget), func() bool {
			share, part := s.metric("budget_share_bytes", `provider="native"`), s.metric("budget_share_ratio", `provider="native"`)
			return part > 0 && part < 1 && share == part*budget
		})
		traffic()
	}
	shared(32 << 20)
	config.edit("memoryBudget: 32MiB", "memoryBudget: 1MiB")
	shared(1 << 20)
	config.edit("maxBytes: auto # or", "maxEntries: 10000 # or")
	expect("native", 10000)
	config.edit("maxEntries: 10000", "maxEntries: 20") // far fewer than are queued
	expect("native", 20)
	if n := s.metric("evictions_total", `provider="native"`); n <= 0 {
		t.Errorf("the lower limit caused %v evictions", n)
	}
	config.edit("provider: native", "provider: ristretto", "maxEntries: 20", "maxEntries: 300")
	expect("ristretto", 300)
	config.edit("provider: ristretto", "provider: bigcahce")
	s.await("the mistake to be logged", func() bool { return strings.Contains(s.logged(), "bigcahce") })
	expect("ristretto", 300)
	config.edit("provider: bigcahce", "provider: bigcache")
	expect("bigcache", 300)
	config.edit("provider: bigcache", "provider: native")
	expect("native", 300)

	s.await("a queue to drain", func() bool { return s.metric("queued_writes", `provider="native"`) > 0 })
	stopping.Store(true)
	s.stop()
	running.Wait()

	// The server answers every request that it takes up, so the database has the
	// acknowledged writes and no others.
	stored := rows(t, database)
	var orders int64
	for _, c := range all {
		orders += c.orders
		for id, want := range c.acknowledged {
			if got, ok := stored[id]; ok != (want != nil) || ok && got != *want {
				t.Errorf("product %d is %v (present: %t), and the last acknowledged write is %v", id, got, ok, want)
			}
		}
	}
	if sold := sharedStock - stored[sharedID].Stock; sold != orders {
		t.Errorf("%d orders were acknowledged, and the database has %d", orders, sold)
	}
	t.Logf("%d requests, %d of them orders; %d rows", answered.Load(), orders, len(stored))
}

//go:build unix

package main

import (
	"net/http"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/larder-cache/larder/internal/redistest"
)

func TestTwoReplicas(t *testing.T) {
	redis := redistest.Start(t)
	database := filepath.Join(t.TempDir(), "catalog.db")
	a := start(t, "replicas.yaml", database, "REDIS_ADDR="+redis.Addr)
	b := start(t, "replicas.yaml", database, "REDIS_ADDR="+redis.Addr)
	const tiers = `provider="native+shared"`

	// What one replica loads, the other finds in Redis, and then in its own memory.
	flour := a.must("GET", path(1), "")
	b.await("a hit in the near tier", func() bool {
		if got := b.must("GET", path(1), ""); got != flour {
			t.Errorf("the replicas answer %s and %s", flour, got)
		}
		return b.metric("tier_hits_total", tiers+`,tier="0",tier_provider="native"`) > 0
	})
	if byA, byB := a.metric("loads_total", tiers), b.metric("loads_total", tiers); byA != 1 || byB != 0 {
		t.Errorf("the replicas made %v and %v loads, want 1 and 0", byA, byB)
	}

	// A write is in the database when it is acknowledged, and ends the other's copy.
	const stock = 100
	spelt := Product{"Spelt flour", 420, stock}
	a.must("PUT", path(1), encode(spelt))
	if got := rows(t, database)[1]; got != spelt {
		t.Errorf("the database has %v, want %v", got, spelt)
	}
	b.await("the other replica's write", func() bool { return b.must("GET", path(1), "") == encode(spelt) })

	// A change to a category drops its lists in the other replica, over the bus.
	if got := b.must("GET", "/categories/baking", ""); got != "[1,3]" {
		t.Errorf("the category has %s", got)
	}
	a.must("PUT", "/categories/baking/2", "")
	b.await("the other replica's invalidation", func() bool { return b.must("GET", "/categories/baking", "") == "[1,2,3]" })

	// Both take more orders than there is stock for.
	var sold atomic.Int64
	var running sync.WaitGroup
	for _, s := range []*service{a, b, a, b} {
		running.Go(func() {
			for range stock / 2 {
				switch status, answer, err := s.request("POST", path(1)+"/orders", ""); {
				case err == nil && status == http.StatusOK:
					sold.Add(1)
				case err != nil || status != http.StatusConflict:
					t.Errorf("an order: %d %s, %v", status, answer, err)
				}
			}
		})
	}
	running.Wait()
	if left := rows(t, database)[1].Stock; sold.Load() != stock || left != 0 {
		t.Errorf("%d of %d were sold, and %d are left", sold.Load(), stock, left)
	}
	a.stop()

	// Without Redis, reads go to the database and writes are refused.
	redis.Kill()
	if got, want := b.must("GET", path(3), ""), encode(rows(t, database)[3]); got != want {
		t.Errorf("without Redis the product is %s, want %s", got, want)
	}
	if status, answer, err := b.request("POST", path(3)+"/orders", ""); err != nil || status != http.StatusServiceUnavailable {
		t.Errorf("an order without Redis: %d %s, %v", status, answer, err)
	}
	if n := b.metric("store_failures_total", tiers); n <= 0 {
		t.Errorf("%v store failures were counted", n)
	}
	b.stop()
}

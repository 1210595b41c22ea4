package redis_test

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/spi"
)

func numbered(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = strconv.Itoa(i)
	}
	return keys
}

func wantLen(t *testing.T, s store, want int) {
	t.Helper()
	if n, err := s.Len(t.Context()); err != nil || n != want {
		t.Fatalf("Len = %d, %v; want %d", n, err, want)
	}
}

func TestClearKeepsToItsKeyspace(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	var stores []store
	for _, prefix := range []string{"p", "p:a", "pa"} {
		options := at(server.Addr)
		options.KeyPrefix = prefix
		instance := newInstance(t, options)
		for _, name := range []string{"*", "a*", "?", "[ab]", `\a`, "a", "a:b", "a#", "a#b", "b", "", "{a}"} {
			s := openIn(t, instance, name, quiet)
			set(t, s, "k", "v")
			set(t, s, "b#k", "v")
			stores = append(stores, s)
		}
	}
	server.Do("MSET", "a", "foreign", "p:a", "foreign", "p:a:k", "foreign")

	for i, s := range stores {
		wantLen(t, s, 2)
		check(t, s.Clear(t.Context()))
		wantLen(t, s, 0)
		if got, want := server.Int("DBSIZE"), int64(3+2*(len(stores)-i-1)); got != want {
			t.Fatalf("clearing store %d leaves %d keys, want %d", i, got, want)
		}
	}
}

func TestBulkOperationsWorkInSteps(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server)
	s := open(t, at(proxy.Addr))
	keys := numbered(3000)
	fill := []string{"MSET"}
	for _, key := range keys {
		fill = append(fill, "larder:c#"+key, key)
	}
	server.Do(fill...)
	lease(t, s, "300", spi.LeaseFill)

	values, err := s.GetMany(t.Context(), keys)
	check(t, err)
	if !slices.EqualFunc(keys, values, func(key string, value []byte) bool { return key == string(value) }) {
		t.Error("GetMany mixed up the values")
	}
	wantLen(t, s, len(keys))

	proxy.ResetSent()
	check(t, s.Clear(t.Context()))
	if sent := proxy.Sent(); len(sent) != 2 || sent["SCAN"] < 10 || sent["EVALSHA"] < 10 || server.Int("DBSIZE") != 0 {
		t.Errorf("Clear sent %v and left %d keys", sent, server.Int("DBSIZE"))
	}
}

func TestRoundTrips(t *testing.T) {
	t.Parallel()
	proxy := redistest.NewProxy(t, redistest.Start(t))
	s, ctx := open(t, at(proxy.Addr)), t.Context()
	check(t, lease(t, s, "k", spi.LeaseWrite).Release(ctx)) // connects, and loads the script

	type sent = map[string]int
	for _, c := range []struct {
		name string
		do   func()
		want sent
	}{
		{"miss", func() { wantValue(t, s, "k", "") }, sent{"GET": 1}},
		{"create", func() { set(t, s, "k", "1") }, sent{"SET": 1}},
		{"update", func() { check(t, s.Set(ctx, "k", spi.Item{Value: []byte("2"), TTL: time.Hour})) }, sent{"SET": 1}},
		{"lease and commit", func() { check(t, lease(t, s, "k", spi.LeaseWrite).Commit(ctx, item("3"))) }, sent{"EVALSHA": 2}},
		{"hit", func() { wantValue(t, s, "k", "3") }, sent{"GET": 1}},
		{"remove", func() { check(t, s.Delete(ctx, "k")) }, sent{"GETDEL": 1}},
	} {
		proxy.ResetSent()
		c.do()
		if got := proxy.Sent(); !maps.Equal(got, c.want) {
			t.Errorf("%s sent %v, want %v", c.name, got, c.want)
		}
	}

	proxy.ResetSent()
	proxy.LoseReplies()
	ctx, cancel := context.WithCancel(ctx)
	failed := make(chan error)
	go func() {
		_, err := s.GetMany(ctx, numbered(100))
		failed <- err
	}()
	redistest.Eventually(t, "GetMany to send all its keys before any reply", func() bool { return proxy.Sent()["GET"] == 100 })
	cancel()
	wantError(t, <-failed, context.Canceled)
}

func TestServerExpiresEntries(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, ctx := open(t, at(server.Addr)), t.Context()
	writes := map[string]func(spi.Item) error{
		"Set":    func(it spi.Item) error { return s.Set(ctx, "k", it) },
		"Commit": func(it spi.Item) error { return lease(t, s, "k", spi.LeaseWrite).Commit(ctx, it) },
		"Set over a lease": func(it spi.Item) error {
			lease(t, s, "k", spi.LeaseFill)
			return s.Set(ctx, "k", it)
		},
		"CompareAndSwap under a lease": func(it spi.Item) error {
			l := lease(t, s, "k", spi.LeaseWrite)
			_, err := s.CompareAndSwap(ctx, "k", []byte("v"), it)
			check(t, l.Release(ctx))
			return err
		},
	}
	set(t, s, "k", "v")
	for name, write := range writes {
		for _, ttl := range []time.Duration{time.Hour, 0, 1, math.MaxInt64} {
			before := time.Now().UnixMilli()
			check(t, write(spi.Item{Value: []byte("v"), TTL: ttl}))
			after := time.Now().UnixMilli()

			got, life := server.Int("PEXPIRETIME", "larder:c#k"), ttl.Milliseconds()+5000
			if ttl == 0 && got != -1 || ttl != 0 && (got < before+life-1000 || got > after+life+1000) {
				t.Errorf("%s at %d with the TTL %v expires at %d", name, before, ttl, got)
			}
		}
	}
}

func TestForeignDataIsAbsent(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := open(t, at(server.Addr))
	server.Do("RPUSH", "larder:c#list", "x")
	server.Do("HSET", "larder:c#hash", "x", "y")
	server.Do("SET", "larder:c#empty", "")
	server.Do("SET", "larder:c#{unescaped}", "x")
	wantLen(t, s, 0)
	for _, key := range []string{"list", "hash", "empty"} {
		wantValue(t, s, key, "")
		set(t, s, key, "v")
		wantValue(t, s, key, "v")
	}
}

func TestScriptIsSentAgain(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := open(t, at(server.Addr))
	set(t, s, "k", "v")
	l := lease(t, s, "k", spi.LeaseWrite)
	server.Do("SCRIPT", "FLUSH")
	wantLen(t, s, 1)
	server.Do("SCRIPT", "FLUSH")
	check(t, l.Commit(t.Context(), item("w")))
	wantValue(t, s, "k", "w")
}

func TestStoresShareAConnection(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server)
	options := at(proxy.Addr)
	options.Database = 3
	instance := newInstance(t, options)
	var stores []store
	for _, name := range numbered(5) {
		s := openIn(t, instance, name, quiet)
		set(t, s, "k", "v")
		stores = append(stores, s)
	}
	if n := proxy.Connections(); n != 1 {
		t.Errorf("five stores have %d connections", n)
	}
	client := stores[0].Unwrap().(rueidis.Client)
	if got, err := client.Do(t.Context(), client.B().Get().Key("larder:4#k").Build()).ToString(); got != "v" {
		t.Errorf("the unwrapped client reads %q, %v", got, err)
	}

	l := lease(t, stores[0], "k", spi.LeaseWrite)
	for _, s := range stores {
		check(t, s.Close())
	}
	check(t, l.Commit(t.Context(), item("late")))
	redistest.Eventually(t, "the connection to close", func() bool { return proxy.Connections() == 0 })
	if info := server.Text("INFO", "keyspace"); !strings.Contains(info, "db3:keys=5") {
		t.Errorf("after Close the server has %s", info)
	}

	s := openIn(t, instance, "0", quiet)
	wantValue(t, s, "k", "late")
	check(t, instance.Close())
	_, getErr := s.Get(t.Context(), "k")
	_, openErr := instance.Open(t.Context(), spi.Config{Logger: quiet})
	for _, err := range []error{getErr, openErr} {
		if !strings.Contains(fmt.Sprint(err), "the instance is closed") {
			t.Errorf("after Close, the error is %v", err)
		}
	}
}

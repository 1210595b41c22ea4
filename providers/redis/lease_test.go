package redis_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/spi"
)

func TestDeadHolderDelaysOnlyItsKeys(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	survivor, ctx := open(t, at(server.Addr)), t.Context()
	set(t, survivor, "eternal", "v")
	check(t, survivor.Set(ctx, "mortal", spi.Item{Value: []byte("v"), TTL: time.Hour}))
	expires := server.Int("PEXPIRETIME", "larder:c#mortal")

	options := at(server.Addr)
	options.LeaseTime = 2 * time.Second
	instance := newInstance(t, options)
	doomed := openIn(t, instance, "c", quiet)
	for _, key := range []string{"eternal", "mortal", "absent"} {
		lease(t, doomed, key, spi.LeaseWrite)
	}
	wantError(t, survivor.Set(ctx, "eternal", item("w")), spi.ErrLeased)
	check(t, instance.Close())
	set(t, survivor, "other", "v")

	redistest.Eventually(t, "a key with only a dead lease to go", func() bool { return server.Int("EXISTS", "larder:c#absent") == 0 })
	for key, want := range map[string]int64{"eternal": -1, "mortal": expires} {
		wantValue(t, survivor, key, "v")
		if kind, got := server.Text("TYPE", "larder:c#"+key), server.Int("PEXPIRETIME", "larder:c#"+key); kind != "string" || got != want {
			t.Errorf("%s is a %s that expires at %d, want a string and %d", key, kind, got, want)
		}
		set(t, survivor, key, "w")
	}
}

func TestLeaseIsRenewed(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	options := at(server.Addr)
	options.LeaseTime = 2 * time.Second
	s := open(t, options)
	set(t, s, "present", "v")
	leases := []spi.Lease{lease(t, s, "present", spi.LeaseWrite), lease(t, s, "absent", spi.LeaseFill)}

	// The end moves on by more than a lease time, so the first has passed.
	first := server.Int("HGET", "larder:c#absent", "ends")
	redistest.Eventually(t, "renewals", func() bool { return server.Int("HGET", "larder:c#absent", "ends") > first+2000 })
	if ttl := server.Int("PTTL", "larder:c#present"); ttl != -1 {
		t.Errorf("renewing gave an eternal value the TTL %d", ttl)
	}
	for _, l := range leases {
		check(t, l.Commit(t.Context(), item("w")))
	}
}

func TestCommitAfterLostLeaseFails(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server)
	options := at(proxy.Addr)
	options.LeaseTime = 300 * time.Millisecond
	cutOff, other, ctx := open(t, options), open(t, at(server.Addr)), t.Context()
	set(t, other, "untouched", "old")
	untouched, retaken := lease(t, cutOff, "untouched", spi.LeaseWrite), lease(t, cutOff, "retaken", spi.LeaseWrite)

	proxy.BlackHole()
	var successor spi.Lease
	redistest.Eventually(t, "the lease to run out", func() bool {
		successor, _, _ = other.Lease(ctx, "retaken", spi.LeaseWrite)
		return successor != nil
	})
	proxy.Heal()
	setSoon(t, cutOff, "other", "v")

	wantError(t, untouched.Commit(ctx, item("late")), spi.ErrLeaseLost)
	wantError(t, retaken.Commit(ctx, item("late")), spi.ErrLeaseLost)
	wantValue(t, other, "untouched", "old")
	wantValue(t, other, "retaken", "")
	check(t, successor.Commit(ctx, item("new")))
}

// The lease time here is longer than the test waits.
func TestCancelledCallsLeaveNoLease(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := open(t, at(server.Addr))
	check(t, lease(t, s, "k", spi.LeaseWrite).Release(t.Context()))

	server.Do("CLIENT", "PAUSE", "20000", "WRITE")
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	_, _, err := s.Lease(ctx, "k", spi.LeaseWrite)
	wantError(t, err, context.DeadlineExceeded)
	server.Do("CLIENT", "UNPAUSE")
	setSoon(t, s, "k", "v")

	wantError(t, lease(t, s, "k", spi.LeaseWrite).Commit(ctx, item("w")), context.DeadlineExceeded)
	wantValue(t, s, "k", "v")
	setSoon(t, s, "k", "x")
}

func TestFullServerLeavesNoLease(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, ctx := open(t, at(server.Addr)), t.Context()
	set(t, s, "k", "v")
	server.Do("CONFIG", "SET", "maxmemory", "1")

	if err := lease(t, s, "k", spi.LeaseWrite).Commit(ctx, item("w")); err == nil || !strings.Contains(err.Error(), "OOM") {
		t.Fatalf("Commit on a full server: %v", err)
	}
	wantValue(t, s, "k", "v")
	redistest.Eventually(t, "the lease to be released", func() bool { return !errors.Is(s.Delete(ctx, "k"), spi.ErrLeased) })
	wantValue(t, s, "k", "")

	// Leases and Clear work, so that room can be made.
	server.Do("CONFIG", "SET", "maxmemory", "0")
	set(t, s, "removed", "v")
	set(t, s, "cleared", "v")
	server.Do("CONFIG", "SET", "maxmemory", "1")
	check(t, lease(t, s, "absent", spi.LeaseFill).Release(ctx))
	check(t, lease(t, s, "removed", spi.LeaseWrite).Commit(ctx, spi.Item{}))
	l := lease(t, s, "cleared", spi.LeaseWrite)
	check(t, s.Clear(ctx))
	check(t, l.Commit(ctx, item("w")))
	if n := server.Int("DBSIZE"); n != 0 {
		t.Errorf("%d keys are left", n)
	}
}

func TestReplicaReadsPastADeadLease(t *testing.T) {
	t.Parallel()
	server, absent := redistest.Start(t), redistest.Start(t)
	absent.Kill()
	s := open(t, at(server.Addr))
	set(t, s, "k", "v")
	lease(t, s, "k", spi.LeaseWrite)
	server.Do("HSET", "larder:c#k", "ends", "1")
	host, port, _ := strings.Cut(absent.Addr, ":")
	server.Do("REPLICAOF", host, port)

	// The client drops its connection when it finds a replica, so any call can fail.
	redistest.Eventually(t, "the value", func() bool {
		value, _ := s.Get(t.Context(), "k")
		return string(value) == "v"
	})
	for name, write := range map[string]func() error{
		"Set":   func() error { return s.Set(t.Context(), "k", item("w")) },
		"Clear": func() error { return s.Clear(t.Context()) },
		"Lease": func() error {
			_, _, err := s.Lease(t.Context(), "k", spi.LeaseWrite)
			return err
		},
	} {
		redistest.Eventually(t, name+" to be refused", func() bool {
			err := write()
			if err == nil {
				t.Fatalf("%s succeeded on a replica", name)
			}
			return strings.Contains(err.Error(), "READONLY")
		})
	}
}

// docs/redis.md warns of this.
func TestLeaseResetsTheLFUCounter(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.WithConfig("maxmemory-policy allkeys-lfu", "lfu-log-factor 0", "lfu-decay-time 0"))
	s := open(t, at(server.Addr))
	set(t, s, "k", "v")
	for range 100 {
		wantValue(t, s, "k", "v")
	}
	set(t, s, "k", "w")
	before := server.Int("OBJECT", "FREQ", "larder:c#k")
	check(t, lease(t, s, "k", spi.LeaseWrite).Release(t.Context()))
	if after := server.Int("OBJECT", "FREQ", "larder:c#k"); before < 100 || after > 30 {
		t.Errorf("the counter was %d after a plain write, and %d after a lease", before, after)
	}
}

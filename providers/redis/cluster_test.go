package redis_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/spi"
)

// keyOn returns a key of the store "c" that the master holds.
func keyOn(t *testing.T, master *redistest.Server) string {
	t.Helper()
	return strings.TrimPrefix(master.Text("RANDOMKEY"), "larder:c#")
}

func TestClusterSpreadsACache(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t)
	s := openIn(t, newInstance(t, at(cluster.Nodes[0].Addr)), "{name}", quiet)
	for _, key := range numbered(300) {
		set(t, s, "{tag}"+key, "v")
	}
	for _, node := range cluster.Nodes {
		if n := node.Int("DBSIZE"); n < 60 {
			t.Errorf("a node has only %d of 300 keys", n)
		}
	}
	wantLen(t, s, 300)
	check(t, s.Clear(t.Context()))
	wantLen(t, s, 0)
}

func TestClusterLosesAMaster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t)
	doomed, healthy := cluster.Nodes[0], cluster.Nodes[1]
	replica := cluster.AddReplica(doomed)
	s := open(t, brisk(cluster.Addrs()...))
	feed := watch(t, s)
	for _, key := range numbered(30) {
		setSoon(t, s, key, "v")
	}
	wantLen(t, s, 30) // The replica's copies do not count.
	lost, kept := keyOn(t, doomed), keyOn(t, healthy)
	redistest.Eventually(t, "replication", func() bool { return replica.Int("DBSIZE") == doomed.Int("DBSIZE") })

	doomed.Kill()
	feed.awaitBroken(t)
	awaitOpenCircuit(t, s, lost)
	wantValue(t, s, kept, "v")
	if n, err := s.Len(t.Context()); err == nil {
		t.Errorf("Len = %d with a master down", n)
	}

	replica.Do("CLUSTER", "FAILOVER", "TAKEOVER")
	for _, node := range cluster.Nodes[1:] {
		node.Do("CONFIG", "SET", "cluster-node-timeout", "3000")
	}
	feed.awaitLive(t, 2)
	setSoon(t, s, lost, "w")
	feed.awaitChange(t, lost)
	wantLen(t, s, 30)
}

func TestClusterMovesASlot(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t)
	s, ctx := open(t, at(cluster.Addrs()...)), t.Context()
	feed := watch(t, s)
	for _, key := range numbered(30) {
		set(t, s, key, "v")
	}
	source, target := cluster.Nodes[0], cluster.AddMaster()
	redistest.Eventually(t, "the new master to be tracked", func() bool {
		return strings.Contains(target.Text("INFO", "stats"), "tracking_total_prefixes:1")
	})
	feed.awaitLive(t, 2)

	key := keyOn(t, source)
	l := lease(t, s, key, spi.LeaseWrite)
	slot := strconv.FormatInt(source.Int("CLUSTER", "KEYSLOT", "larder:c#"+key), 10)
	host, port, _ := strings.Cut(target.Addr, ":")
	target.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", source.Text("CLUSTER", "MYID"))
	source.Do("CLUSTER", "SETSLOT", slot, "MIGRATING", target.Text("CLUSTER", "MYID"))
	source.Do("MIGRATE", host, port, "larder:c#"+key, "0", "20000")

	wantLen(t, s, 30)
	wantError(t, s.Set(ctx, key, item("w")), spi.ErrLeased)
	check(t, l.Commit(ctx, item("w")))
	for _, node := range []*redistest.Server{target, source} {
		node.Do("CLUSTER", "SETSLOT", slot, "NODE", target.Text("CLUSTER", "MYID"))
	}
	wantValue(t, s, key, "w")
}

// A node refuses a script any key that it lacks in a slot that it is giving
// away, even one that the script has just deleted.
func TestKeysThatHaveYetToMove(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, redistest.WithUser("app", "hunter2", permissions))
	source, target := cluster.Nodes[0], cluster.Nodes[1]
	options := at(cluster.Addrs()...)
	options.Username, options.Password = "app", "hunter2"
	s, ctx := open(t, options), t.Context()
	keys := slices.DeleteFunc(numbered(40), func(key string) bool { return source.Int("CLUSTER", "KEYSLOT", "larder:c#"+key) >= 16384/3 })

	// Each case gets a key with the value "v", and starts to move its slot.
	for name, run := range map[string]func(t *testing.T, key string, startMoving func()){
		"release": func(t *testing.T, key string, startMoving func()) {
			l := lease(t, s, key, spi.LeaseWrite)
			startMoving()
			check(t, l.Release(ctx))
			wantValue(t, s, key, "v")
		},
		"compare under a lease": func(t *testing.T, key string, startMoving func()) {
			l := lease(t, s, key, spi.LeaseWrite)
			startMoving()
			_, err := s.CompareAndSwap(ctx, key, []byte("v"), item("w"))
			check(t, err)
			wantValue(t, s, key, "w")
			check(t, l.Commit(ctx, item("x")))
		},
		"write lease over a fill lease": func(t *testing.T, key string, startMoving func()) {
			lease(t, s, key, spi.LeaseFill)
			startMoving()
			lease(t, s, key, spi.LeaseWrite)
			wantValue(t, s, key, "v")
		},
		"dead lease": func(t *testing.T, key string, startMoving func()) {
			lease(t, s, key, spi.LeaseWrite)
			source.Do("HSET", "larder:c#"+key, "ends", "1")
			startMoving()
			check(t, lease(t, s, key, spi.LeaseWrite).Release(ctx))
			wantValue(t, s, key, "v")
		},
		"lease": func(t *testing.T, key string, startMoving func()) {
			startMoving()
			source.Do("CONFIG", "RESETSTAT")
			leased := make(chan error, 1)
			go func() {
				_, value, err := s.Lease(ctx, key, spi.LeaseWrite)
				if err == nil && string(value) != "v" {
					err = fmt.Errorf("the lease came with the value %q", value)
				}
				leased <- err
			}()
			redistest.Eventually(t, "an attempt", func() bool {
				return len(leased) > 0 || strings.Contains(source.Text("INFO", "errorstats"), "TRYAGAIN")
			})
			wantValue(t, s, key, "v")
			host, port, _ := strings.Cut(target.Addr, ":")
			source.Do("MIGRATE", host, port, "larder:c#"+key, "0", "20000")
			check(t, <-leased)
		},
		"lease on a key that never moves": func(t *testing.T, key string, startMoving func()) {
			hasty := options
			hasty.Timeout = 200 * time.Millisecond
			other := open(t, hasty)
			startMoving()
			redistest.Eventually(t, "the reason", func() bool {
				_, _, err := other.Lease(ctx, key, spi.LeaseWrite)
				return strings.Contains(fmt.Sprint(err), "about to move")
			})
			wantValue(t, s, key, "v")
			set(t, s, key, "w")
		},
		"clear under a lease": func(t *testing.T, key string, startMoving func()) {
			l := lease(t, s, key, spi.LeaseWrite)
			startMoving()
			check(t, s.Clear(ctx))
			wantError(t, s.Set(ctx, key, item("w")), spi.ErrLeased)
			check(t, l.Commit(ctx, item("w")))
			wantValue(t, s, key, "")
		},
	} {
		key := keys[0]
		keys = keys[1:]
		set(t, s, key, "v")
		t.Run(name, func(t *testing.T) {
			run(t, key, func() {
				slot := strconv.FormatInt(source.Int("CLUSTER", "KEYSLOT", "larder:c#"+key), 10)
				target.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", source.Text("CLUSTER", "MYID"))
				source.Do("CLUSTER", "SETSLOT", slot, "MIGRATING", target.Text("CLUSTER", "MYID"))
			})
		})
	}
}

func TestClusterFormsAfterTheClientConnects(t *testing.T) {
	t.Parallel()
	node := redistest.StartClusterNode(t)
	s := open(t, at(node.Addr))
	if n, err := s.Len(t.Context()); err == nil {
		t.Errorf("Len = %d in a cluster with no slots", n)
	}
	node.Do("CLUSTER", "ADDSLOTSRANGE", "0", "16383")
	redistest.Eventually(t, "Clear to succeed", func() bool { return s.Clear(t.Context()) == nil })
}

func TestSeveralStandaloneAddresses(t *testing.T) {
	t.Parallel()
	s := open(t, at(redistest.Start(t).Addr, redistest.Start(t).Addr))
	if _, err := s.Get(t.Context(), "k"); !strings.Contains(fmt.Sprint(err), "several addresses need a cluster") {
		t.Errorf("got the error %v", err)
	}
}

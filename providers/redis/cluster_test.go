package redis_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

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

func TestSeveralStandaloneAddresses(t *testing.T) {
	t.Parallel()
	s := open(t, at(redistest.Start(t).Addr, redistest.Start(t).Addr))
	if _, err := s.Get(t.Context(), "k"); !strings.Contains(fmt.Sprint(err), "several addresses need a cluster") {
		t.Errorf("got the error %v", err)
	}
}

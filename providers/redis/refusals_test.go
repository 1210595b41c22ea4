package redis_test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/spi"
)

func TestNodeThatHasLeftIsPassedOver(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t)
	gone := cluster.AddReplica(cluster.Nodes[0])
	keys := numbered(30)
	stores := []store{open(t, at(gone.Addr)), open(t, at(cluster.Nodes[1].Addr)), open(t, at(cluster.Addrs()...))}
	for _, s := range stores {
		wantLen(t, s, 0)
	}
	cluster.Remove(gone)
	stores = append(stores, open(t, at(gone.Addr, cluster.Nodes[2].Addr)))

	use := func() {
		for _, s := range stores {
			for _, key := range keys {
				setSoon(t, s, key, "v")
			}
			for range 20 {
				wantLen(t, s, len(keys))
			}
			check(t, s.Clear(t.Context()))
		}
	}
	use()
	// Losing a connection makes rueidis ask for the slot map again.
	for _, node := range cluster.Nodes {
		node.Do("CONFIG", "RESETSTAT")
		node.Do("CLIENT", "KILL", "TYPE", "normal")
	}
	redistest.Eventually(t, "a few surveys", func() bool {
		return calls(cluster.Nodes[0], "hello") > 16+calls(cluster.Nodes[0], "info") // Each INFO here comes with a HELLO.
	})
	use()
	watch(t, stores[0])
}

func TestSeedThatJoinsAgainIsUsed(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t)
	seed := cluster.AddReplica(cluster.Nodes[0])
	s := open(t, at(seed.Addr))
	wantLen(t, s, 0)
	cluster.Remove(seed)
	redistest.Eventually(t, "the client to leave the seed", func() bool {
		return !strings.Contains(seed.Text("CLIENT", "LIST"), " name=larder ")
	})

	// The cluster is replaced by one that only the seed leads to.
	for _, node := range cluster.Nodes {
		node.Kill()
	}
	seed.Do("CLUSTER", "ADDSLOTSRANGE", "0", "16383")
	setSoon(t, s, "k", "v")
	wantLen(t, s, 1)
}

// calls returns how often a server has run a command.
func calls(server *redistest.Server, command string) (n int) {
	_, stats, _ := strings.Cut(server.Text("INFO", "commandstats"), "cmdstat_"+command+":calls=")
	_, _ = fmt.Sscan(strings.Replace(stats, ",", " ", 1), &n)
	return n
}

func TestClusterWithoutShards(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, redistest.WithUser("app", "hunter2", permissions+" -cluster|shards"))
	for _, addrs := range [][]string{cluster.Addrs()[:1], cluster.Addrs()} {
		options := at(addrs...)
		options.Username, options.Password = "app", "hunter2"
		s := open(t, options)
		useEverything(t, s, watch(t, s))
		check(t, s.Close())
	}
}

func TestShardsThatOmitSlots(t *testing.T) {
	t.Parallel()
	node := redistest.StartClusterNode(t)
	proxy := redistest.NewProxy(t, node)
	_, port, _ := net.SplitHostPort(proxy.Addr)
	node.Do("CONFIG", "SET", "cluster-announce-port", port)
	node.Do("CLUSTER", "ADDSLOTSRANGE", "0", "16383")
	s := open(t, at(proxy.Addr))
	setSoon(t, s, "0", "v")

	proxy.Rewrite(func(command []string) []string {
		if !slices.Equal(command, []string{"CLUSTER", "SHARDS"}) {
			return nil
		}
		const shards = `return {{map = {slots = {}, nodes = {{map = {endpoint = '127.0.0.1', port = tonumber(ARGV[1]), role = 'master', health = 'online'}}}}}}`
		return []string{"EVAL", shards, "0", port}
	})
	useEverything(t, s, watch(t, s))
}

func TestClearBehindAProxyThatHidesACluster(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server)
	var refusals atomic.Int64
	proxy.Rewrite(func(command []string) []string {
		if strings.HasPrefix(command[0], "EVAL") && command[2] != "1" {
			refusals.Add(1)
			return redistest.Refusal("CROSSSLOT Keys in request don't hash to the same slot")
		}
		return nil
	})
	s := open(t, at(proxy.Addr))
	for _, wantRefusal := range []bool{true, false} { // The client remembers.
		for _, key := range numbered(600) {
			set(t, s, key, "v")
		}
		check(t, s.Clear(t.Context()))
		if left, refused := server.Int("DBSIZE"), refusals.Swap(0); left != 0 || (refused > 0) != wantRefusal {
			t.Errorf("%d keys are left, and %d scripts were refused", left, refused)
		}
	}
}

func TestServerThatAnswersReadsIsNotDown(t *testing.T) {
	t.Parallel()
	refuse := func(name, reply string) func(*testing.T, *redistest.Server, *redistest.Proxy) {
		return func(_ *testing.T, _ *redistest.Server, proxy *redistest.Proxy) {
			proxy.Rewrite(func(command []string) []string {
				if command[0] != name {
					return nil
				}
				return redistest.Refusal(reply)
			})
		}
	}
	for name, spoil := range map[string]func(*testing.T, *redistest.Server, *redistest.Proxy){
		"no PING":    refuse("PING", "ERR unknown command 'PING'"),
		"no TIME":    refuse("TIME", "NOPERM no permission"),
		"no CLUSTER": refuse("CLUSTER", "ERR unsupported command"),
		"no HELLO":   refuse("HELLO", "ERR unknown command 'HELLO'"),
		"no role in HELLO": func(_ *testing.T, _ *redistest.Server, proxy *redistest.Proxy) {
			proxy.Rewrite(func(command []string) []string {
				if !slices.Equal(command, []string{"HELLO", "3"}) {
					return nil
				}
				return []string{"EVAL", "return {map = {proto = 3}}", "0"}
			})
		},
		"cannot save": func(t *testing.T, server *redistest.Server, _ *redistest.Proxy) {
			check(t, os.Mkdir(filepath.Join(server.Dir(), "dump.rdb"), 0o700))
			server.Do("CONFIG", "SET", "save", "3600 1")
			server.Do("BGSAVE")
			redistest.Eventually(t, "the save to fail", func() bool {
				return strings.Contains(server.Text("INFO", "persistence"), "rdb_last_bgsave_status:err")
			})
		},
		"too few replicas": func(_ *testing.T, server *redistest.Server, _ *redistest.Proxy) {
			server.Do("CONFIG", "SET", "min-replicas-to-write", "1")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t)
			other := open(t, at(server.Addr))
			set(t, other, "k", "v")
			set(t, other, "leased", "v")
			lease(t, other, "leased", spi.LeaseWrite)
			proxy := redistest.NewProxy(t, server)
			spoil(t, server, proxy)

			s := open(t, at(proxy.Addr))
			wantValue(t, s, "k", "v")
			connections := proxy.Accepted()
			for start := time.Now(); time.Since(start) < 1500*time.Millisecond; time.Sleep(300 * time.Millisecond) { // past a survey
				wantValue(t, s, "leased", "v")
			}
			wantLen(t, s, 2)
			if n := proxy.Accepted() - connections; n != 0 {
				t.Errorf("the client dialled %d more times", n)
			}
		})
	}
}

func TestReadsOfAReplicaGoOn(t *testing.T) {
	t.Parallel()
	server, absent := redistest.Start(t), redistest.Start(t)
	absent.Kill()
	server.Do("SET", "larder:c#k", "v")
	host, port, _ := strings.Cut(absent.Addr, ":")
	server.Do("REPLICAOF", host, port)
	proxy := redistest.NewProxy(t, server)
	s := open(t, at(proxy.Addr))

	// The client dials again once, and from then on looks for a master on the side.
	redistest.Eventually(t, "a look for a master", func() bool { return proxy.Accepted() >= 3 })
	client := s.Unwrap().(rueidis.Client)
	id := func() int64 {
		id, err := client.Do(t.Context(), client.B().ClientId().Build()).AsInt64()
		check(t, err)
		return id
	}
	before := id()
	redistest.Eventually(t, "two more", func() bool {
		wantValue(t, s, "k", "v")
		return proxy.Accepted() >= 5
	})
	if id() != before {
		t.Error("the connection was replaced")
	}

	// Now the name leads to a master, though the old connection does not.
	proxy.Retarget(redistest.Start(t))
	setSoon(t, s, "k", "w")
}

func TestReadsPassAPausedWrite(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := open(t, hasty(server.Addr))
	setSoon(t, s, "k", "v")
	server.Do("CLIENT", "PAUSE", "60000", "WRITE")
	wantError(t, s.Set(t.Context(), "paused", item("v")), os.ErrDeadlineExceeded)
	awaitLane(t, s, server, "k")
	server.Do("CLIENT", "UNPAUSE")
}

package redis_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/redistest"
)

// No entry has a lifetime, so an old value that an invalidation misses stays for good.
const peerFile = `
providers: {shared: {type: redis, timeout: 1s, leaseTime: 1s, %s}}
caches:
  bus: {invalidation: {via: shared}}
  plain: {provider: shared}
  tiered: {tiers: [{provider: native}, {provider: shared}]}
`

// An invalidation is a cache, and a command for it. Each has a key of its own.
type invalidation struct{ cache, verb string }

func (i invalidation) key() string { return i.cache + "-" + i.verb }

var invalidations = []invalidation{{"bus", "invalidate"}, {"bus", "tag"}, {"plain", "tag"}, {"tiered", "tag"}}

// peers is three processes, of which the first changes the rows.
type peers struct {
	t       *testing.T
	dir     string
	all     []replica
	version int
}

func startPeers(t *testing.T, program string, options func() string) *peers {
	p := &peers{t: t, dir: t.TempDir()}
	p.writeRows()
	for i := range 3 {
		file := filepath.Join(p.dir, strconv.Itoa(i)+".yaml")
		check(t, os.WriteFile(file, fmt.Appendf(nil, peerFile, options()), 0o600))
		p.all = append(p.all, startReplica(t, program, file))
	}
	return p
}

func (p *peers) writeRows() {
	p.version++
	for _, i := range invalidations {
		check(p.t, os.WriteFile(filepath.Join(p.dir, i.key()), []byte(strconv.Itoa(p.version)), 0o600))
	}
}

// change changes every row, and has the first process say so. That can fail, and is not repeated.
func (p *peers) change(which []invalidation) {
	p.writeRows()
	for _, i := range which {
		p.all[0].ask(i.cache + " " + i.verb + " " + i.key())
	}
}

// await waits until the processes give the present rows, and with the verb "peek" have cached them.
func (p *peers) await(verb string, who []replica, which []invalidation) {
	p.t.Helper()
	for n, r := range who {
		for _, i := range which {
			redistest.Eventually(p.t, fmt.Sprintf("%s of %s to give version %d in process %d", verb, i.key(), p.version, n), func() bool {
				r.ask(i.cache + " get " + i.key())
				return r.ask(i.cache+" "+verb+" "+i.key()) == strconv.Itoa(p.version)
			})
		}
	}
}

// survive changes the rows during a fault, and again after it.
func (p *peers) survive(fault, mend func()) {
	p.t.Helper()
	p.await("peek", p.all, invalidations)
	fault()
	p.change(invalidations)
	mend()
	p.await("peek", p.all, invalidations)
	p.change(invalidations)
	p.await("peek", p.all, invalidations)
}

func addresses(addrs ...string) string { return `addresses: ["` + strings.Join(addrs, `", "`) + `"]` }

func TestThreeProcessesStayInStep(t *testing.T) {
	t.Parallel()
	program := filepath.Join(t.TempDir(), "peer.exe")
	run(t, ".", "go", "build", "-trimpath", "-buildvcs=false", "-o", program, "./testdata/peer")

	t.Run("cut links", func(t *testing.T) {
		t.Parallel()
		server := redistest.Start(t)
		var links []*redistest.Proxy
		p := startPeers(t, program, func() string {
			links = append(links, redistest.NewProxy(t, server))
			return addresses(links[len(links)-1].Addr)
		})
		p.survive(func() { links[0].Cut(); links[1].Cut() }, func() {})
		p.survive(links[1].BlackHole, func() {
			p.await("get", p.all, invalidations)
			links[1].Heal()
		})
		onBus := invalidations[:2]
		p.survive(links[0].BlackHole, func() {
			p.await("get", p.all, onBus)
			links[0].Heal()
		})

		links[0].BlackHole()
		p.change(onBus)
		p.all[0].send("bus die now")
		p.await("peek", p.all[1:], onBus)
	})

	t.Run("restart", func(t *testing.T) {
		t.Parallel()
		server := redistest.Start(t, redistest.WithPassword("admin"), redistest.WithUser("app", "hunter2", permissions+" "+busPermissions))
		p := startPeers(t, program, func() string { return addresses(server.Addr) + ", username: app, password: hunter2" })
		p.survive(server.Kill, func() {
			p.await("get", p.all, invalidations)
			server.Restart()
		})
	})

	t.Run("Sentinel failover", func(t *testing.T) {
		t.Parallel()
		set := redistest.StartSentinelSet(t)
		p := startPeers(t, program, func() string { return addresses(set.Addrs()...) + ", sentinel: {master: " + redistest.MasterName + "}" })
		p.survive(set.Master.Kill, func() {})
	})

	t.Run("cluster failover", func(t *testing.T) {
		t.Parallel()
		cluster := redistest.StartCluster(t)
		p := startPeers(t, program, func() string { return addresses(cluster.Addrs()...) })
		p.await("peek", p.all, invalidations)
		carrier := cluster.Nodes[slices.IndexFunc(cluster.Nodes, func(s *redistest.Server) bool { return len(s.Strings("PUBSUB", "CHANNELS")) > 0 })]
		replica := cluster.AddReplica(carrier)
		p.survive(carrier.Kill, func() { replica.Do("CLUSTER", "FAILOVER", "TAKEOVER") })
	})
}

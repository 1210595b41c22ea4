package redistest

import (
	"slices"
	"strconv"
	"strings"
	"testing"
)

// A Cluster is a Redis Cluster.
type Cluster struct {
	// Nodes starts with the three masters, which share the slots evenly.
	Nodes []*Server

	tb   testing.TB
	opts []Option
}

// StartCluster starts three masters, and returns once all serve their slots.
func StartCluster(tb testing.TB, opts ...Option) *Cluster {
	tb.Helper()
	const masters, slots = 3, 16384
	c := &Cluster{tb: tb, opts: opts}
	for i := range masters {
		node := StartClusterNode(tb, opts...)
		node.Do("CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		node.Do("CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*slots/masters), strconv.Itoa((i+1)*slots/masters-1))
		c.join(node)
	}
	c.settle()
	return c
}

// Addrs returns the address of every node.
func (c *Cluster) Addrs() []string { return addrs(c.Nodes) }

// AddMaster adds a master that has no slots.
func (c *Cluster) AddMaster() *Server {
	c.tb.Helper()
	node := StartClusterNode(c.tb, c.opts...)
	c.join(node)
	c.settle()
	return node
}

// AddReplica adds a replica of master, and returns once it has the data and
// every node knows its role.
func (c *Cluster) AddReplica(master *Server) *Server {
	c.tb.Helper()
	node, id := c.AddMaster(), master.Text("CLUSTER", "MYID")
	node.Do("CLUSTER", "REPLICATE", id)
	awaitReplication(node)
	for _, other := range c.Nodes {
		Eventually(c.tb, "the cluster to learn of the replica", func() bool {
			return strings.Contains(other.Text("CLUSTER", "NODES"), "slave "+id)
		})
	}
	return node
}

// Remove does what redis-cli --cluster del-node does: the others forget the
// node, and it forgets them and keeps running.
func (c *Cluster) Remove(node *Server) {
	c.tb.Helper()
	id := node.Text("CLUSTER", "MYID")
	c.Nodes = slices.DeleteFunc(c.Nodes, func(s *Server) bool { return s == node })
	for _, other := range c.Nodes {
		if strings.Contains(other.Text("CLUSTER", "NODES"), id) { // Newer servers pass it on.
			other.Do("CLUSTER", "FORGET", id)
		}
	}
	node.Do("CLUSTER", "RESET", "SOFT")
}

// StartClusterNode starts a node that has no slots, and knows no other.
func StartClusterNode(tb testing.TB, opts ...Option) *Server {
	tb.Helper()
	return Start(tb, append([]Option{func(s *Server) {
		s.busPort = freePort(tb)
		s.config = append(s.config, "cluster-enabled yes", "cluster-port "+s.busPort)
	}}, opts...)...)
}

func (c *Cluster) join(node *Server) {
	c.tb.Helper()
	for _, other := range c.Nodes {
		other.Do("CLUSTER", "MEET", host, node.port, node.busPort)
	}
	c.Nodes = append(c.Nodes, node)
}

func (c *Cluster) settle() {
	c.tb.Helper()
	for _, node := range c.Nodes {
		Eventually(c.tb, "the cluster to form", func() bool {
			return strings.Contains(node.Text("CLUSTER", "INFO"), "cluster_state:ok") &&
				strings.Count(node.Text("CLUSTER", "NODES"), " connected") == len(c.Nodes) &&
				!strings.Contains(node.Text("CLUSTER", "NODES"), "handshake")
		})
	}
}

func awaitReplication(replica *Server) {
	replica.tb.Helper()
	Eventually(replica.tb, "the replica to sync", func() bool {
		return strings.Contains(replica.Text("INFO", "replication"), "master_link_status:up")
	})
}

func addrs(servers []*Server) []string {
	list := make([]string, len(servers))
	for i, s := range servers {
		list[i] = s.Addr
	}
	return list
}

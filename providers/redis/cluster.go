package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/redis/rueidis"
)

// A cluster finds the masters of a Redis Cluster, and keeps rueidis from
// losing them.
//
// rueidis asks its seeds, the configured addresses, for the slot map as long as
// it lives. If one has left the cluster and still runs, rueidis can take that
// node's empty map and forget every other node. So a dial of a seed that is no
// member goes to a master instead.
type cluster struct {
	client *client
	last   atomic.Pointer[slotMap] // the last whole map; nil if there has been none
	health atomic.Int32            // when the nodes were last asked
}

// The health of a cluster.
const (
	clusterLost    = iota // no node has a map
	clusterPartial        // some slots have no working master
	clusterWhole
)

// maxOpinions is how many nodes must give a partial map for that to be believed.
// Asking them all would burden a large cluster when it is least well.
const maxOpinions = 3

// masters returns the masters according to the first node that has one for every slot.
func (cl *cluster) masters(ctx context.Context, redis rueidis.Client) ([]string, error) {
	nodes := redis.Nodes()
	// The map's order is random, so no node's outdated view prevails for long.
	addrs := slices.Collect(maps.Keys(nodes))
	if last := cl.last.Load(); last != nil {
		addrs = append(addrs, last.masters...)
	}
	var failure error
	var opinions int
	asked := map[string]bool{}
	for _, addr := range append(addrs, cl.client.options.Addresses...) {
		if asked[addr] || opinions == maxOpinions {
			continue
		}
		asked[addr] = true
		m, err := cl.ask(ctx, addr, nodes[addr])
		switch {
		case err != nil && ctx.Err() != nil:
			return nil, err
		case err != nil:
			failure = cmp.Or(failure, err)
		case m.served == 0: // The node has left, or has yet to join.
			failure = cmp.Or(failure, errNoSlots)
		case m.served < clusterSlots:
			opinions++
			failure = fmt.Errorf("only %d of the cluster's %d slots have a working master", m.served, clusterSlots)
		default:
			cl.last.Store(m)
			cl.setHealth(clusterWhole)
			return m.masters, nil
		}
	}
	if opinions > 0 {
		cl.setHealth(clusterPartial)
	} else {
		cl.setHealth(clusterLost)
	}
	return nil, failure
}

var errNoSlots = errors.New("no slot of the cluster has a working master")

// ask gets the slot map of the node at addr. node is nil if rueidis does not know it.
func (cl *cluster) ask(ctx context.Context, addr string, node rueidis.Client) (_ *slotMap, err error) {
	c := cl.client
	if node == nil {
		if node, err = open(c.nodeOption(addr)); err != nil {
			return nil, err
		}
		defer node.Close()
	}
	ctx, cancel := context.WithTimeout(ctx, c.options.patience())
	defer cancel()
	return readSlotMap(ctx, node, addr, c.options.TLS.Enabled)
}

// whole reports whether every slot had a master when the nodes were last asked.
func (cl *cluster) whole() bool { return cl.health.Load() == clusterWhole }

// setHealth also drops the connections to seeds that route would now make otherwise.
func (cl *cluster) setHealth(health int32) {
	cl.health.Store(health)
	cl.client.dialer.dropIf(func(c *conn) bool {
		return c.seed != "" && cl.replaces(c.seed) == (c.addr == c.seed)
	})
}

// replaces reports whether a master stands in for seed. None does while the
// cluster is lost, since the seed may then be the way to its new nodes.
func (cl *cluster) replaces(seed string) bool {
	last := cl.last.Load()
	return last != nil && !last.members[seed] && cl.health.Load() != clusterLost
}

// route returns where a dial of addr goes, and addr again if that is a seed.
func (cl *cluster) route(addr string) (target, seed string) {
	switch {
	case !slices.Contains(cl.client.options.Addresses, addr):
		return addr, ""
	case !cl.replaces(addr):
		return addr, addr
	}
	masters := cl.last.Load().masters
	return masters[rand.N(len(masters))], addr
}

package redis

import (
	"cmp"
	"context"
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
	lost   atomic.Bool             // no node had a whole map when they were last asked
}

// masters returns the masters according to the first node that has one for every slot.
func (cl *cluster) masters(ctx context.Context, redis rueidis.Client) ([]string, error) {
	nodes := redis.Nodes()
	// The map's order is random, so no node's outdated view prevails for long.
	addrs := slices.Collect(maps.Keys(nodes))
	if last := cl.last.Load(); last != nil {
		addrs = append(addrs, last.masters...)
	}
	var first error
	asked := map[string]bool{}
	for _, addr := range append(addrs, cl.client.options.Addresses...) {
		if asked[addr] {
			continue
		}
		asked[addr] = true
		m, err := cl.ask(ctx, addr, nodes[addr])
		if err == nil {
			cl.last.Store(m)
			cl.setLost(false)
			return m.masters, nil
		}
		if ctx.Err() != nil {
			return nil, err
		}
		first = cmp.Or(first, err)
	}
	cl.setLost(true)
	return nil, first
}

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
func (cl *cluster) whole() bool { return cl.last.Load() != nil && !cl.lost.Load() }

// setLost also drops the connections to seeds that route would now make otherwise.
func (cl *cluster) setLost(lost bool) {
	cl.lost.Store(lost)
	cl.client.dialer.dropIf(func(c *conn) bool {
		return c.seed != "" && cl.replaces(c.seed) == (c.addr == c.seed)
	})
}

// replaces reports whether a master stands in for seed. None does while the
// cluster is lost, since the seed may then be the way to its new nodes.
func (cl *cluster) replaces(seed string) bool { return cl.whole() && !cl.last.Load().members[seed] }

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

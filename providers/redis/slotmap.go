package redis

import (
	"context"
	"net"
	"slices"
	"strconv"

	"github.com/redis/rueidis"
)

const clusterSlots = 16384

// A slotMap is one node's view of its cluster.
type slotMap struct {
	source  string          // that node's address
	masters []string        // sorted
	members map[string]bool // masters and replicas, working or not
	served  int64           // how many slots have a master
}

// readSlotMap asks the node at source.
func readSlotMap(ctx context.Context, node rueidis.Client, source string, secure bool) (*slotMap, error) {
	m := &slotMap{source: source, members: map[string]bool{}}
	// Only CLUSTER SHARDS lists a new master that is receiving its first slot. But
	// some servers lack it, and Redis 7.2 can leave slots out of it after a failover.
	shards, err := node.Do(ctx, node.B().ClusterShards().Build()).ToArray()
	if _, refused := rueidis.IsRedisErr(err); err != nil && !refused {
		return nil, err
	}
	if m.served = m.addShards(shards, secure); m.served < clusterSlots {
		ranges, err := node.Do(ctx, node.B().ClusterSlots().Build()).ToArray()
		if err != nil {
			return nil, err
		}
		m.served = m.addRanges(ranges)
	}
	slices.Sort(m.masters)
	m.masters = slices.Compact(m.masters)
	return m, nil
}

// addShards reads a reply to CLUSTER SHARDS, and returns how many slots have a master in it.
func (m *slotMap) addShards(shards []rueidis.RedisMessage, secure bool) (served int64) {
	for _, message := range shards {
		shard, _ := message.AsMap() // What does not parse serves no slot.
		slots := list(shard["slots"])
		for _, message := range list(shard["nodes"]) {
			node, _ := message.AsMap()
			port := number(node["port"])
			if tlsPort := number(node["tls-port"]); secure && tlsPort > 0 {
				port = tlsPort
			}
			working := text(node["role"]) == "master" && text(node["health"]) == "online"
			if !m.add(text(node["endpoint"]), port, working) {
				continue
			}
			// In a failover a shard can have two masters. Its slots count once.
			for ; len(slots) >= 2; slots = slots[2:] {
				served += number(slots[1]) - number(slots[0]) + 1
			}
		}
	}
	return served
}

// addRanges is addShards for CLUSTER SLOTS: the first slot, the last, the master, and its replicas.
func (m *slotMap) addRanges(ranges []rueidis.RedisMessage) (served int64) {
	for _, message := range ranges {
		fields := list(message)
		for i := 2; i < len(fields); i++ {
			if node := list(fields[i]); len(node) >= 2 && m.add(text(node[0]), number(node[1]), i == 2) {
				served += number(fields[1]) - number(fields[0]) + 1
			}
		}
	}
	return served
}

// add notes a node, and reports whether it is a master that has an address.
func (m *slotMap) add(host string, port int64, master bool) bool {
	switch host {
	case "?": // It should announce a host name, and has none.
		return false
	case "": // It is on the host that was asked.
		host, _, _ = net.SplitHostPort(m.source)
	}
	addr := net.JoinHostPort(host, strconv.FormatInt(port, 10))
	m.members[addr] = true
	if master {
		m.masters = append(m.masters, addr)
	}
	return master
}

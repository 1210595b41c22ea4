package redis

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"

	"github.com/redis/rueidis"
)

const clusterSlots = 16384

var errNotMaster = errors.New("the server is not a master")

// checkMaster makes a round trip to one server, and fails unless that is a
// master. It asks with HELLO, which unlike ROLE needs no permission.
func (c *client) checkMaster(ctx context.Context, node rueidis.Client) error {
	ctx, cancel := context.WithTimeout(ctx, c.options.patience())
	defer cancel()
	hello, err := node.Do(ctx, node.B().Hello().Protover(3).Build()).AsMap()
	if err == nil && text(hello["role"]) != "master" {
		return errNotMaster
	}
	return err
}

// masters returns, sorted, the addresses of the servers that hold the keys. It
// fails if some keys have no master.
func masters(ctx context.Context, redis rueidis.Client, secure bool) ([]string, error) {
	nodes := redis.Nodes()
	if redis.Mode() != rueidis.ClientModeCluster {
		return slices.Collect(maps.Keys(nodes)), nil
	}
	if len(nodes) == 0 {
		// The cluster had no slots when rueidis last looked, and only a command
		// that has a slot makes it look again.
		if err := redis.Do(ctx, redis.B().Ping().Build().SetSlot("")).Error(); err != nil {
			return nil, err
		}
		nodes = redis.Nodes()
	}
	// The map's order is random, so no node's outdated view prevails for long.
	err := errors.New("the cluster has no nodes")
	for addr, node := range nodes {
		var shards []rueidis.RedisMessage
		if shards, err = node.Do(ctx, node.B().ClusterShards().Build()).ToArray(); err == nil {
			return shardMasters(shards, addr, secure)
		}
	}
	return nil, err
}

// shardMasters reads the reply of the node at source to CLUSTER SHARDS. That,
// unlike CLUSTER SLOTS, lists a new master that is receiving its first slot.
func shardMasters(shards []rueidis.RedisMessage, source string, secure bool) ([]string, error) {
	var addrs []string
	var served int64
	for _, message := range shards {
		shard, _ := message.AsMap() // What does not parse serves no slot.
		for _, message := range list(shard["nodes"]) {
			node, _ := message.AsMap()
			if text(node["role"]) != "master" || text(node["health"]) != "online" {
				continue
			}
			host, port := text(node["endpoint"]), number(node["port"])
			if host == "" {
				host, _, _ = net.SplitHostPort(source)
			}
			if tlsPort := number(node["tls-port"]); secure && tlsPort > 0 {
				port = tlsPort
			}
			addrs = append(addrs, net.JoinHostPort(host, strconv.FormatInt(port, 10)))
			for slots := list(shard["slots"]); len(slots) >= 2; slots = slots[2:] {
				served += number(slots[1]) - number(slots[0]) + 1
			}
		}
	}
	if served < clusterSlots {
		return nil, fmt.Errorf("only %d of the cluster's %d slots have a working master", served, clusterSlots)
	}
	slices.Sort(addrs)
	return addrs, nil
}

// text, number and list read a field of a reply, or give zero if it is missing.

func text(m rueidis.RedisMessage) string {
	if !m.IsString() {
		return ""
	}
	s, _ := m.ToString()
	return s
}

func number(m rueidis.RedisMessage) int64 {
	n, _ := m.AsInt64()
	return n
}

func list(m rueidis.RedisMessage) []rueidis.RedisMessage {
	values, _ := m.ToArray()
	return values
}

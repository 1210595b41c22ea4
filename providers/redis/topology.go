package redis

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/redis/rueidis"
)

var errNotMaster = errors.New("the server is not a master")

// hello asks one server what it is. HELLO, unlike ROLE and INFO, needs no permission.
func (c *client) hello(ctx context.Context, node rueidis.Client) (map[string]rueidis.RedisMessage, error) {
	ctx, cancel := context.WithTimeout(ctx, c.options.patience())
	defer cancel()
	return node.Do(ctx, node.B().Hello().Protover(3).Build()).AsMap()
}

// checkMaster makes a round trip to one server, and fails unless that is a
// master. A proxy can leave the role out, and passes for one.
func (c *client) checkMaster(ctx context.Context, node rueidis.Client) error {
	hello, err := c.hello(ctx, node)
	if role := text(hello["role"]); role == "replica" || role == "slave" {
		return errNotMaster
	}
	return err
}

// masters returns, sorted, the addresses of the servers that hold the keys. It
// fails if some keys have no master.
func (c *client) masters(ctx context.Context, redis rueidis.Client) ([]string, error) {
	if redis.Mode() != rueidis.ClientModeCluster {
		return slices.Collect(maps.Keys(redis.Nodes())), nil
	}
	return c.cluster.masters(ctx, redis)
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

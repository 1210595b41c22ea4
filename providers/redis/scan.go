package redis

import (
	"context"
	"slices"
	"strings"

	"github.com/redis/rueidis"
)

func (s *store) Range(ctx context.Context, yield func(key string, value []byte) bool) error {
	return s.scan(ctx, func(page []string) (bool, error) {
		more := true
		err := s.readEach(ctx, page, func(i int, value []byte) bool {
			if _, key, ok := splitKey(page[i]); ok && len(value) > 0 {
				more = yield(key, value)
			}
			return more
		})
		return more, err
	})
}

func (s *store) Len(ctx context.Context) (int, error) {
	seen := map[string]struct{}{} // SCAN can repeat a key.
	err := s.RangeHeaders(ctx, 1, func(key string, _ []byte, _ int) bool {
		seen[key] = struct{}{}
		return true
	})
	if err != nil {
		return 0, err
	}
	return len(seen), nil
}

func (s *store) Clear(ctx context.Context) error {
	c := s.client
	return s.scan(ctx, func(page []string) (bool, error) {
		err := c.do(ctx, func(ctx context.Context, redis rueidis.Client) error {
			// A script's keys must share a slot in a cluster, and behind a proxy that hides one.
			if redis.Mode() != rueidis.ClientModeCluster && !c.singleKeys.Load() {
				err := clearKeys(ctx, redis, page, batchSize)
				if err == nil || !strings.Contains(err.Error(), "CROSSSLOT") {
					return err
				}
				c.singleKeys.Store(true)
			}
			return clearKeys(ctx, redis, page, 1)
		})
		if err != nil && !unsent(err) {
			for _, key := range page {
				c.quick.bar(hashKey(key))
			}
		}
		return true, err
	})
}

func clearKeys(ctx context.Context, redis rueidis.Client, keys []string, together int) error {
	var requests []request
	for keys := range slices.Chunk(keys, together) {
		requests = append(requests, request{keys: keys, args: []string{"clear"}})
	}
	_, err := evalAll(ctx, redis, requests)
	return err
}

// A visitor takes some Redis keys, and says whether it wants more.
type visitor func(page []string) (more bool, err error)

// scan shows visit the store's keys on every master. Each step is a call of its
// own, so the time limit does not bound the whole.
func (s *store) scan(ctx context.Context, visit visitor) error {
	var addrs []string
	var nodes map[string]rueidis.Client
	err := s.client.do(ctx, func(ctx context.Context, redis rueidis.Client) (err error) {
		// These are fixed, since a cursor means nothing to another server.
		nodes = redis.Nodes()
		addrs, err = s.client.masters(ctx, redis)
		return err
	})
	for more := true; more && err == nil && len(addrs) > 0; addrs = addrs[1:] {
		more, err = s.scanNode(ctx, addrs[0], nodes[addrs[0]], visit)
	}
	return err
}

// scanNode scans one master. node is nil if rueidis has yet to learn of it.
func (s *store) scanNode(ctx context.Context, addr string, node rueidis.Client, visit visitor) (more bool, err error) {
	if node == nil {
		err := s.client.do(ctx, func(context.Context, rueidis.Client) (err error) {
			node, err = open(s.client.nodeOption(addr))
			return err
		})
		if err != nil {
			return false, err
		}
		defer node.Close()
	}
	for cursor := uint64(0); ; {
		var page rueidis.ScanEntry
		err := s.client.do(ctx, func(ctx context.Context, _ rueidis.Client) (err error) {
			page, err = node.Do(ctx, node.B().Scan().Cursor(cursor).Match(s.space.pattern()).Count(batchSize).Build()).AsScanEntry()
			return err
		})
		if err != nil {
			return false, err
		}
		if more, err := visit(page.Elements); !more || err != nil {
			return false, err
		}
		if cursor = page.Cursor; cursor == 0 {
			return true, nil
		}
	}
}

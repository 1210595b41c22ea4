package redis

import (
	"context"
	"slices"

	"github.com/redis/rueidis"
)

func (s *store) Range(ctx context.Context, yield func(key string, value []byte) bool) error {
	return s.scan(ctx, func(page []string) (bool, error) {
		values, err := s.read(ctx, page)
		for i, value := range values {
			if _, key, ok := splitKey(page[i]); ok && len(value) > 0 && !yield(key, value) {
				return false, nil
			}
		}
		return true, err
	})
}

func (s *store) Len(ctx context.Context) (int, error) {
	seen := map[string]struct{}{} // SCAN can repeat a key.
	err := s.Range(ctx, func(key string, _ []byte) bool {
		seen[key] = struct{}{}
		return true
	})
	if err != nil {
		return 0, err
	}
	return len(seen), nil
}

func (s *store) Clear(ctx context.Context) error {
	return s.scan(ctx, func(page []string) (bool, error) {
		return true, s.client.do(ctx, func(ctx context.Context, redis rueidis.Client) error {
			together := batchSize
			if redis.Mode() == rueidis.ClientModeCluster {
				together = 1 // A script's keys must share a slot.
			}
			var requests []request
			for keys := range slices.Chunk(page, together) {
				requests = append(requests, request{keys: keys, args: []string{"clear"}})
			}
			_, err := evalAll(ctx, redis, requests)
			return err
		})
	})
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
		addrs, err = masters(ctx, redis, s.client.options.TLS.Enabled)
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

package redis

import (
	"context"
	"strconv"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/spi"
)

// The script reads a whole value to return its header, which takes the server time in
// proportion. So that a pipeline fits in one timeout, it has as many keys as would make
// headerBatchBytes if each were the largest of the last pipeline.
const (
	firstHeaderBatch = 8
	headerBatchBytes = 4 << 20
)

var _ interface {
	spi.HeaderRanger
	spi.HeaderSwapper
} = (*store)(nil)

func (s *store) RangeHeaders(ctx context.Context, n int, yield func(key string, header []byte, size int) bool) error {
	most := firstHeaderBatch
	return s.scan(ctx, func(page []string) (bool, error) {
		for len(page) > 0 {
			answers, err := s.headers(ctx, page[:min(most, len(page))], n)
			if err != nil {
				return false, err
			}
			largest := 1
			for i, a := range answers {
				if _, key, ok := splitKey(page[i]); ok && a.size > 0 && !yield(key, a.value, a.size) {
					return false, nil
				}
				largest = max(largest, a.size)
			}
			page, most = page[len(answers):], min(max(headerBatchBytes/largest, 1), 4*most, batchSize)
		}
		return true, nil
	})
}

// headers returns the first n bytes of the values of Redis keys. Each key has a call of the
// script to itself: a cluster demands that, and other clients are served in between.
func (s *store) headers(ctx context.Context, keys []string, n int) (answers []answer, err error) {
	requests, length := make([]request, len(keys)), strconv.Itoa(n)
	for i, key := range keys {
		requests[i] = newRequest(key, "header", length)
	}
	err = s.client.do(ctx, func(ctx context.Context, redis rueidis.Client) (err error) {
		answers, err = evalAll(ctx, redis, requests)
		return err
	})
	return answers, err
}

func (s *store) SwapHeader(ctx context.Context, key string, old []byte, item spi.Item) (bool, error) {
	// old is copied, since the command can be sent after this call has given up.
	key = s.space.key(key)
	a, err := s.client.eval(ctx, newRequest(key, "reheader", string(old)).storing(item))
	s.wrote(key, spi.Item{}, err) // item has only the header, so it says nothing of the size
	return a.done, err
}

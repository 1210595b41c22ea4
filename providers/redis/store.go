package redis

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/spi"
)

// batchSize is the most commands in one pipeline. It bounds how long a bulk
// operation holds up other calls, and how much has to fit in one timeout.
const batchSize = 256

// wrongType is how a plain command fails on a leased key. See entry.lua.
const wrongType = "WRONGTYPE"

// A store is one cache's keyspace.
type store struct {
	client *client
	space  keyspace

	// holds counts the open store and its leases, which can outlast it. The
	// last to end calls leave.
	holds   atomic.Int64
	leave   func()
	closing sync.Once
}

var _ interface {
	spi.SharedStore
	spi.BatchGetter
	spi.Watcher
	spi.SizeLimiter
	spi.EmptyKeeper
	spi.ClockReporter
	spi.Unwrapper
} = (*store)(nil)

func newStore(c *client, space keyspace, leave func()) *store {
	s := &store{client: c, space: space, leave: sync.OnceFunc(leave)}
	s.holds.Store(1)
	return s
}

func (s *store) Get(ctx context.Context, key string) (value []byte, err error) {
	key = s.space.key(key)
	err = s.client.do(ctx, func(ctx context.Context, redis rueidis.Client) (err error) {
		value, err = valueOf(redis.Do(ctx, redis.B().Get().Key(key).Build()))
		if replied(err, wrongType) {
			var a answer
			a, err = eval(ctx, redis, newRequest(key, "get"))
			value = a.value
		}
		return err
	})
	return value, err
}

func (s *store) GetMany(ctx context.Context, keys []string) ([][]byte, error) {
	stored := make([]string, len(keys))
	for i, key := range keys {
		stored[i] = s.space.key(key)
	}
	return s.read(ctx, stored)
}

// read returns the values of Redis keys. It does not use MGET, which cannot
// cross slots and takes a leased key for an absent one.
func (s *store) read(ctx context.Context, keys []string) ([][]byte, error) {
	values := make([][]byte, len(keys))
	rest := values
	for batch := range slices.Chunk(keys, batchSize) {
		err := s.client.do(ctx, func(ctx context.Context, redis rueidis.Client) error {
			return readBatch(ctx, redis, batch, rest)
		})
		if err != nil {
			return nil, err
		}
		rest = rest[len(batch):]
	}
	return values, nil
}

func readBatch(ctx context.Context, redis rueidis.Client, keys []string, values [][]byte) (err error) {
	commands := make(rueidis.Commands, len(keys))
	for i, key := range keys {
		commands[i] = redis.B().Get().Key(key).Build()
	}
	var leased []int
	var requests []request
	for i, result := range redis.DoMulti(ctx, commands...) {
		values[i], err = valueOf(result)
		if replied(err, wrongType) {
			leased, requests = append(leased, i), append(requests, newRequest(keys[i], "get"))
		} else if err != nil {
			return err
		}
	}
	answers, err := evalAll(ctx, redis, requests)
	for i, a := range answers {
		values[leased[i]] = a.value
	}
	return err
}

func (s *store) Swap(ctx context.Context, key string, item spi.Item) ([]byte, error) {
	key = s.space.key(key)
	a := answer{done: true}
	err := s.client.do(ctx, func(ctx context.Context, redis rueidis.Client) (err error) {
		a.value, err = valueOf(redis.Do(ctx, swapCommand(redis, key, item)))
		if replied(err, wrongType) {
			var slow answer
			if slow, err = eval(ctx, redis, newRequest(key, "swap").storing(item)); err == nil {
				a = slow
			}
		}
		return err
	})
	if err == nil && !a.done {
		err = spi.ErrLeased
	}
	return a.value, err
}

func swapCommand(redis rueidis.Client, key string, item spi.Item) rueidis.Completed {
	if item.Value == nil {
		return redis.B().Getdel().Key(key).Build()
	}
	set := redis.B().Set().Key(key).Value(rueidis.BinaryString(item.Value)).Get()
	if ttl := serverTTL(item); ttl > 0 {
		return set.PxMilliseconds(ttl).Build()
	}
	return set.Build()
}

func (s *store) Set(ctx context.Context, key string, item spi.Item) error {
	_, err := s.Swap(ctx, key, item)
	return err
}

func (s *store) Delete(ctx context.Context, key string) error {
	return s.Set(ctx, key, spi.Item{})
}

func (s *store) CompareAndSwap(ctx context.Context, key string, old []byte, item spi.Item) (bool, error) {
	// old is copied, since the command can be sent after this call has given up.
	a, err := s.client.eval(ctx, newRequest(s.space.key(key), "compare", string(old)).storing(item))
	return a.done, err
}

func (s *store) Watch(feed spi.Feed) { s.client.watcher.add(s, feed) }

func (s *store) ClockOffset() (time.Duration, bool) {
	if offset := s.client.clockOffset.Load(); offset != nil {
		return *offset, true
	}
	return 0, false
}

func (*store) KeepsEmpty() bool { return true }

func (s *store) MaxEntryBytes() int64 { return s.client.options.MaxEntryBytes }

func (s *store) Unwrap() any {
	<-s.client.tried
	return s.client.state.Load().redis
}

func (s *store) Close() error {
	s.closing.Do(func() {
		s.client.watcher.remove(s)
		s.unhold()
	})
	return nil
}

func (s *store) unhold() {
	if s.holds.Add(-1) == 0 {
		s.leave()
	}
}

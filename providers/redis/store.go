package redis

import (
	"context"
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
	usual  usualSize
	watch  atomic.Pointer[subscription] // or nil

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

func (s *store) Swap(ctx context.Context, key string, item spi.Item) ([]byte, error) {
	key = s.space.key(key)
	a, err := s.swap(ctx, key, item)
	if err == nil && !a.done && s.client.orphans.reclaim(ctx, key) {
		a, err = s.swap(ctx, key, item)
	}
	if err == nil && !a.done {
		return nil, spi.ErrLeased
	}
	s.wrote(key, item, err)
	return a.value, err
}

func (s *store) swap(ctx context.Context, key string, item spi.Item) (answer, error) {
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
	return a, err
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
	key = s.space.key(key)
	a, err := s.client.eval(ctx, newRequest(key, "compare", string(old)).storing(item))
	s.wrote(key, item, err)
	return a.done, err
}

// wrote follows each call that can change the value of a Redis key, so that
// later reads of the key take the right connection.
func (s *store) wrote(key string, item spi.Item, err error) {
	hash := hashKey(key)
	if err != nil && !unsent(err) {
		s.client.quick.bar(hash)
		s.client.wantQuickLane() // What holds this write up would hold up reads too.
	}
	if item.Value != nil {
		s.noteSize(hash, len(item.Value))
	}
}

func (s *store) Watch(feed spi.Feed) { s.watch.Store(s.client.watcher.add(s.space, feed)) }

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
		if sub := s.watch.Load(); sub != nil {
			s.client.watcher.remove(sub)
		}
		s.unhold()
	})
	return nil
}

func (s *store) unhold() {
	if s.holds.Add(-1) == 0 {
		s.leave()
	}
}

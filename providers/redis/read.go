package redis

import (
	"context"

	"github.com/redis/rueidis"
)

const (
	// batchBytes is how much one pipeline of reads is meant to fetch. The server
	// holds the replies in its own memory, and when that is full it evicts for them.
	batchBytes = 1 << 20

	// firstBatch is how many keys a store that has seen no value starts with.
	firstBatch = 4
)

func (s *store) Get(ctx context.Context, key string) (value []byte, err error) {
	key = s.space.key(key)
	hash := hashKey(key)
	quick := !s.expectsLarge(hash) && s.client.quick.admits(hash)
	err = s.client.doRead(ctx, quick, func(ctx context.Context, redis rueidis.Client) (err error) {
		value, err = valueOf(redis.Do(ctx, redis.B().Get().Key(key).Build()))
		if replied(err, wrongType) {
			var a answer
			a, err = eval(ctx, redis, newRequest(key, "get"))
			value = a.value
		}
		return err
	})
	if err == nil {
		s.noteRead(hash, len(value))
	}
	return value, err
}

func (s *store) GetMany(ctx context.Context, keys []string) ([][]byte, error) {
	stored := make([]string, len(keys))
	for i, key := range keys {
		stored[i] = s.space.key(key)
	}
	return s.read(ctx, stored)
}

// read returns the values of Redis keys.
func (s *store) read(ctx context.Context, keys []string) ([][]byte, error) {
	values := make([][]byte, len(keys))
	err := s.readEach(ctx, keys, func(i int, value []byte) bool {
		values[i] = value
		return true
	})
	if err != nil {
		return nil, err
	}
	return values, nil
}

// readEach shows yield the value of each Redis key, until that returns false.
// It holds one batch at a time.
func (s *store) readEach(ctx context.Context, keys []string, yield func(i int, value []byte) bool) error {
	for done := 0; done < len(keys); {
		most := batchSize
		if s.usual.mean.Load() == 0 { // Nothing is known, so feel the way.
			most = min(most, firstBatch+3*done)
		}
		batch, quick := s.nextBatch(keys[done:min(done+most, len(keys))])
		values := make([][]byte, len(batch))
		err := s.client.doRead(ctx, quick, func(ctx context.Context, redis rueidis.Client) error {
			return readBatch(ctx, redis, batch, values)
		})
		if err != nil {
			return err
		}
		for i, value := range values {
			s.noteRead(hashKey(batch[i]), len(value))
			if !yield(done+i, value) {
				return nil
			}
		}
		done += len(batch)
	}
	return nil
}

// nextBatch returns the first keys, as many as should fit in batchBytes and at
// least one, and whether the quick lane is for them.
func (s *store) nextBatch(keys []string) (batch []string, quick bool) {
	bytes := 0
	quick = true
	for i, key := range keys {
		hash := hashKey(key)
		if bytes += s.expectedSize(hash); bytes > batchBytes && i > 0 {
			return keys[:i], quick
		}
		quick = quick && bytes < largeValue && s.client.quick.admits(hash)
	}
	return keys, quick
}

// readBatch does not use MGET, which cannot cross slots and takes a leased key
// for an absent one.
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

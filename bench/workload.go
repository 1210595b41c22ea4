package main

import (
	"context"
	"math/rand/v2"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

const (
	workers     = 2
	zipfSkew    = 1.01
	baseEntries = 65_536
	text        = "a value that a service looked up"

	// batch is how many operations a worker does between looks at the stop flag.
	batch = 64
)

// keyOf returns the key with a number.
func keyOf[K key](id int) (k K) {
	switch p := any(&k).(type) {
	case *string:
		*p = "user:profile:" + strconv.Itoa(id)
	case *uint64:
		*p = uint64(id)
	}
	return k
}

func makeKeys[K key](n int) []K {
	keys := make([]K, n)
	for i := range keys {
		keys[i] = keyOf[K](i)
	}
	return keys
}

// zipfSequences returns, for each worker, at least length draws from keys. The
// ranks are shuffled, so that the popular keys are not neighbours in memory.
func zipfSequences[K key](keys []K, length, workers int) [][]K {
	random := rand.New(rand.NewPCG(1, 2))
	ranks := random.Perm(len(keys))
	zipf := rand.NewZipf(random, zipfSkew, 1, uint64(len(keys)-1))
	sequences := make([][]K, workers)
	for w := range sequences {
		sequences[w] = make([]K, (length/batch+1)*batch)
		for i := range sequences[w] {
			sequences[w][i] = keys[ranks[zipf.Uint64()]]
		}
	}
	return sequences
}

// fill puts every key, and lets a library that drops writes catch up.
func fill[K key, V value](c *cache[K, V], keys []K, v V) {
	for _, k := range keys {
		if !c.put(k, v) {
			c.settle()
			c.put(k, v)
		}
	}
	c.settle()
}

// A mix says what is done with each key.
type mix int

const (
	reads     mix = iota
	mixed         // every fourth is a write
	writes        // overwrites, where the keys are present
	putOnMiss     // a read, and a write if it misses
)

// A tally counts what workers did. A read and the write after its miss are one
// operation.
type tally struct{ ops, gets, hits, puts, dropped int }

func (t *tally) add(u tally) {
	*t = tally{t.ops + u.ops, t.gets + u.gets, t.hits + u.hits, t.puts + u.puts, t.dropped + u.dropped}
}

// play does one operation for each key.
func play[K key, V value](c *cache[K, V], m mix, keys []K, v V) tally {
	get, put := c.get, c.put
	t := tally{ops: len(keys)}
	for i, k := range keys {
		if m != writes && (m != mixed || i%4 != 3) {
			t.gets++
			if get(k) {
				t.hits++
				continue
			}
			if m != putOnMiss {
				continue
			}
		}
		t.puts++
		if !put(k, v) {
			t.dropped++
		}
	}
	return t
}

// A result is what a timed run did.
type result struct {
	tally
	workers int
	elapsed time.Duration
	allocs  uint64
}

func (r result) millionsPerSecond() float64 { return float64(r.ops) / r.elapsed.Seconds() / 1e6 }

// nanosPerOp is the time that one operation takes one worker.
func (r result) nanosPerOp() float64 { return float64(r.elapsed) * float64(r.workers) / float64(r.ops) }

func percent(part, whole int) float64 { return 100 * float64(part) / float64(max(whole, 1)) }

// drive is [repeat] for a mix of calls of c.
func drive[K key, V value](s *session, c *cache[K, V], m mix, sequences [][]K, v V, atEnd func()) result {
	return repeat(s, sequences, atEnd, func(_ context.Context, keys []K) tally { return play(c, m, keys, v) })
}

// repeat plays each sequence round and round on a goroutine of its own, a batch
// at a time, for about the round time. Each goroutine has a cancellable context,
// as a request has. If atEnd is set, the first worker to stop calls it at once,
// before the cache can catch up on any work.
func repeat[K key](s *session, sequences [][]K, atEnd func(), play func(context.Context, []K) tally) result {
	var (
		r             = result{workers: len(sequences)}
		mu            sync.Mutex
		wg            sync.WaitGroup
		stop, ended   atomic.Bool
		before, after runtime.MemStats
	)
	runtime.GC()
	runtime.ReadMemStats(&before)
	s.timed(func() {
		start := time.Now()
		for _, sequence := range sequences {
			wg.Go(func() {
				ctx, cancel := context.WithCancel(context.Background())
				defer cancel()
				var own tally
				for at := 0; own.ops == 0 || !stop.Load(); {
					own.add(play(ctx, sequence[at:at+batch]))
					if at += batch; at == len(sequence) {
						at = 0
					}
				}
				elapsed := time.Since(start)
				if atEnd != nil && !ended.Swap(true) {
					atEnd()
				}
				mu.Lock()
				defer mu.Unlock()
				r.add(own)
				r.elapsed = max(r.elapsed, elapsed)
			})
		}
		time.Sleep(s.roundTime)
		stop.Store(true)
		wg.Wait()
	})
	runtime.ReadMemStats(&after)
	r.allocs = after.Mallocs - before.Mallocs
	return r
}

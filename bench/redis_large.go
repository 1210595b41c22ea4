package main

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// smallBesideLarge times small reads while other goroutines move large values
// through the same cache.
func smallBesideLarge(s *session, addr string, keys []string) error {
	const movers = 4
	large := strings.Repeat("v", s.scaled(1<<20))
	for _, call := range redisCalls {
		use := func(c *cache[string, string]) []float64 {
			fill(c, keys, text)
			var stop atomic.Bool
			var moved atomic.Int64
			var running sync.WaitGroup
			for i := range movers {
				key := []string{fmt.Sprint("large", i)}
				fill(c, key, large)
				running.Go(func() {
					for !stop.Load() {
						play(c, call.mix, key, large)
						moved.Add(int64(len(large)))
					}
				})
			}
			var waits histogram
			start := time.Now()
			for i := 0; time.Since(start) < s.roundTime; i++ {
				asked := time.Now()
				c.get(keys[i%len(keys)])
				waits.add(time.Since(asked))
				time.Sleep(100 * time.Microsecond) // Or most reads would fall in the gaps between transfers.
			}
			rate := float64(moved.Load()) / (1 << 20) / time.Since(start).Seconds()
			stop.Store(true)
			running.Wait()
			return []float64{waits.micros(0.99), waits.micros(0.5), rate}
		}
		ours := larderOnRedis("larder", addr, 0).entrant(shape{}, use)
		ours.against = "rueidis"
		err := s.compare(table{
			Name: "beside-" + call.name, Title: fmt.Sprintf("A small Get beside large %ss", call.title),
			Note:    fmt.Sprintf("One goroutine reads small values, while %d each %s one of %d bytes over and over.", movers, call.name, len(large)),
			Columns: []string{"p99 µs", "p50 µs", "Large MiB/s"},
		}, s.rounds, []entrant{ours, bareRueidis(addr).entrant(shape{}, use)})
		if err != nil {
			return err
		}
	}
	return nil
}

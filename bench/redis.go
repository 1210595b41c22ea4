package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/redis"
)

// withRedis calls measure with a server of its own, or says that there is none.
func withRedis(s *session, measure func(testing.TB, *redistest.Server) error) error {
	err := withHarness(func(tb testing.TB) error { return measure(tb, redistest.Start(tb)) })
	if errors.Is(err, errSkipped) {
		fmt.Fprintln(s.log, "redis:", err)
		return nil
	}
	return err
}

func redisSuite(s *session) error {
	return withRedis(s, func(tb testing.TB, server *redistest.Server) error {
		keys := makeKeys[string](s.scaled(2048))
		for _, measure := range []func() error{
			func() error { return redisThroughput(s, server.Addr, keys) },
			func() error { return roundTrips(s, redistest.NewProxy(tb, server), keys) },
			func() error { return smallBesideLarge(s, server.Addr, keys) },
			func() error { return nearHit(s, server.Addr, keys) },
			func() error { return invalidationLag(s, server.Addr) },
		} {
			if err := measure(); err != nil {
				return err
			}
		}
		return nil
	})
}

// onRedis returns a configuration with the instance "shared", and a cache on
// it, behind a near tier if near is not zero.
func onRedis(addr string, near int) (config.Config, config.Cache) {
	def := config.Cache{Provider: "shared", Expiry: config.Expiry{AfterWrite: time.Hour}, OnStoreError: config.StoreErrorFail}
	if near > 0 {
		def.Provider, def.Tiers = "", []config.Tier{{Provider: "native", MaxEntries: int64(near)}, {Provider: "shared"}}
	}
	options := &redis.Options{Addresses: []string{addr}, Timeout: 10 * time.Second}
	return config.Config{Providers: map[string]config.Provider{"shared": {Type: "redis", Options: options}}}, def
}

func larderOnRedis(name, addr string, near int) library[string, string] {
	return library[string, string]{name, func(shape) (*cache[string, string], error) {
		c, err := openLarder[string, string](onRedis(addr, near))
		if err == nil {
			c.settle = func() {} // CleanUp would scan the server, and nothing is put off.
		}
		return c, err
	}}
}

// bareRueidis has rueidis's defaults, but for the client-side cache that plain
// commands do not use. Its calls have no time limit, which Larder's do.
func bareRueidis(addr string) library[string, string] {
	return library[string, string]{"rueidis", func(shape) (*cache[string, string], error) {
		client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{addr}, DisableCache: true})
		if err != nil {
			return nil, err
		}
		ctx := context.Background()
		var failed firstError
		return &cache[string, string]{
			get: func(k string) bool {
				v, err := client.Do(ctx, client.B().Get().Key(k).Build()).ToString()
				return !rueidis.IsRedisNil(err) && failed.note(err) && len(v) > 0
			},
			put: func(k, v string) bool {
				return failed.note(client.Do(ctx, client.B().Set().Key(k).Value(v).Px(time.Hour).Build()).Error())
			},
			settle: func() {},
			close:  func() error { client.Close(); return failed.get() },
		}, nil
	}}
}

var redisCalls = []struct {
	name, title string
	mix         mix
}{{"get", "Get", reads}, {"put", "Put", writes}}

func redisThroughput(s *session, addr string, keys []string) error {
	for _, goroutines := range []int{workers, 32} {
		sequences := zipfSequences(keys, len(keys), goroutines)
		for _, call := range redisCalls {
			use := func(c *cache[string, string]) []float64 {
				fill(c, keys, text)
				r := drive(s, c, call.mix, sequences, text, nil)
				return []float64{1000 * r.millionsPerSecond(), float64(r.allocs) / float64(r.ops), percent(r.hits+r.puts-r.dropped, r.ops)}
			}
			ours := larderOnRedis("larder", addr, 0).entrant(shape{}, use)
			ours.against, ours.target = "rueidis", &target{Bound: 0.85}
			err := s.compare(table{
				Name: fmt.Sprintf("%s-%d", call.name, goroutines), Title: fmt.Sprintf("%s on Redis, %d goroutines", call.title, goroutines),
				Note:    "A one-hour lifetime. The server is on loopback, and shares the processors.",
				Columns: []string{"k ops/s", "Allocs/op", "Found or stored %"},
			}, s.rounds, []entrant{ours, bareRueidis(addr).entrant(shape{}, use)})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func roundTrips(s *session, proxy *redistest.Proxy, keys []string) error {
	var entrants []entrant
	for _, call := range redisCalls {
		e := larderOnRedis("larder "+call.title, proxy.Addr, 0).entrant(shape{}, func(c *cache[string, string]) []float64 {
			some := keys[:min(len(keys), 200)]
			fill(c, some, text) // connects, and loads the scripts
			proxy.ResetSent()
			play(c, call.mix, some, text)
			commands := 0
			for _, n := range proxy.Sent() {
				commands += n
			}
			return []float64{float64(commands) / float64(len(some))}
		})
		e.target = &target{Bound: 1, AtMost: true, Absolute: true}
		entrants = append(entrants, e)
	}
	return s.compare(table{
		Name: "trips", Title: "Round trips to Redis", Note: "The commands that a proxy counts for one call, heartbeats aside. There cannot be more round trips than commands.",
		Columns: []string{"commands"},
	}, min(s.rounds, slowRounds), entrants)
}

func nearHit(s *session, addr string, keys []string) error {
	sequences := zipfSequences(keys, 64*len(keys), workers)
	use := func(c *cache[string, string]) []float64 {
		fill(c, keys, text)
		for range 3 { // Reads fill the near tier, once the feed has reported the writes.
			play(c, reads, keys, text)
		}
		r := drive(s, c, reads, sequences, text, nil)
		return []float64{r.nanosPerOp(), float64(r.allocs) / float64(r.ops), percent(r.hits, r.gets)}
	}
	near := larderOnRedis("larder near tier", addr, len(keys)).entrant(shape{}, use)
	near.against, near.target = "larder native", &target{Bound: 1.5, AtMost: true}
	native := library[string, string]{"larder native", larderOn[string, string]("native", 0)}.entrant(usual(len(keys)), use)
	return s.compare(table{
		Name: "near", Title: "A hit in a near tier over Redis",
		Note:    fmt.Sprintf("%d entries, a one-hour lifetime and statistics, Zipf %v, %d goroutines. Any read that reaches the server is in the time.", len(keys), zipfSkew, workers),
		Columns: []string{"ns", "Allocs/op", "Hits %"},
	}, s.rounds, []entrant{near, native})
}

func invalidationLag(s *session, addr string) error {
	samples := s.scaled(1000)
	return s.compare(table{
		Name: "lag", Title: "Invalidation lag",
		Note:    fmt.Sprintf("From the start of a Put on one manager until another, which has a near copy, reads the new value. That includes a round trip of each. %d writes a round.", samples),
		Columns: []string{"p99 µs", "p50 µs", "Longest µs"},
	}, min(s.rounds, slowRounds), []entrant{{name: "larder", measure: func() (figures []float64, err error) {
		var nodes [2]*manager.Cache[string, string]
		for i := range nodes {
			cfg, def := onRedis(addr, 100)
			m, openErr := manager.New(cfg)
			if openErr != nil {
				return nil, openErr
			}
			defer func() { err = errors.Join(err, m.Close()) }()
			if nodes[i], err = manager.CreateCache[string, string](m, "lag", def, nil); err != nil {
				return nil, err
			}
		}
		var lags histogram
		for i := range samples + 1 {
			lag, err := propagate(nodes[0], nodes[1], strconv.Itoa(i))
			if err != nil {
				return nil, err
			}
			if i > 0 { // The first write finds no near copy.
				lags.add(lag)
			}
		}
		return []float64{lags.micros(0.99), lags.micros(0.5), lags.micros(1)}, nil
	}}})
}

// propagate puts a value, and returns how long the reader took to see it. It
// leaves the reader with a near copy.
func propagate(writer, reader *manager.Cache[string, string], v string) (lag time.Duration, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	start := time.Now()
	if err := writer.Put(ctx, "key", v); err != nil {
		return 0, err
	}
	for ctx.Err() == nil {
		nearHits := reader.Stats().TierHits[0]
		got, _, err := reader.Get(ctx, "key")
		if err != nil {
			return 0, err
		}
		if got == v && lag == 0 {
			lag = max(time.Since(start), 1)
		}
		if got == v && reader.Stats().TierHits[0] > nearHits {
			return lag, nil
		}
		runtime.Gosched()
	}
	return 0, errors.New("the new value did not reach the near tier")
}

package redis_test

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/redis"
)

type (
	cache        = manager.Cache[string, int]
	cacheOptions = manager.Options[string, int]
	entry        = manager.MutableEntry[string, int]
)

var (
	plain  = config.Cache{Provider: "shared"}
	tiered = config.Cache{Tiers: []config.Tier{{Provider: "native", MaxEntries: 1000}, {Provider: "shared"}}}
)

// node returns the cache "c" of a new manager, which shares nothing with others
// but the server.
func node(t *testing.T, options redis.Options, def config.Cache, opts *cacheOptions) *cache {
	t.Helper()
	m, err := manager.New(config.Config{
		Providers: map[string]config.Provider{"shared": {Type: "redis", Options: &options}},
		Caches:    map[string]config.Cache{"c": def},
	}, manager.WithLogger(quiet))
	check(t, err)
	t.Cleanup(func() { check(t, m.Close()) })
	c, err := manager.GetCache(m, "c", opts)
	check(t, err)
	return c
}

func wantGet(t *testing.T, c *cache, key string, want int) {
	t.Helper()
	if got, ok, err := c.Get(t.Context(), key); err != nil || got != want || ok != (want != 0) {
		t.Fatalf("Get(%q) = %d, %v, %v; want %d", key, got, ok, err, want)
	}
}

func increment(_ context.Context, e *entry) error {
	n, _, err := e.Value()
	e.Set(n + 1)
	return err
}

func TestThreeManagersCount(t *testing.T) {
	t.Parallel()
	for name, def := range map[string]config.Cache{"plain": plain, "tiered": tiered} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			options := at(redistest.Start(t).Addr)
			var calls atomic.Int64
			var fleet sync.WaitGroup
			for range 3 {
				c := node(t, options, def, nil)
				fleet.Go(func() {
					for range 1000 {
						err := c.Mutate(t.Context(), "n", func(ctx context.Context, e *entry) error {
							calls.Add(1)
							return increment(ctx, e)
						})
						if err != nil {
							t.Error(err)
							return
						}
					}
				})
			}
			fleet.Wait()
			wantGet(t, node(t, options, def, nil), "n", 3000)
			if n := calls.Load(); n != 3000 {
				t.Errorf("the processor ran %d times", n)
			}
		})
	}
}

// An operation is one call on a key, and what it does to a register in which
// zero means absent.
type operation struct {
	call  func(ctx context.Context, c *cache, key string, arg int) (int, error)
	model func(state, arg int) (next, result int)
}

func first(v int, _ bool, err error) (int, error) { return v, err }

func truth(ok bool, err error) (int, error) {
	if ok {
		return 1, err
	}
	return 0, err
}

var operations = []operation{
	{
		func(ctx context.Context, c *cache, k string, _ int) (int, error) { return first(c.Get(ctx, k)) },
		func(state, _ int) (int, int) { return state, state },
	}, {
		func(ctx context.Context, c *cache, k string, v int) (int, error) { return 0, c.Put(ctx, k, v) },
		func(_, v int) (int, int) { return v, 0 },
	}, {
		func(ctx context.Context, c *cache, k string, v int) (int, error) {
			return first(c.GetAndPut(ctx, k, v))
		},
		func(state, v int) (int, int) { return v, state },
	}, {
		func(ctx context.Context, c *cache, k string, _ int) (int, error) { return truth(c.Remove(ctx, k)) },
		func(state, _ int) (int, int) { return 0, min(state, 1) },
	}, {
		func(ctx context.Context, c *cache, k string, v int) (int, error) {
			return truth(c.PutIfAbsent(ctx, k, v))
		},
		func(state, v int) (int, int) {
			if state == 0 {
				return v, 1
			}
			return state, 0
		},
	}, {
		func(ctx context.Context, c *cache, k string, v int) (int, error) {
			return truth(c.ReplaceIfEquals(ctx, k, v, v+1))
		},
		func(state, v int) (int, int) {
			if state == v {
				return v + 1, 1
			}
			return state, 0
		},
	}, {
		func(ctx context.Context, c *cache, k string, _ int) (int, error) {
			return manager.Invoke(ctx, c, k, func(_ context.Context, e *entry) (int, error) {
				n, _, err := e.Value()
				e.Set(n + 1)
				return n, err
			})
		},
		func(state, _ int) (int, int) { return state + 1, state },
	},
}

func TestHistoryAcrossManagersIsLinearizable(t *testing.T) {
	t.Parallel()
	const clients, steps = 6, 400
	type input struct{ op, arg int }
	options, start := at(redistest.Start(t).Addr), time.Now()
	nodes := []*cache{node(t, options, plain, nil), node(t, options, plain, nil), node(t, options, plain, nil)}

	var mu sync.Mutex
	histories := map[string][]porcupine.Operation{}
	var fleet sync.WaitGroup
	for id := range clients {
		fleet.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(id)))
			for range steps {
				key, in := []string{"a", "b"}[random.IntN(2)], input{random.IntN(len(operations)), 1 + random.IntN(4)}
				called := time.Since(start)
				result, err := operations[in.op].call(t.Context(), nodes[id%len(nodes)], key, in.arg)
				returned := time.Since(start)
				if err != nil {
					t.Error(err)
					return
				}
				mu.Lock()
				histories[key] = append(histories[key], porcupine.Operation{
					ClientId: id, Input: in, Call: int64(called), Output: result, Return: int64(returned),
				})
				mu.Unlock()
			}
		})
	}
	fleet.Wait()

	register := porcupine.Model{
		Init: func() any { return 0 },
		Step: func(state, in, out any) (bool, any) {
			next, result := operations[in.(input).op].model(state.(int), in.(input).arg)
			return result == out, next
		},
	}
	for key, history := range histories {
		if result := porcupine.CheckOperationsTimeout(register, history, time.Minute); result != porcupine.Ok {
			t.Errorf("the %d operations on %q: %s", len(history), key, result)
		}
	}
}

func TestFleetLoadsAColdKeyOnce(t *testing.T) {
	t.Parallel()
	proxy := redistest.NewProxy(t, redistest.Start(t))
	var loads atomic.Int64
	finish := make(chan struct{})
	loader := manager.LoaderFunc[string, int](func(context.Context, string) (int, error) {
		loads.Add(1)
		<-finish
		return 7, nil
	})
	var fleet sync.WaitGroup
	for range 3 {
		c := node(t, at(proxy.Addr), plain, &cacheOptions{Loader: loader})
		fleet.Go(func() {
			if v, _, err := c.Get(t.Context(), "k"); v != 7 {
				t.Errorf("Get = %d, %v", v, err)
			}
		})
	}
	redistest.Eventually(t, "the others to poll, or to load", func() bool { return proxy.Sent()["EVALSHA"] > 10 || loads.Load() > 1 })
	close(finish)
	fleet.Wait()
	if n := loads.Load(); n != 1 {
		t.Errorf("the key was loaded %d times", n)
	}
}

func TestSlowLoadDoesNotLandOnAnotherNodesWrite(t *testing.T) {
	t.Parallel()
	options := at(redistest.Start(t).Addr)
	other := node(t, options, plain, nil)
	writes := map[string]func(context.Context) error{
		"put":    func(ctx context.Context) error { return other.Put(ctx, "put", 1) },
		"mutate": func(ctx context.Context) error { return other.Mutate(ctx, "mutate", increment) },
		"remove": func(ctx context.Context) error { return other.RemoveAll(ctx, []string{"remove"}) },
		"clear":  other.Clear,
	}
	slow := node(t, options, tiered, &cacheOptions{Loader: manager.LoaderFunc[string, int](func(_ context.Context, key string) (int, error) {
		return -1, writes[key](t.Context())
	})})
	for key, want := range map[string]int{"put": 1, "mutate": 1, "remove": 0, "clear": 0} {
		_, _, err := slow.Get(t.Context(), key)
		check(t, err)
		for _, c := range []*cache{other, slow} {
			if got, _, err := c.Peek(t.Context(), key); got != want || err != nil {
				t.Errorf("after a %s during the load, Peek = %d, %v; want %d", key, got, err, want)
			}
		}
	}
}

func TestProcessorThatLosesItsLeaseFails(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server)
	options := at(proxy.Addr)
	options.LeaseTime = 300 * time.Millisecond
	cutOff, other := node(t, options, plain, nil), node(t, at(server.Addr), plain, nil)

	calls := 0
	err := cutOff.Mutate(t.Context(), "k", func(_ context.Context, e *entry) error {
		calls++
		proxy.BlackHole()
		err := other.Put(t.Context(), "k", 2) // waits out the lease
		proxy.Heal()
		redistest.Eventually(t, "recovery", func() bool { return cutOff.Put(t.Context(), "probe", 1) == nil })
		e.Set(1)
		return err
	})
	if !errors.Is(err, manager.ErrStore) || calls != 1 {
		t.Errorf("Mutate = %v after %d calls of the processor", err, calls)
	}
	wantGet(t, other, "k", 2)
	wantGet(t, cutOff, "k", 2)
}

func TestGetAndPutAreOneRoundTrip(t *testing.T) {
	t.Parallel()
	proxy := redistest.NewProxy(t, redistest.Start(t))
	def := plain
	def.Expiry.AfterWrite = time.Hour
	c := node(t, at(proxy.Addr), def, nil)
	wantGet(t, c, "k", 0)

	proxy.ResetSent()
	for v := 1; v <= 10; v++ {
		check(t, c.Put(t.Context(), "k", v))
		wantGet(t, c, "k", v)
	}
	wantGet(t, c, "absent", 0)
	_, err := c.Remove(t.Context(), "k")
	check(t, err)
	if got, want := proxy.Sent(), (map[string]int{"SET": 10, "GET": 11, "GETDEL": 1}); !maps.Equal(got, want) {
		t.Errorf("sent %v, want %v", got, want)
	}
}

package manager_test

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

// Timings turn the fast paths off, and change nothing else.
func TestTheFastPathsEqualTheGeneralOne(t *testing.T) {
	stores := map[string]config.Cache{
		"native":              {},
		"ristretto":           {Provider: "ristretto"},
		"bigcache":            {Provider: "bigcache"},
		"native and bigcache": {Tiers: []config.Tier{{Provider: "native"}, {Provider: "bigcache"}}},
		"evicting":            {Provider: "fifo", MaxEntries: 8},
	}
	lifetimes := map[string]config.Expiry{
		"none":        {},
		"afterWrite":  {AfterWrite: 5 * time.Second},
		"afterAccess": {AfterAccess: 3 * time.Second},
		"both":        {AfterWrite: 5 * time.Second, AfterAccess: 3 * time.Second},
	}
	for store, def := range stores {
		for lifetime, rules := range lifetimes {
			for _, loading := range []string{"no loader", "loader", "refresh"} {
				t.Run(store+"/"+lifetime+"/"+loading, func(t *testing.T) {
					def := def
					if def.Expiry = rules; loading == "refresh" {
						def.RefreshAfter = 2 * time.Second
					}
					fast := transcript(t, def, loading != "no loader")
					def.Timings = true
					for i, line := range transcript(t, def, loading != "no loader") {
						if !reflect.DeepEqual(fast[i], line) {
							t.Fatalf("step %d: the fast paths gave %+v, and the general path %+v", i, fast[i], line)
						}
					}
				})
			}
		}
	}
}

// fifo evicts the same entries in each run, which native, with its random hashes, does not.
// It is for one goroutine at a time.
type fifo struct{ native.Provider }

type fifoStore struct {
	spi.ObjectStore
	cfg   spi.Config
	order []uint64
}

func (p fifo) Open(ctx context.Context, cfg spi.Config) (spi.Store, error) {
	unlimited := cfg
	unlimited.Limit = 0
	s, err := p.Provider.Open(ctx, unlimited)
	return &fifoStore{ObjectStore: s.(spi.ObjectStore), cfg: cfg}, err
}

func (s *fifoStore) Set(e *spi.Entry) *spi.Entry {
	replaced := s.ObjectStore.Set(e)
	if replaced == nil {
		s.order = append(s.order, e.Hash)
	}
	if int64(len(s.order)) > s.cfg.Limit {
		s.cfg.OnEvictEntry(s.Delete(s.order[0]))
	}
	return replaced
}

func (s *fifoStore) Delete(hash uint64) *spi.Entry {
	s.order = slices.DeleteFunc(s.order, func(h uint64) bool { return h == hash })
	return s.ObjectStore.Delete(hash)
}

// transcript returns the results of the same operations each time. It runs in a bubble, where
// it can wait for the refreshes that each has started.
func transcript(t *testing.T, def config.Cache, loads bool) (lines [][]any) {
	synctest.Test(t, func(t *testing.T) {
		clock, rng := expiry.NewManualClock(), rand.New(rand.NewPCG(1, 2))
		var opts manager.Options[int, int]
		var step atomic.Int64
		if loads {
			opts.Loader = manager.LoaderFunc[int, int](func(_ context.Context, key int) (int, error) {
				return -int(step.Load()), []error{manager.ErrNotFound, errors.New("down"), nil}[min(key, 2)]
			})
		}
		c := newCache(t, def, &opts, manager.WithClock(clock), manager.WithProvider("fifo", fifo{}), manager.WithLogger(slog.New(slog.DiscardHandler)))
		note := func(results ...any) { lines = append(lines, results) }
		for i := range 1500 {
			step.Store(int64(i))
			ctx := t.Context()
			if rng.IntN(30) == 0 {
				ctx = nil
			}
			switch key := rng.IntN(20); rng.IntN(14) {
			case 0, 1, 2:
				note(c.Put(ctx, key, i))
			case 3, 4:
				note(c.Get(ctx, key))
			case 5:
				note(c.Peek(ctx, key))
			case 6:
				note(c.PeekEntry(ctx, key))
			case 7:
				note(c.PutWithTTL(ctx, key, i, time.Duration(rng.IntN(10))*time.Second))
			case 8:
				note(c.PutIfAbsent(ctx, key, i))
			case 9:
				note(c.GetOrPut(ctx, key, i))
			case 10:
				note(c.GetAll(ctx, []int{key, key}))
			case 11:
				note(c.Remove(ctx, key))
			case 12:
				clock.Advance(time.Second)
			case 13:
				check(t, c.CleanUp(t.Context()))
				stats := c.Stats()
				stats.GetTime, stats.PutTime, stats.RemoveTime = 0, 0, 0
				note(length(t, c), stats)
			}
			synctest.Wait()
		}
		if evictions := c.Stats().Evictions; def.MaxEntries != 0 && evictions == 0 {
			t.Error("nothing was evicted")
		}
	})
	return lines
}

func TestAnOverwriteIsNeverSeenHalfDone(t *testing.T) {
	type triple struct {
		text   string
		length int
		again  *int
	}
	ctx := t.Context()
	c := newCache[int, triple](t, config.Cache{Expiry: config.Expiry{AfterWrite: time.Hour}}, nil)
	of := func(n int) triple { return triple{strings.Repeat("x", n%64), n % 64, new(n % 64)} }
	check(t, c.Put(ctx, 0, of(0)))

	var wg sync.WaitGroup
	for worker := range 4 {
		wg.Go(func() {
			for i := range 20_000 {
				v, ok, err := c.Get(ctx, 0)
				if worker == 0 {
					var e manager.Entry[int, triple]
					e, ok, err = c.PeekEntry(ctx, 0)
					v = e.Value
				}
				if !ok || err != nil || len(v.text) != v.length || *v.again != v.length {
					t.Errorf("read %+v, %t, %v", v, ok, err)
					return
				}
				if err := c.Put(ctx, 0, of(i+worker)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
}

// One goroutine puts rising numbers while processors write back what they read.
// A put that slipped past a processor would be undone by it.
func TestAnOverwriteNeverSlipsPastAProcessor(t *testing.T) {
	ctx := t.Context()
	c := newCache[int, int](t, config.Cache{}, nil)
	check(t, c.Put(ctx, 0, 0))

	var stop atomic.Bool
	var wg sync.WaitGroup
	wg.Go(func() {
		for !stop.Load() {
			err := c.Mutate(ctx, 0, func(_ context.Context, e *manager.MutableEntry[int, int]) error {
				n, _, err := e.Value()
				e.Set(n)
				return err
			})
			if err != nil {
				t.Error(err)
			}
			runtime.Gosched()
		}
	})
	for n := 1; n <= 30_000 && !t.Failed(); n++ {
		check(t, c.Put(ctx, 0, n))
		wantValue(t, c, 0, n)
	}
	stop.Store(true)
	wg.Wait()
}

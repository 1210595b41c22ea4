package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/Yiling-J/theine-go"
	"github.com/allegro/bigcache/v3"
	"github.com/dgraph-io/ristretto/v2"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/maypok86/otter/v2"
	"github.com/maypok86/otter/v2/stats"
	"github.com/puzpuzpuz/xsync/v4"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/all"
)

// coarseTick is the resolution of both coarse clocks. By default otter, like
// Larder, reads the exact time; each offers a coarse clock as a setting.
const coarseTick = time.Millisecond

type (
	key   interface{ string | uint64 }
	value interface{ string | []byte }
)

// A cache is any library behind the same call: one closure around its method.
type cache[K key, V value] struct {
	get    func(K) bool    // reports whether a value came back
	put    func(K, V) bool // false if the library says that it dropped the write
	size   func() int      // the entries held now
	settle func()          // finishes what the library has put off
	close  func() error    // also returns the first error of any call
}

// A shape is what every cache in a comparison is asked to be.
type shape struct {
	entries    int
	lifetime   time.Duration // after a write; zero for none
	statistics bool

	// entryBytes is the size of a key and a value. It is how bigcache, which
	// has no limit in entries, is sized; at zero it has no limit.
	entryBytes int

	// inline has otter do its maintenance on the caller's goroutine, so that
	// its hit ratio does not depend on the scheduler.
	inline bool
}

// usual is the shape of most comparisons.
func usual(entries int) shape { return shape{entries: entries, lifetime: time.Hour, statistics: true} }

// A library opens caches.
type library[K key, V value] struct {
	name string
	open func(shape) (*cache[K, V], error)
}

// libraries returns Larder and otter, and then the other peers that suit K if
// all is set.
func libraries[K key, V value](all bool) []library[K, V] {
	list := []library[K, V]{{"larder", larderOn[K, V]("native", 0)}, {"otter", otterWith[K, V](0)}}
	if !all {
		return list
	}
	list = append(list, library[K, V]{"theine", openTheine[K, V]}, library[K, V]{"ristretto", openRistretto[K, V]}, library[K, V]{"golang-lru", openLRU[K, V]})
	if open, ok := any(openBigcache[V]).(func(shape) (*cache[K, V], error)); ok {
		list = append(list, library[K, V]{"bigcache", open})
	}
	return append(list, library[K, V]{"xsync map", openMap[K, V]})
}

func without[K key, V value](list []library[K, V], names ...string) []library[K, V] {
	return slices.DeleteFunc(list, func(l library[K, V]) bool { return slices.Contains(names, l.name) })
}

// entrant returns the entrant that gives use a new cache in each round. Its
// ratio is to otter.
func (l library[K, V]) entrant(sh shape, use func(*cache[K, V]) []float64) entrant {
	return entrant{name: l.name, against: "otter", measure: func() ([]float64, error) {
		c, err := l.open(sh)
		if err != nil {
			return nil, err
		}
		figures := use(c)
		return figures, c.close()
	}}
}

// firstError keeps the first failure of many goroutines.
type firstError struct{ err atomic.Pointer[error] }

func (f *firstError) note(err error) (ok bool) {
	if err != nil {
		f.keep(err)
	}
	return err == nil
}

//go:noinline
func (f *firstError) keep(err error) { f.err.CompareAndSwap(nil, &err) } // apart, so that note allocates nothing

func (f *firstError) get() error {
	if err := f.err.Load(); err != nil {
		return *err
	}
	return nil
}

func larderOn[K key, V value](provider string, tick time.Duration) func(shape) (*cache[K, V], error) {
	return func(sh shape) (*cache[K, V], error) {
		return openLarder[K, V](config.Config{ClockResolution: tick}, config.Cache{
			Provider: provider, MaxEntries: int64(sh.entries),
			Expiry: config.Expiry{AfterWrite: sh.lifetime}, NoStatistics: !sh.statistics,
		})
	}
}

func openLarder[K key, V value](cfg config.Config, def config.Cache) (*cache[K, V], error) {
	m, err := manager.New(cfg)
	if err != nil {
		return nil, err
	}
	c, err := manager.CreateCache[K, V](m, "bench", def, nil)
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	ctx := context.Background()
	var failed firstError
	return &cache[K, V]{
		get: func(k K) bool {
			v, ok, err := c.Get(ctx, k)
			return failed.note(err) && ok && len(v) > 0
		},
		put: func(k K, v V) bool { return failed.note(c.Put(ctx, k, v)) },
		size: func() int {
			n, err := c.Len(ctx)
			failed.note(err)
			return n
		},
		settle: func() { failed.note(c.CleanUp(ctx)) },
		close: func() error {
			if n := c.Stats().StoreFailures; n > 0 {
				failed.note(fmt.Errorf("%d calls of the store failed", n))
			}
			return errors.Join(failed.get(), m.Close())
		},
	}, nil
}

func otterWith[K key, V value](tick time.Duration) func(shape) (*cache[K, V], error) {
	return func(sh shape) (*cache[K, V], error) {
		options := &otter.Options[K, V]{MaximumSize: sh.entries}
		if sh.lifetime > 0 {
			options.ExpiryCalculator = otter.ExpiryWriting[K, V](sh.lifetime)
		}
		if sh.statistics {
			options.StatsRecorder = stats.NewCounter()
		}
		if sh.inline {
			options.Executor = func(fn func()) { fn() }
		}
		stopClock := func() {}
		if tick > 0 {
			clock := otter.NewCoarseClock(tick)
			options.Clock, stopClock = clock, clock.Stop
		}
		c, err := otter.New(options)
		if err != nil {
			stopClock()
			return nil, err
		}
		return &cache[K, V]{
			get:    func(k K) bool { v, ok := c.GetIfPresent(k); return ok && len(v) > 0 },
			put:    func(k K, v V) bool { c.Set(k, v); return true },
			size:   c.EstimatedSize,
			settle: c.CleanUp,
			close:  func() error { c.StopAllGoroutines(); stopClock(); return nil },
		}, nil
	}
}

// openTheine cannot turn statistics off.
func openTheine[K key, V value](sh shape) (*cache[K, V], error) {
	c, err := theine.NewBuilder[K, V](int64(sh.entries)).Build()
	if err != nil {
		return nil, err
	}
	return &cache[K, V]{
		get:    func(k K) bool { v, ok := c.Get(k); return ok && len(v) > 0 },
		put:    func(k K, v V) bool { return c.SetWithTTL(k, v, 1, sh.lifetime) },
		size:   c.Len,
		settle: c.Wait,
		close:  func() error { c.Close(); return nil },
	}, nil
}

// openRistretto takes the counters and the buffer that ristretto's
// documentation advises. Writes are not waited for, as is usual with it.
func openRistretto[K key, V value](sh shape) (*cache[K, V], error) {
	c, err := ristretto.NewCache(&ristretto.Config[K, V]{
		NumCounters: 10 * int64(sh.entries), MaxCost: int64(sh.entries), BufferItems: 64,
		IgnoreInternalCost: true, Metrics: sh.statistics,
	})
	if err != nil {
		return nil, err
	}
	return &cache[K, V]{
		get: func(k K) bool { v, ok := c.Get(k); return ok && len(v) > 0 },
		put: func(k K, v V) bool { return c.SetWithTTL(k, v, 1, sh.lifetime) },
		size: func() (n int) {
			c.IterValues(func(V) bool { n++; return false })
			return n
		},
		settle: c.Wait,
		close:  func() error { c.Close(); return nil },
	}, nil
}

// openBigcache starts from bigcache's default configuration. It always counts
// hits and misses; its StatsEnabled is a count for each key, and stays off.
func openBigcache[V value](sh shape) (*cache[string, V], error) {
	cfg := bigcache.DefaultConfig(sh.lifetime)
	cfg.Verbose, cfg.MaxEntriesInWindow = false, sh.entries
	if sh.lifetime == 0 {
		cfg.LifeWindow, cfg.CleanWindow = 1<<63-1, 0
	}
	cfg.MaxEntrySize = 64
	if sh.entryBytes > 0 {
		// Its header, and half as much again, since the shards fill unevenly.
		cfg.MaxEntrySize = (sh.entryBytes + 19) * 3 / 2
		cfg.HardMaxCacheSize = sh.entries*cfg.MaxEntrySize>>20 + 1
	}
	c, err := bigcache.New(context.Background(), cfg)
	if err != nil {
		return nil, err
	}
	return &cache[string, V]{
		get:    func(k string) bool { v, err := c.Get(k); return err == nil && len(v) > 0 },
		put:    func(k string, v V) bool { return c.Set(k, []byte(v)) == nil },
		size:   c.Len,
		settle: func() {},
		close:  c.Close,
	}, nil
}

// openLRU has no statistics. The library's expiring cache cannot be closed, and
// each would stay on the heap to burden later rounds. So a lifetime is a
// deadline beside the value, checked on each read as that cache does.
func openLRU[K key, V value](sh shape) (*cache[K, V], error) {
	if sh.lifetime > 0 {
		type dated struct {
			value    V
			deadline time.Duration
		}
		c, err := lru.New[K, dated](sh.entries)
		if err != nil {
			return nil, err
		}
		start := time.Now()
		return &cache[K, V]{
			get:    func(k K) bool { d, ok := c.Get(k); return ok && time.Since(start) < d.deadline && len(d.value) > 0 },
			put:    func(k K, v V) bool { c.Add(k, dated{v, time.Since(start) + sh.lifetime}); return true },
			size:   c.Len,
			settle: func() {},
			close:  func() error { return nil },
		}, nil
	}
	c, err := lru.New[K, V](sh.entries)
	if err != nil {
		return nil, err
	}
	return &cache[K, V]{
		get:    func(k K) bool { v, ok := c.Get(k); return ok && len(v) > 0 },
		put:    func(k K, v V) bool { c.Add(k, v); return true },
		size:   c.Len,
		settle: func() {},
		close:  func() error { return nil },
	}, nil
}

// openMap is the ceiling: it has no limit, no expiry and no statistics.
func openMap[K key, V value](shape) (*cache[K, V], error) { //nolint:unparam // the signature of library.open
	m := xsync.NewMap[K, V]()
	return &cache[K, V]{
		get:    func(k K) bool { v, ok := m.Load(k); return ok && len(v) > 0 },
		put:    func(k K, v V) bool { m.Store(k, v); return true },
		size:   m.Size,
		settle: func() {},
		close:  func() error { return nil },
	}, nil
}

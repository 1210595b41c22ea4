package native

import (
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/larder-cache/larder/spi"
)

// A writer owns some keys, as the manager's callers do, and checks that it reads
// its own writes and hears of evictions in time.
type writer struct {
	t      *testing.T
	store  *store
	latest map[int]*entry
}

func (w *writer) get(key int) {
	if got := w.store.Get(hashOf(key)); got != nil && outer(got) != w.latest[key] {
		w.t.Errorf("key %d: Get returned an entry that is not the latest", key)
	}
}

// write sets e, or deletes the key if e is nil.
func (w *writer) write(key int, e *entry) {
	var got *spi.Entry
	if e == nil {
		got = w.store.Delete(hashOf(key))
	} else {
		got = w.store.Set(&e.Entry)
	}
	if got != nil {
		outer(got).left.Add(1)
	}
	old := w.latest[key]
	if got != nil && outer(got) != old || old != nil && old.left.Load() != 1 {
		w.t.Errorf("key %d: the previous entry has not left exactly once", key)
	}
	w.latest[key] = e
}

func TestConcurrentUse(t *testing.T) {
	const writers = 4
	for _, c := range []struct {
		name            string
		limit           int64
		keys, maxWeight int
		resizing        bool
	}{
		{name: "one", limit: 1, keys: 8},
		{name: "small", limit: 50, keys: 100},
		{name: "heavy", limit: 10, keys: 12, maxWeight: 10},
		{name: "small and resized", limit: 40, keys: 100, maxWeight: 10, resizing: true},
		{name: "sharded", limit: 2 * splitAt, keys: 4 * splitAt},
		{name: "sharded and resized", limit: 4 * splitAt, keys: 4 * splitAt, maxWeight: 4, resizing: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			cfg := spi.Config{Limit: c.limit, OnEvictEntry: func(e *spi.Entry) {
				if outer(e).left.Add(1) != 1 || weightOf(e) == 0 {
					t.Errorf("key %d is evicted after it left, or while pinned", outer(e).key)
				}
			}}
			if c.maxWeight > 0 {
				cfg.Weigh = weightOf
			}
			s := newStore(cfg)
			var wg sync.WaitGroup
			var all [writers]writer
			for id := range writers {
				all[id] = writer{t, s, map[int]*entry{}}
				wg.Go(func() {
					w, rng := &all[id], rand.New(rand.NewPCG(1, uint64(id)))
					for i := 0; i < max(10000, c.keys) && !t.Failed(); i++ {
						key, weight := rng.IntN(c.keys/writers)*writers+id, 1
						if c.maxWeight > 0 {
							weight = rng.IntN(c.maxWeight + 1)
						}
						switch op := rng.IntN(10); {
						case c.resizing && rng.Int64N(c.limit) == 0:
							resize(t, s, []int64{0, 3, c.limit, c.limit}[rng.IntN(4)])
						case op == 0:
							w.write(key, nil)
						case op < 4:
							w.get(key)
							s.Get(hashOf(key + 1))
						default:
							w.write(key, newEntry(key, int64(weight)))
						}
						if total := s.budget.total.Load(); !c.resizing && total > c.limit {
							t.Errorf("the total is %d, over the limit", total)
						}
					}
				})
			}
			wg.Wait()
			audit(t, s)
			for _, w := range all {
				for key, e := range w.latest {
					if present := s.Get(hashOf(key)) != nil; present != (e != nil && e.left.Load() == 0) {
						t.Fatalf("key %d: present is %t, unlike what was reported", key, present)
					}
				}
			}
		})
	}
}

func TestSplitsAndMergesHideNothing(t *testing.T) {
	const steady, passing = 200, 3 * splitAt
	s := newStore(spi.Config{Limit: steady + passing})
	var versions [steady]atomic.Int64
	for key := range steady {
		set(s, key, 1)
	}

	var done atomic.Bool
	var background, churn sync.WaitGroup
	repeat := func(step func(key int)) {
		background.Go(func() {
			for i := 0; !done.Load() && !t.Failed(); i++ {
				if step(i % steady); i%steady == 0 {
					runtime.Gosched()
				}
			}
		})
	}
	repeat(func(key int) {
		e := newEntry(key, 1)
		e.version = versions[key].Load() + 1
		if old := s.Set(&e.Entry); old == nil || outer(old).version != e.version-1 {
			t.Errorf("key %d: an overwrite was lost", key)
		}
		versions[key].Store(e.version)
	})
	repeat(func(key int) {
		least := versions[key].Load()
		if e := s.Get(hashOf(key)); e == nil || outer(e).version < least {
			t.Errorf("key %d is missing or stale", key)
		}
	})
	repeat(func(int) {
		defer runtime.Gosched()
		var times [steady]int
		for e := range s.Range {
			if key := outer(e).key; key < steady {
				times[key]++
			}
		}
		for key, n := range times {
			if n != 1 {
				t.Errorf("Range yields key %d %d times", key, n)
			}
		}
	})
	rounds := 3
	if underRace {
		rounds = 1
	}
	for range rounds {
		for _, write := range []func(int){func(key int) { set(s, key, 1) }, func(key int) { s.Delete(hashOf(key)) }} {
			for id := range 2 {
				churn.Go(func() {
					for key := steady + id; key < steady+passing; key += 2 {
						write(key)
					}
				})
			}
			churn.Wait()
		}
	}
	done.Store(true)
	background.Wait()
	audit(t, s)
	if depth := s.directory.Load().depth; depth != 0 {
		t.Errorf("the directory still has depth %d", depth)
	}
}

func TestGetRacesWithClearAndClose(t *testing.T) {
	s := newStore(spi.Config{Limit: 10})
	var done atomic.Bool
	var wg sync.WaitGroup
	wg.Go(func() {
		for i := 0; !done.Load(); i++ {
			if e := s.Get(hashOf(i % 30)); e != nil && outer(e).key != i%30 {
				t.Errorf("key %d has the entry of %d", i%30, outer(e).key)
			}
		}
	})
	for range 500 {
		for key := range 30 {
			set(s, key, 1)
		}
		if err := s.Clear(t.Context()); err != nil {
			t.Error(err)
		}
	}
	if err := s.Close(); err != nil {
		t.Error(err)
	}
	done.Store(true)
	wg.Wait()
	audit(t, s)
}

package writing_test

import (
	"context"
	"log/slog"
	"maps"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/writers"
)

// flaky fails 30% of its calls, some of them after they have taken effect.
// Values rise for each key, so it can tell an op that comes out of order.
type flaky struct {
	t    *testing.T
	each bool // no value may be skipped

	mu     sync.Mutex
	rng    *rand.Rand
	data   map[int]int
	newest map[int]int
	busy   map[int]bool
}

func (f *flaky) Write(ctx context.Context, key, value int) error {
	return flakyBulk{f}.WriteAll(ctx, map[int]int{key: value})
}

func (f *flaky) Delete(ctx context.Context, key int) error {
	return flakyBulk{f}.DeleteAll(ctx, []int{key})
}

type flakyBulk struct{ *flaky }

func (f flakyBulk) DeleteAll(ctx context.Context, keys []int) error {
	entries := map[int]int{}
	for _, key := range keys {
		entries[key] = 0
	}
	return f.WriteAll(ctx, entries)
}

// WriteAll takes a zero value for a delete.
func (f flakyBulk) WriteAll(_ context.Context, entries map[int]int) error {
	f.mu.Lock()
	for key := range entries {
		if f.busy[key] {
			f.t.Errorf("key %d is in two calls at once", key)
		}
		f.busy[key] = true
	}
	f.mu.Unlock()
	runtime.Gosched()
	f.mu.Lock()
	defer f.mu.Unlock()

	dice := f.rng.IntN(10)
	for key, value := range entries {
		f.busy[key] = false
		switch last := f.newest[key]; {
		case dice < 2:
		case value == 0:
			delete(f.data, key)
		case value < last || f.each && value > last+1:
			f.t.Errorf("key %d got %d after %d", key, value, last)
		default:
			f.data[key], f.newest[key] = value, value
		}
	}
	if dice < 3 {
		return errDown
	}
	return nil
}

func TestSourceEqualsModelDespiteFailures(t *testing.T) {
	type options = writing.QueueOptions[int, int]
	for name, c := range map[string]struct {
		opts options
		bulk bool
		keys int // for each of ten goroutines
	}{
		"defaults":      {options{}, false, 5000},
		"bulk":          {options{Concurrency: 4}, true, 5000},
		"hot keys":      {options{Concurrency: 4, Size: 50, BatchSize: 8}, true, 20},
		"no coalescing": {options{Concurrency: 4, NoCoalescing: true, Size: 1000}, true, 100},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := &flaky{
					t: t, each: c.opts.NoCoalescing, rng: rand.New(rand.NewPCG(1, 1)),
					data: map[int]int{}, newest: map[int]int{}, busy: map[int]bool{},
				}
				var w writers.Writer[int, int] = f
				if c.bulk {
					w = flakyBulk{f}
				}
				c.opts.Logger = slog.New(slog.DiscardHandler)
				c.opts.OnFailure = func(o writers.Op[int, int], _ error) { t.Errorf("gave up %v", o) }
				q, err := writing.NewQueue(w, &c.opts)
				if err != nil {
					t.Fatal(err)
				}
				var models [10]map[int]int
				var wg sync.WaitGroup
				for g := range models {
					wg.Go(func() { models[g] = produce(t, q, f, g*c.keys, c.keys) })
				}
				wg.Wait()
				if err := q.Close(bg); err != nil {
					t.Fatal(err)
				}
				want := map[int]int{}
				for _, m := range models {
					maps.Copy(want, m)
				}
				if !maps.Equal(f.data, want) {
					t.Errorf("the source's %d entries differ from the model's %d", len(f.data), len(want))
				}
			})
		})
	}
}

// produce adds 10,000 ops on keys of its own, and returns what they amount to.
func produce(t *testing.T, q *writing.Queue[int, int], f *flaky, firstKey, keys int) map[int]int {
	rng := rand.New(rand.NewPCG(2, uint64(firstKey)))
	model, writes := map[int]int{}, map[int]int{}
	for range 10_000 {
		key := firstKey + rng.IntN(keys)
		o, pending := q.Pending(key)
		if !pending {
			f.mu.Lock()
			o.Value = f.data[key]
			f.mu.Unlock()
		}
		if o.Value != model[key] {
			t.Errorf("a read of key %d sees %d, want %d", key, o.Value, model[key])
		}

		if o = (writers.Op[int, int]{Key: key, Delete: rng.IntN(4) == 0}); o.Delete {
			delete(model, key)
		} else {
			writes[key]++
			o.Value, model[key] = writes[key], writes[key]
		}
		if err := q.Add(bg, o, 0); err != nil {
			t.Error(err)
		}
		switch rng.IntN(2000) {
		case 0:
			if err := q.Flush(bg); err != nil {
				t.Error(err)
			}
		case 1, 2, 3, 4:
			time.Sleep(time.Duration(rng.IntN(2000)) * time.Millisecond)
		}
	}
	return model
}

func BenchmarkQueueAdd(b *testing.B) {
	q, err := writing.NewQueue(writers.Funcs[int, int]{}, nil)
	if err != nil {
		b.Fatal(err)
	}
	for key := 0; b.Loop(); key++ {
		if err := q.Add(bg, writers.Op[int, int]{Key: key}, 0); err != nil {
			b.Fatal(err)
		}
	}
	if err := q.Close(bg); err != nil {
		b.Fatal(err)
	}
}

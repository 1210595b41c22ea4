package delivery

import (
	"context"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

type numbered struct{ key, n, dice int }

// Every listener must hear each key's events once, in order and one at a time,
// whatever producers and other listeners do.
func TestOrderUnderChaos(t *testing.T) {
	for seed := range uint64(12) {
		synctest.Test(t, func(t *testing.T) { chaos(t, seed, []int{1, 4, 400}[seed%3]) })
	}
}

func chaos(t *testing.T, seed uint64, keys int) {
	h := NewHub[numbered](func(error) {})
	var mu sync.Mutex
	posted := make([]int, keys)
	post := func(key, dice int) *Ticket[numbered] {
		mu.Lock()
		defer mu.Unlock()
		posted[key]++
		e := numbered{key, posted[key], dice}
		return post(h, uint64(key), func() (numbered, bool) { return e, true })
	}

	all := []Options[numbered]{{}, {Async: true, QueueSize: 2}, {}, {Async: true}}
	heard := make([][]atomic.Int64, len(all))
	for i, opts := range all {
		heard[i] = make([]atomic.Int64, keys)
		_, err := h.Subscribe(func(ctx context.Context, e numbered) error {
			if last := heard[i][e.key].Load(); last != int64(e.n-1) {
				t.Errorf("seed %d: listener %d heard %d after %d", seed, i, e.n, last)
			}
			defer heard[i][e.key].Store(int64(e.n))
			switch e.dice - 8*i {
			case 1:
				panic("listener")
			case 2:
				runtime.Goexit()
			case 3:
				return h.Deliver(ctx, post(e.key, 0), post((e.key+1)%keys, 0))
			case 4:
				return h.Deliver(bg, post((e.key+1)%keys, 2), post(e.key, 0))
			case 5, 6, 7:
				runtime.Gosched()
			}
			return nil
		}, opts)
		if err != nil {
			t.Fatal(err)
		}
	}

	var producers sync.WaitGroup
	for p := range uint64(8) {
		producers.Go(func() {
			rng := rand.New(rand.NewPCG(seed, p))
			for range 150 {
				var call sync.WaitGroup
				call.Go(func() { // a listener may end this goroutine
					var tickets []*Ticket[numbered]
					for range 1 + rng.IntN(4) {
						tickets = append(tickets, post(rng.IntN(keys), rng.IntN(48)))
					}
					ctx, cancel := context.WithCancel(bg)
					defer cancel()
					switch how := rng.IntN(8); how {
					case 0:
						h.Dispatch(ctx, tickets...)
						_ = h.Settle(ctx)
					case 1:
						go cancel()
						fallthrough
					default:
						_ = h.Deliver(holding(ctx, how == 2), tickets...)
					}
				})
				call.Wait()
			}
		})
	}
	producers.Wait()
	if err := h.Close(bg); err != nil {
		t.Fatal(err)
	}
	for i := range heard {
		for key, want := range posted {
			if got := heard[i][key].Load(); got != int64(want) {
				t.Errorf("seed %d: listener %d heard %d of %d events", seed, i, got, want)
			}
		}
	}
}

func TestBurstLeavesNoMemory(t *testing.T) {
	h := NewHub[int](nil)
	var tickets []*Ticket[int]
	for key := range uint64(5000) {
		tickets = append(tickets, post(h, key, nil))
	}
	h.Dispatch(bg, tickets...)
	for i := range h.shards.Load() {
		if s := &h.shards.Load()[i]; s.sole != nil || s.others != nil {
			t.Fatalf("shard %d keeps its tickets or its map", i)
		}
	}
}

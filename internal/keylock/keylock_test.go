package keylock_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/larder-cache/larder/internal/keylock"
	"github.com/larder-cache/larder/internal/waits"
)

// stripes is the size of a rig's table. Hashes that differ by it share a stripe.
const stripes = 4

type hold = keylock.Hold[int]

// A rig is a table that has to be empty when its test ends.
type rig struct {
	keylock.Table[int]
	t *testing.T
}

func run(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t}
		r.Init(1)
		test(t, r)
		synctest.Wait()
		for hash := range uint64(stripes) {
			if !r.Quiet(hash) {
				t.Errorf("stripe %d has not been freed", hash)
			}
		}
	})
}

func (r *rig) own(ctx context.Context, hash uint64) *hold {
	h := new(hold)
	if err := r.Own(ctx, h, hash, nil); err != nil {
		r.t.Errorf("owning %d: %v", hash, err)
	}
	return h
}

// ownAsTask owns a key for user code, and returns the context of that code.
func (r *rig) ownAsTask(hash uint64) (*hold, context.Context) {
	h, task := r.own(r.t.Context(), hash), new(waits.Task)
	h.RunsAs(task)
	return h, waits.With(r.t.Context(), task)
}

func release(h *hold) {
	if !h.TryRelease() {
		h.Release(func(*int) {})
	}
}

func TestAKeyHasOneOwnerAtATime(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		// With its context ended, Own often has to withdraw just as it is given the key.
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		var owners [2 * stripes]int // guarded by nothing but the table
		var wg sync.WaitGroup
		for seed := range uint64(8) {
			wg.Go(func() {
				random := rand.New(rand.NewPCG(seed, 0))
				for range 500 {
					h, hash := new(hold), random.Uint64N(2*stripes)
					switch random.IntN(3) {
					case 0:
						r.TryOwn(h, hash)
					case 1:
						_ = r.Own(ended, h, hash, nil) // Held tells
					default:
						h = r.own(t.Context(), hash)
					}
					if !h.Held() {
						continue
					}
					owners[hash]++
					if runtime.Gosched(); owners[hash] != 1 {
						t.Errorf("key %d has %d owners", hash, owners[hash])
					}
					owners[hash]--
					release(h)
				}
			})
		}
		wg.Wait()
	})
}

func TestWaitersGetTheKeyInOrderUnlessTheyLeave(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		owner := r.own(t.Context(), 1)
		stays := t.Context()
		leaves, cancel := context.WithCancel(stays)
		var order []int
		errs := make([]error, 5)
		for i, w := range []struct{ ctx, patience context.Context }{
			{stays, stays}, {leaves, stays}, {stays, stays}, {stays, leaves}, {stays, stays},
		} {
			go func() {
				var h hold
				if errs[i] = r.Own(w.ctx, &h, 1, w.patience.Done()); h.Held() {
					order = append(order, i)
					release(&h)
				}
			}()
			synctest.Wait()
		}
		cancel()
		synctest.Wait()
		release(owner)
		synctest.Wait()
		if !slices.Equal(order, []int{0, 2, 4}) || !slices.Equal(errs, []error{nil, context.Canceled, nil, keylock.ErrGaveUp, nil}) {
			t.Errorf("the key went to %v, and the errors are %v", order, errs)
		}
	})
}

func TestACycleIsRefused(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		a, inA := r.ownAsTask(1)
		b, inB := r.ownAsTask(2)
		go func() {
			release(r.own(inB, 1)) // no cycle yet, so this waits
			release(b)
		}()
		synctest.Wait()

		inner := new(waits.Scope)
		inner.Open(inA)
		for name, ctx := range map[string]context.Context{"the owner of 1": inA, "a task inside it": inner} {
			for _, hash := range []uint64{1, 2} {
				if err := r.Own(ctx, new(hold), hash, nil); !errors.Is(err, waits.ErrCycle) {
					t.Errorf("%s waits for %d: got %v, want a cycle", name, hash, err)
				}
				if got := r.OwnedBy(hash, waits.From(ctx)); got != (hash == 1) {
					t.Errorf("OwnedBy(%d, %s) = %t", hash, name, got)
				}
			}
		}
		release(a)
	})
}

// There are more keys than a stripe keeps a map for, and the first is owned thinly.
func TestKeysOfOneStripeAreApart(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		holds := map[uint64]*hold{}
		for hash := uint64(2); len(holds) < 100; hash += stripes {
			holds[hash] = r.own(t.Context(), hash)
			r.Update(hash, func(sl *keylock.Slot[int]) { sl.State = int(hash) })
		}
		seen := 0
		r.Each(func(hash uint64, sl *keylock.Slot[int]) {
			if sl.Owned() && sl.State == int(hash) {
				seen++
			}
		})
		if seen != len(holds) {
			t.Errorf("Each gave %d keys as they were left, want %d", seen, len(holds))
		}
		for hash, h := range holds {
			if r.TryOwn(new(hold), hash) || h.TryRelease() {
				t.Fatalf("key %d has changed hands without a look at its state", hash)
			}
			h.Release(func(state *int) { *state++ })
			if r.Idle(hash) {
				t.Errorf("the state of %d has gone with its owner", hash)
			}
			r.Update(hash, func(sl *keylock.Slot[int]) { sl.State -= int(hash) + 1 })
			if !r.Idle(hash) {
				t.Errorf("key %d is not idle, though its state should be zero", hash)
			}
		}
	})
}

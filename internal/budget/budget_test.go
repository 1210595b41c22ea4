package budget

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
)

// A fake is a store with any demand, which audits the budget whenever its limit is raised.
type fake struct {
	share  *Share
	limit  int64
	broken bool
	demand Demand
	audit  func()
}

func (f *fake) Demand() Demand { return f.demand }

func (f *fake) Resize(_ context.Context, limit int64) error {
	if f.broken {
		return errors.New("broken")
	}
	raised := limit > max(f.limit, Nothing)
	if f.limit = limit; raised && f.audit != nil {
		f.audit()
	}
	return nil
}

func TestLimitsNeverAddUpToMoreThanTheTotal(t *testing.T) {
	r, rng := newRig(t, 1<<20), rand.New(rand.NewPCG(1, 2))
	var stores []*fake
	sum := func() (sum int64) {
		for _, f := range stores {
			if f.limit != Nothing {
				sum += f.limit
			}
		}
		return sum
	}
	audit := func() {
		if sum() > r.Total() {
			t.Fatalf("the limits add up to %d of %d", sum(), r.Total())
		}
	}
	for range 3000 {
		i := rng.IntN(len(stores) + 1)
		switch op := rng.IntN(10); {
		case op < 2 && len(stores) < 60 || i == len(stores):
			f := &fake{share: r.NewShare(), audit: audit}
			if op == 0 && i < len(stores) {
				f.share = stores[i].share
			}
			if stores = append(stores, f); f.share.Attach(f, 1+rng.IntN(7)) != nil {
				stores = stores[:len(stores)-1]
			} else if f.limit < 1 {
				t.Fatal("a store is attached, and has no limit")
			}
		case op < 4:
			f := stores[i]
			f.share.Detach(f, func() { stores = slices.Delete(stores, i, i+1) })
		case op == 4:
			_ = r.SetTotal(1 << (16 + rng.IntN(46))) // a broken store fails it
		case op == 5:
			stores[i].broken = rng.IntN(4) == 0
		default:
			d := &stores[i].demand
			d.Lookups, d.Sampled = d.Lookups+1000, d.Sampled+1000
			for i := range d.Misses {
				d.Misses[i] += rng.Float64() * 1000
			}
			r.time.Advance(Interval)
			_ = r.Step() // the same
		}
	}

	for _, f := range stores {
		f.broken = false
	}
	r.time.Advance(Interval)
	r.ok(r.Step())
	if audit(); sum() < r.Total()-int64(len(stores))*100 {
		t.Errorf("once the stores work again, the limits add up to only %d of %d", sum(), r.Total())
	}
}

func TestSharesComeAndGo(t *testing.T) {
	r := newRig(t, 1200)
	a, notes, b, c := new(fake), new(fake), new(fake), new(fake)
	want := func(limits ...int64) {
		t.Helper()
		if got := []int64{a.limit, notes.limit, b.limit, c.limit}; !slices.Equal(got, limits) {
			t.Fatalf("the limits are %v, want %v", got, limits)
		}
	}
	first, second := r.NewShare(), r.NewShare()
	r.ok(first.Attach(a, 3))
	want(1200, 0, 0, 0)
	r.ok(first.Attach(notes, 1))
	r.ok(second.Attach(b, 1))
	want(450, 150, 600, 0)
	r.ok(r.NewShare().Attach(c, 1))
	want(300, 100, 400, 400)
	r.ok(r.SetTotal(2400))
	want(600, 200, 800, 800)
	second.Detach(b, func() { b.limit = 0 })
	want(900, 300, 0, 1200)
	if first.Bytes() != 1200 || second.Bytes() != 0 {
		t.Errorf("the shares are %d and %d", first.Bytes(), second.Bytes())
	}

	if r.SetTotal(2*leastShare-1) == nil {
		t.Error("a total that is too small for its shares is taken")
	}
	r.ok(r.SetTotal(2 * leastShare))
	if second.Attach(b, 1) == nil || b.limit != 0 {
		t.Error("a share too many is taken")
	}
}

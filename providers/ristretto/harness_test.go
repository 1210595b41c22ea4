package ristretto

import (
	"context"
	"sync"
	"testing"

	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/spi"
)

type weighed struct {
	spi.Entry
	weight int64
}

func weightOf(e *spi.Entry) int64 { return unsafex.Outer[weighed](e).weight }

func hashOf(key int) uint64 {
	h := uint64(key+1) * 0xbf58476d1ce4e5b9
	return (h ^ h>>31) * 0x94d049bb133111eb
}

// A harness is a store with a ledger of the entries that have not left it. It
// fails the test if one leaves twice.
type harness struct {
	*store
	t *testing.T

	mu      sync.Mutex
	inside  map[*spi.Entry]bool
	victims []*spi.Entry
}

func open(t *testing.T, limit int64) *harness {
	t.Helper()
	h := &harness{t: t, inside: map[*spi.Entry]bool{}}
	s, err := Provider{}.Open(t.Context(), spi.Config{
		Limit: limit, Unit: spi.UnitWeight, Weigh: weightOf,
		OnEvictEntry: func(e *spi.Entry) { h.left(e, true) },
	})
	if err != nil {
		t.Fatal(err)
	}
	h.store = s.(*store)
	t.Cleanup(func() { _ = s.Close() })
	return h
}

func (h *harness) left(e *spi.Entry, evicted bool) *spi.Entry {
	h.mu.Lock()
	defer h.mu.Unlock()
	if (e != nil || evicted) && !h.inside[e] {
		h.t.Errorf("entry %p left twice, or was never there", e)
	}
	delete(h.inside, e)
	if evicted {
		h.victims = append(h.victims, e)
	}
	return e
}

func (h *harness) set(key int, weight int64) (e, replaced *spi.Entry) {
	w := &weighed{weight: weight}
	w.Hash = hashOf(key)
	h.mu.Lock()
	h.inside[&w.Entry] = true
	h.mu.Unlock()
	return &w.Entry, h.left(h.Set(&w.Entry), false)
}

func (h *harness) remove(key int) *spi.Entry { return h.left(h.Delete(hashOf(key)), false) }
func (h *harness) get(key int) *spi.Entry    { return h.Get(hashOf(key)) }

func (h *harness) clear() {
	if err := h.Clear(context.Background()); err != nil {
		h.t.Error(err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	clear(h.inside)
}

func (h *harness) takeVictims() []*spi.Entry {
	h.mu.Lock()
	defer h.mu.Unlock()
	victims := h.victims
	h.victims = nil
	return victims
}

// audit checks an idle store, and ristretto's own account, against the ledger.
func (h *harness) audit() (weight int64) {
	h.t.Helper()
	n := 0
	for e := range h.Range {
		if !h.inside[e] {
			h.t.Fatal("Range yields an entry that has left")
		}
		n++
		weight += weightOf(e)
	}
	if length, _ := h.Len(context.Background()); n != len(h.inside) || length != n {
		h.t.Fatalf("Range yields %d entries and Len is %d, want %d", n, length, len(h.inside))
	}
	if limit, in := h.cfg.Limit, h.current.Load(); limit > 0 {
		in.Wait()
		if weight > limit || in.RemainingCost() != limit-weight {
			h.t.Fatalf("the entries weigh %d of %d, and ristretto has %d left", weight, limit, in.RemainingCost())
		}
	}
	return weight
}

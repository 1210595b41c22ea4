package table

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/larder-cache/larder/spi"
)

func TestAgainstAMap(t *testing.T) {
	for name, mask := range map[string]uint64{
		"mixed":       0,
		"one tag":     0xff,
		"last bucket": 0xffff00, // searches wrap around, and counts saturate
	} {
		t.Run(name, func(t *testing.T) {
			rng, table := rand.New(rand.NewPCG(1, 2)), New(500)
			hashes := make([]uint64, table.Cap())
			for i := range hashes {
				hashes[i] = rng.Uint64() | mask
			}
			hashes[0] = 0
			want := map[uint64]*spi.Entry{}
			for range 30000 {
				hash := hashes[rng.IntN(len(hashes))]
				old, slot := table.Find(hash)
				if old != want[hash] || table.Get(hash) != old {
					t.Fatalf("%#x: Find = %p, Get = %p, want %p", hash, old, table.Get(hash), want[hash])
				}
				e := &spi.Entry{Hash: hash}
				want[hash] = e
				switch {
				case old == nil:
					table.Insert(e)
				case rng.IntN(4) > 0:
					if !slot.Replace(old, e) || slot.Replace(old, e) {
						t.Fatal("Replace must succeed exactly once")
					}
				default:
					delete(want, hash)
					if table.Remove(slot) != old {
						t.Fatal("Remove returned another entry")
					}
				}
			}
			for e, slot := range table.All() {
				if want[e.Hash] != e || slot.Index() >= table.Slots() {
					t.Fatalf("All yields a stray entry %#x at %d", e.Hash, slot.Index())
				}
				delete(want, e.Hash)
				table.Remove(slot)
			}
			if len(want) > 0 {
				t.Errorf("All missed %d entries", len(want))
			}
			for i := range table.buckets {
				if meta := table.buckets[i].meta.Load(); meta != 0 && meta != passedMax<<passedShift {
					t.Errorf("bucket %d of an empty table has meta %#x", i, meta)
				}
			}
		})
	}
}

func TestSearchOffersEachEntryOfAFragment(t *testing.T) {
	const fragment = 0xabcdef
	table := New(100)
	for i := range uint64(20) {
		table.Insert(&spi.Entry{Hash: i<<FragmentBits | fragment})
		table.Insert(&spi.Entry{Hash: i<<FragmentBits | fragment ^ 0x100})
	}
	offered := 0
	table.Search(fragment, func(*spi.Entry, Slot) bool { offered++; return false })
	if offered != 20 {
		t.Errorf("%d entries were offered, want 20", offered)
	}
	e, slot := table.Search(fragment, func(e *spi.Entry, _ Slot) bool { return e.Hash>>FragmentBits == 17 })
	if found, at := table.Find(17<<FragmentBits | fragment); e == nil || e != found || slot != at {
		t.Error("Search and Find disagree")
	}
}

func TestMoveSplitsByABit(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	old, halves := New(100), []*Table{New(100), New(100)}
	entries := make([]spi.Entry, 100)
	for i := range entries {
		entries[i].Hash = rng.Uint64()
		old.Insert(&entries[i])
	}
	old.Move(halves[0], halves[1], 1<<63)
	for i := range entries {
		e := &entries[i]
		if old.Get(e.Hash) != e || halves[e.Hash>>63].Get(e.Hash) != e || halves[1-e.Hash>>63].Get(e.Hash) != nil {
			t.Errorf("%#x is not in its half alone", e.Hash)
		}
	}
}

// Entries carry a version in State, which only rises.
func TestMoveHidesNoEntryAndLosesNoReplacement(t *testing.T) {
	const keys = 16
	hash := func(key int) uint64 { return uint64(key+1) * 0x9e3779b97f4a7c15 }
	var current atomic.Pointer[Table]
	current.Store(New(keys))
	for key := range keys {
		current.Load().Insert(&spi.Entry{Hash: hash(key)})
	}

	var done atomic.Bool
	var wg sync.WaitGroup
	wg.Go(func() {
		var versions [keys]uint32
		for i := 0; !done.Load(); i++ {
			key, table := i%keys, current.Load()
			e := &spi.Entry{Hash: hash(key)}
			e.State.Store(versions[key] + 1)
			if old, slot := table.Find(e.Hash); old != nil && slot.Replace(old, e) {
				versions[key]++
			}
			if got := table.Get(e.Hash); got == nil || got.State.Load() != versions[key] {
				t.Errorf("key %d: got %v, want version %d", key, got, versions[key])
				return
			}
		}
	})
	for range 20000 {
		next := New(keys)
		current.Load().Move(next, next, 0)
		current.Store(next)
	}
	done.Store(true)
	wg.Wait()
}

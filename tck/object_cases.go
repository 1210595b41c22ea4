package tck

import (
	"math"
	"sync"

	"github.com/larder-cache/larder/spi"
)

// objectCases check object stores.
func objectCases() []testCase {
	return []testCase{
		{"objects/same-pointer", always, "A store keeps the pointer to an entry, and never copies it.", func(t *trial) {
			p := t.openStore(spi.Config{})
			e := p.entry(42, record{weight: 1})
			p.objects.Set(e)
			t.check(p.objects.Get(42) == e, "Get returned another pointer than Set was given")
			if t.traits.Unlisted {
				return
			}
			p.objects.Range(func(got *spi.Entry) bool {
				t.check(got == e, "Range yielded another pointer than Set was given")
				return true
			})
		}},
		{"objects/set-and-delete-return-the-entry", always, "Set returns the entry that it replaced, and Delete the one that it removed.", func(t *trial) {
			p := t.openStore(spi.Config{})
			first, second := p.entry(42, record{weight: 1}), p.entry(42, record{weight: 1})
			t.check(p.objects.Set(first) == nil, "Set of a new hash returned an entry")
			t.check(p.objects.Set(second) == first, "Set did not return the entry that it replaced")
			t.check(p.objects.Delete(42) == second, "Delete did not return the entry that it removed")
			t.check(p.objects.Delete(42) == nil, "Delete of an absent hash returned an entry")
		}},
		{"objects/every-hash", always, "Each of the 64-bit hashes, zero too, identifies a key of its own.", func(t *trial) {
			p := t.openStore(spi.Config{})
			want := map[uint64]*spi.Entry{0: nil, math.MaxUint64: nil}
			for bit := range 64 {
				want[1<<bit], want[^(1<<bit)] = nil, nil
			}
			for hash := range want {
				want[hash] = p.entry(hash, record{weight: 1})
				t.check(p.objects.Set(want[hash]) == nil, "Set of the new hash %#x replaced an entry", hash)
			}
			for hash, e := range want {
				t.check(p.objects.Get(hash) == e, "Get(%#x) did not return the entry with that hash", hash)
				t.check(p.objects.Delete(hash) == e, "Delete(%#x) did not return the entry with that hash", hash)
			}
		}},
		{"objects/header-is-left-alone", always, "Of an entry's fields, a store changes only State.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 10})
			var all []*spi.Entry
			for i := range 100 {
				all = append(all, p.entry(p.hash(key(i%30)), record{weight: 1}))
				p.objects.Set(all[i])
				p.objects.Get(all[i/2].Hash)
			}
			p.clear()
			for i, e := range all {
				t.check(e.Hash == p.hash(key(i%30)), "the store changed Entry.Hash")
				t.check(e.Reserved == reserved, "the store changed Entry.Reserved")
			}
		}},
		{"objects/get-during-clear-and-close", always, "Get can run during Clear and Close, and afterwards.", func(t *trial) {
			for range 5 {
				p := t.openStore(spi.Config{Limit: 100})
				want := pairs(20)
				read := func(i int) {
					k := key(i % 20)
					got := p.get(k)
					t.check(got == "" || got == want[k], "Get(%q) returned %q", k, got)
				}
				stop := t.meanwhile(read)
				for range 5 {
					p.clear()
					p.fill(20)
				}
				p.close()
				for i := range 500 { // enough to fill a buffer of reads
					read(i)
				}
				stop()
			}
		}},
		{"objects/opens-empty", always, "An object store never has the entries of an earlier one.", func(t *trial) {
			p := t.openStore(spi.Config{})
			p.objects.Set(p.entry(42, record{weight: 1}))
			p.close()
			t.check(p.peer().objects.Get(42) == nil, "Get returned an entry of a store of the same name that was closed")
		}},
		{"objects/one-way-out", limits | notices,
			"An entry leaves in exactly one way: it is returned by Set or Delete, or reported, or cleared.", oneWayOut},
	}
}

func oneWayOut(t *trial) {
	const workers, writes = 4, 400
	p := t.openStore(spi.Config{Limit: 12, Unit: spi.UnitWeight})
	var mu sync.Mutex
	exits := map[string]int{}
	count := func(value string, n int) {
		mu.Lock()
		defer mu.Unlock()
		exits[value] += n
	}
	t.parallel(workers, func(w int) {
		random := t.random(w)
		for i := range writes {
			k := key(w + workers*random.IntN(5)) // one writer for each key
			var left *spi.Entry
			if random.IntN(4) == 0 {
				left = p.objects.Delete(p.hash(k))
			} else {
				p.known.add(k)
				count(key(w)+key(i), 0)
				left = p.objects.Set(p.entry(p.hash(k), record{k, key(w) + key(i), 1 + random.Int64N(3)}))
			}
			if left != nil {
				count(p.record(left).value, 1)
			}
			p.get(key(random.IntN(5 * workers)))
		}
	})
	for _, n := range p.evicted.take() {
		count(string(n.value), 1)
	}
	for _, value := range p.contents() {
		count(value, 1)
	}
	for value, n := range exits {
		t.check(n == 1, "the entry %s is accounted for %d times", value, n)
	}
}

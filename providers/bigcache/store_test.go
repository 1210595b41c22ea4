package bigcache

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/allegro/bigcache/v3"

	"github.com/larder-cache/larder/spi"
)

// The model is a list in the order of writing, so it names every victim.
func TestAgainstModel(t *testing.T) {
	type modelled struct {
		key, value string
		weight     int64
	}
	for _, limit := range []int64{0, 1, 10, 500} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			h, rng := open(t, limit), rand.New(rand.NewPCG(7, uint64(limit)))
			var model []modelled
			for step := range 10000 {
				key := strconv.Itoa(rng.IntN(1 + rng.IntN(300)))[1:] + strings.Repeat("\x00", rng.IntN(3))
				same := func(m modelled) bool { return m.key == key }
				switch op := rng.IntN(2000); {
				case op < 1400:
					m := modelled{key, fmt.Sprint(step, strings.Repeat(".", rng.IntN(1<<rng.IntN(14)))), rng.Int64N(min(max(limit, 1), 9) + 1)}
					h.set(m.key, m.value, m.weight)
					model = append(slices.DeleteFunc(model, same), m)
				case op < 1999:
					h.remove(key)
					model = slices.DeleteFunc(model, same)
				default:
					h.must(h.Clear(t.Context()))
					model = nil
				}

				var total int64
				for _, m := range model {
					total += m.weight
				}
				victims := h.takeVictims()
				for ; limit > 0 && total > limit; victims = victims[1:] {
					i := slices.IndexFunc(model, func(m modelled) bool { return m.weight > 0 })
					if len(victims) == 0 || victims[0].key != model[i].key || string(victims[0].value) != model[i].value {
						t.Fatalf("step %d: evicted %.20q, want %q", step, victims, model[i].key)
					}
					total -= model[i].weight
					model = slices.Delete(model, i, i+1)
				}
				if len(victims) != 0 {
					t.Fatalf("step %d: evicted %q while there was room", step, victims[0].key)
				}

				want := ""
				if i := slices.IndexFunc(model, same); i >= 0 {
					want = model[i].value
				}
				if got := h.get(key); got != want {
					t.Fatalf("step %d: Get = %.20q, want %.20q", step, got, want)
				}
				if step%200 == 0 {
					all := map[string]string{}
					for _, m := range model {
						all[m.key] = m.value
					}
					if !maps.Equal(h.contents(), all) {
						t.Fatalf("step %d: the contents differ from the model", step)
					}
				}
			}
		})
	}
}

// Writers of new keys neither lose a report nor evict twice for one excess.
func TestConcurrentEviction(t *testing.T) {
	const limit, writers, each = 50, 6, 3000
	h := open(t, limit)
	var wg sync.WaitGroup
	for g := range writers {
		wg.Go(func() {
			for i := range each {
				key := fmt.Sprint(g, ":", i)
				h.set(key, key, 1)
				if got := h.get(key); got != key && got != "" {
					t.Errorf("Get(%q) = %q", key, got)
				}
			}
		})
	}
	wg.Wait()
	all := h.contents()
	if len(all) != limit || len(h.victims) != writers*each-limit {
		t.Errorf("%d entries are left and %d were evicted", len(all), len(h.victims))
	}
	for _, v := range h.victims {
		if _, twice := all[v.key]; twice || string(v.value) != v.key {
			t.Fatalf("%q was reported twice, or with the value %q", v.key, v.value)
		}
		all[v.key] = v.key
	}
}

// All keys share a segment, which is copied again and again under the readers.
func TestReadsDuringCopying(t *testing.T) {
	const keys = 20
	h := openMasked(t, 1000, 1<<56-1)
	write := func(round int) {
		for key := range keys {
			h.set(strconv.Itoa(key), fmt.Sprintf("%09d", round), 1)
		}
	}
	write(0)
	done := make(chan struct{})
	var wg sync.WaitGroup
	for range 2 {
		wg.Go(func() {
			for last := "0"; ; {
				got, seen := h.get("0"), map[string]bool{}
				h.must(h.Range(t.Context(), func(key string, _ []byte) bool {
					seen[key] = true
					return true
				}))
				if got < last || len(seen) != keys {
					t.Errorf("read %q after %q, and ranged over %d keys", got, last, len(seen))
					return
				}
				last = got
				select {
				case <-done:
					return
				default:
				}
			}
		})
	}
	for round := range 1000 {
		write(round)
	}
	close(done)
	wg.Wait()
}

// A mask of zero also gives every key the hash that bigcache uses as a tombstone.
func TestCollidingKeys(t *testing.T) {
	h := openMasked(t, 2, 0)
	h.set("a", "1", 2)
	h.remove("b")
	if h.get("a") != "1" || h.get("b") != "" {
		t.Error("a key was deleted or read through another of the same hash")
	}
	h.set("b", "2", 1)
	if v := h.takeVictims(); len(v) != 1 || v[0].key != "a" || string(v[0].value) != "1" {
		t.Errorf("evicted %q, want a", v)
	}
	if got := h.contents(); !maps.Equal(got, map[string]string{"b": "2"}) {
		t.Errorf("the store holds %q", got)
	}
	if h.hasher.sum("a") == 0 {
		t.Error("a key hashes to zero")
	}
}

func TestHashesAreSeeded(t *testing.T) {
	a, _ := Provider{}.Open(t.Context(), spi.Config{})
	b, _ := Provider{}.Open(t.Context(), spi.Config{})
	if a.(*store).hasher.sum("key") == b.(*store).hasher.sum("key") {
		t.Error("two stores hash alike")
	}
}

func TestNothingExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // it also fails if a goroutine is left
		h := openMasked(t, 10, 1<<56-1)
		h.set("old", "1", 1)
		time.Sleep(100 * 365 * 24 * time.Hour)
		h.set("new", "2", 1)
		if len(h.contents()) != 2 {
			t.Error("an old entry went")
		}
	})
}

func TestFailedSetChangesNothing(t *testing.T) {
	h := open(t, 10)
	longest := strings.Repeat("k", spi.MaxKeyBytes)
	want := map[string]string{"key": "old", longest: "long", "": "empty"}
	for key, value := range want {
		h.set(key, value, 1)
	}
	small := []byte("new")
	for _, n := range []int{spi.MaxKeyBytes + 1, 65518, 65535, 65536, 70000} {
		key := strings.Repeat("k", n)
		if h.Set(t.Context(), key, spi.Item{Value: small, Weight: 1}) == nil || h.get(key) != "" {
			t.Errorf("a key of %d bytes was stored", n)
		}
		h.remove(key)
	}
	for _, item := range []spi.Item{
		{Value: make([]byte, h.MaxEntryBytes()-2), Weight: 1},
		{Value: small, Weight: 11},
		{Value: small, Weight: -1},
	} {
		if h.Set(t.Context(), "key", item) == nil {
			t.Errorf("stored %d bytes of weight %d", len(item.Value), item.Weight)
		}
	}

	x := &h.segments[h.hasher.sum("key")>>h.shift].index
	x.written, x.live = x.written+maxSegmentBytes, x.live+maxSegmentBytes
	if err := h.Set(t.Context(), "key", spi.Item{Value: small, Weight: 1}); !strings.Contains(fmt.Sprint(err), "2 GiB") {
		t.Errorf("Set on a full instance: %v", err)
	}

	if !maps.Equal(h.contents(), want) || len(h.victims) != 0 {
		t.Error("a failed Set changed the store")
	}
}

func TestLargeValuesEvictNothing(t *testing.T) {
	h := openMasked(t, 3, 1<<56-1)
	h.set("small", "1", 1)
	for i, size := range []int{300 << 10, 700 << 10, 8 << 20, 1, 3 << 20} {
		key, value := strconv.Itoa(i%2), strings.Repeat(strconv.Itoa(i), size)
		if h.set(key, value, 1); h.get(key) != value {
			t.Errorf("a value of %d bytes does not read back", size)
		}
	}
	if h.get("small") != "1" || len(h.victims) != 0 {
		t.Error("an entry was evicted")
	}
}

func TestHugeWeights(t *testing.T) {
	for limit, want := range map[int64]int{0: 5, math.MaxInt64: 1} {
		h := open(t, limit)
		for key := range 5 {
			h.set(strconv.Itoa(key), "v", math.MaxInt64)
		}
		if got := len(h.contents()); got != want {
			t.Errorf("limit %d holds %d entries, want %d", limit, got, want)
		}
	}
}

func TestClearAndCloseReportNothing(t *testing.T) {
	h := open(t, 100)
	for _, empty := range []func() error{func() error { return h.Clear(t.Context()) }, h.Close, h.Close} {
		for key := range 100 {
			h.set(strconv.Itoa(key), "v", 1)
		}
		h.must(empty())
		if len(h.contents()) != 0 || len(h.victims) != 0 || h.capacity() != 0 {
			t.Errorf("%d evictions, and %d bytes are kept", len(h.victims), h.capacity())
		}
	}
}

func TestEntriesAreInBigcache(t *testing.T) {
	h := open(t, 10)
	h.set("key", "value", 1)
	instances := h.Unwrap().([]*bigcache.BigCache)
	if len(instances) != 1 {
		t.Fatalf("%d instances", len(instances))
	}
	if got, err := instances[0].Get("key"); string(got) != "value" {
		t.Errorf("bigcache holds %q: %v", got, err)
	}
}

func TestNegativeLimit(t *testing.T) {
	if _, err := (Provider{}).Open(t.Context(), spi.Config{Limit: -1}); err == nil {
		t.Error("Open accepted it")
	}
}

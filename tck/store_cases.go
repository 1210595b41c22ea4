package tck

import (
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"weak"

	"github.com/larder-cache/larder/spi"
)

// storeCases check what stores of every kind have in common.
func storeCases(s *suite) []testCase {
	return slices.Concat([]testCase{
		{"store/starts-empty", always, "A store with a new name holds nothing.", func(t *trial) {
			p := t.openStore(spi.Config{InitialCapacity: 100})
			p.has("k", "")
			p.holds(nil)
		}},
		{"store/read-your-write", always, "A change is visible to every call that starts after it returns.", func(t *trial) {
			p := t.openStore(spi.Config{})
			for i := range 200 {
				p.set(key(i), "v")
				p.has(key(i), "v")
			}
		}},
		{"store/last-write-wins", always, "Set replaces the key's value.", func(t *trial) {
			p := t.openStore(spi.Config{})
			for i := range 100 {
				p.set(key(i), "a long first value")
				p.set(key(i), "second")
				p.has(key(i), "second")
			}
		}},
		{"store/delete", always, "Delete removes its key and no other, once. An absent key is no error.", func(t *trial) {
			p := t.openStore(spi.Config{})
			want := p.fill(100)
			p.delete("absent")
			for i := range 50 {
				p.delete(key(i))
				p.has(key(i), "")
				delete(want, key(i))
				if i%2 == 0 {
					p.set(key(i), "again")
					want[key(i)] = "again"
				}
			}
			linger()
			p.holds(want)
		}},
		{"store/len", listing, "Len returns the number of entries.", func(t *trial) {
			p := t.openStore(spi.Config{})
			p.fill(10)
			equal(t, "Len after 10 new keys", p.len(), 10)
			p.fill(10)
			equal(t, "Len after they were replaced", p.len(), 10)
			p.delete(key(0))
			p.delete(key(0))
			equal(t, "Len after one was deleted twice", p.len(), 9)
		}},
		{"store/range", listing, "Range yields every entry.", func(t *trial) {
			p := t.openStore(spi.Config{})
			want := p.fill(1200)
			t.sameContents("Range", p.contents(), want)
		}},
		{"store/range-stops", listing, "Range stops when yield returns false, and then holds no lock or connection.", func(t *trial) {
			p := t.openStore(spi.Config{})
			p.fill(100)
			for range 200 { // more than a pool has connections
				calls := 0
				p.each(func(string, string) bool { calls++; return calls < 3 })
				equal(t, "calls of yield", calls, 3)
			}
			p.fill(100)
		}},
		{"store/range-during-writes", listing, "An entry that is present throughout comes at least once in Range.", rangeDuringWrites},
		{"store/clear", always, "Clear removes every entry, and leaves a store that works.", func(t *trial) {
			p := t.openStore(spi.Config{})
			p.clear()
			p.fill(1200)
			p.clear()
			p.holds(nil)
			for i := 0; i < 1200; i += 13 {
				p.has(key(i), "")
			}
			p.holds(p.fill(10))
		}},
		{"store/only-evictions-are-reported", always, "OnEvict is not for Delete, Clear, Close, or a value that Set replaced.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 1000})
			p.fill(20)
			p.fill(20)
			p.delete(key(0))
			p.delete("absent")
			p.clear()
			p.fill(20)
			p.close()
			linger()
			p.reportedNothing()
		}},
		{"store/names", always, "A name can hold any character, and stores of different names share nothing.", storeNames},
		{"store/concurrent-readers", always, "A Get during writes returns the latest value, never an older one or none.", concurrentReaders},
		{"store/many-callers", always, "Any number of calls can be in progress. A store that is short of connections makes them wait.", func(t *trial) {
			const callers = 2000
			p := t.openStore(spi.Config{})
			p.set("k", "v")
			start := t.gate()
			wait := t.start(callers, func(i int) {
				if start.pass(); i%20 == 0 {
					p.set(key(i), "v")
				}
				p.has("k", "v")
			})
			t.during("with 2,000 callers at once", func() { start.open(); wait() })
		}},
		{"store/close-stops-goroutines", always, "Close stops the store's goroutines.", func(t *trial) {
			t.leavesNoGoroutines(func() {
				p := t.openStore(spi.Config{Limit: 100})
				if t.watcher {
					p.watch()
				}
				p.fill(3)
				p.close()
			})
		}},
	}, when(!s.shared(), []testCase{
		{"store/same-name", always, "Two stores of one name are independent, unless they are shared.", func(t *trial) {
			a := t.openStore(spi.Config{})
			a.set("old", "v")
			b := a.peer()
			b.holds(nil)
			want := b.fill(5)
			a.holds(map[string]string{"old": "v"})
			a.clear()
			a.close()
			b.holds(want)
		}},
		{"store/close-frees-entries", always, "Close releases what the store holds.", closeFreesEntries},
	}...))
}

func rangeDuringWrites(t *trial) {
	p := t.openStore(spi.Config{})
	stable := p.fill(100)
	stop := t.meanwhile(func(i int) {
		p.set("churn"+key(i%2000), "v")
		p.delete("churn" + key((i+1500)%2000))
		if t.objects() { // there the promise covers entries that are replaced
			p.set(key(i%100), stable[key(i%100)])
		}
	})
	for range 20 {
		seen := map[string]string{}
		p.each(func(key, value string) bool {
			if stable[key] != "" {
				seen[key] = value
			}
			if len(seen)%16 == 1 {
				runtime.Gosched()
			}
			return true
		})
		t.sameContents("Range", seen, stable)
	}
	stop()
}

// nameSuffixes make names that a backend is apt to take for patterns, paths or each other. The
// last two differ only past the 63 bytes of a PostgreSQL identifier.
var nameSuffixes = []string{
	"", ":b", "*", "?", "[a-z]", `\`, "{x}", "}{", "{}", ":", "%3A", " é\n\x00", "/../x",
	"%", "_", "-", ".", ".b", ".*", ".>", "/b", `'"`, strings.Repeat("n", 50) + "a", strings.Repeat("n", 50) + "b",
}

func (t *trial) openOddNames() (stores []*probe) {
	base := t.uniqueName()
	for _, suffix := range nameSuffixes {
		stores = append(stores, t.openStore(spi.Config{Name: base + suffix}))
	}
	return stores
}

func storeNames(t *trial) {
	contents := func(i int) map[string]string {
		return map[string]string{"k": key(i), "b:k": key(i), ":k": key(i), key(i): "own"}
	}
	stores := t.openOddNames()
	for i, p := range stores {
		for key, value := range contents(i) {
			p.set(key, value)
		}
	}
	// Each store is checked after those before it were cleared, and refilled
	// so that those after it can do it harm.
	for range 2 {
		for i, p := range stores {
			t.during(fmt.Sprintf("in the store %q, while others of similar names were filled and cleared", p.cfg.Name), func() { p.holds(contents(i)) })
			p.clear()
			for key, value := range contents(i) {
				p.set(key, value)
			}
		}
	}
}

func concurrentReaders(t *trial) {
	const writers, writes = 3, 200
	p := t.openStore(spi.Config{})
	var returned [writers]atomic.Int64
	for w := range writers {
		p.set(key(w), "0")
	}
	read := func(i int) {
		w := i % writers
		floor := returned[w].Load()
		value := p.get(key(w))
		got, err := strconv.ParseInt(value, 10, 64)
		t.check(err == nil && got >= floor, "Get returned %q after the Set of %d had returned", value, floor)
	}
	stopA, stopB := t.meanwhile(read), t.meanwhile(read)
	want := map[string]string{}
	t.parallel(writers, func(w int) {
		for i := 1; i <= writes; i++ {
			p.set(key(w), strconv.Itoa(i))
			returned[w].Store(int64(i))
			p.set(key(w)+key(i), "grows")
		}
	})
	stopA()
	stopB()
	for w := range writers {
		want[key(w)] = strconv.Itoa(writes)
		for i := 1; i <= writes; i++ {
			want[key(w)+key(i)] = "grows"
		}
	}
	t.sameContents("after concurrent writes of different keys, the store", p.contents(), want)
}

func closeFreesEntries(t *trial) {
	var gone func() bool
	t.parallel(1, func(int) { // on a stack of its own, which then holds no reference
		p := t.openOnly(lasting(t.provider), spi.Config{Limit: 100})
		defer p.close()
		if t.objects() {
			e := p.entry(1, record{"k", "v", 1})
			p.objects.Set(e)
			ref := weak.Make(e)
			gone = func() bool { return ref.Value() == nil }
			return
		}
		value := new([1024]byte)
		t.ok(p.bytes.Set(t.ctx, "k", spi.Item{Value: value[:], Weight: 1}))
		ref := weak.Make(value)
		gone = func() bool { return ref.Value() == nil }
	})
	t.check(t.within(t.patience, func() bool { runtime.GC(); return gone() }),
		"an entry is still reachable after its store was closed and dropped")
}

package tck

import (
	"context"
	"maps"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// never is the deadline of an entry that does not expire.
var never time.Time

// viewCases check futures, iteration, entries, processors and the map view.
func viewCases() []testCase {
	return []testCase{
		{"async/get", always, "A load in flight is visible as a future, and absent from the plain view.", asyncGet},
		{"async/functions", always, "GetFunc and GetAllFunc load what is missing with a function given at the call.", func(t *trial) {
			f := t.fixture(setup{})
			async := f.Async()
			equal(t, "GetFunc", must(result(t, async.GetFunc(t.ctx, key(0), constant("v0")))), "v0")
			equal(t, "GetFunc of a present key", must(result(t, async.GetFunc(t.ctx, key(0), constant("other")))), "v0")
			equal(t, "GetAllFunc", must(result(t, async.GetAllFunc(t.ctx, keys(3), func(_ context.Context, missing []string) (map[string]string, error) {
				f.src.calls.add(strings.Join(sorted(missing), " "))
				return map[string]string{key(1): "v1"}, nil
			}))), pairs(2))
			f.called("k1 k2")
			equal(t, "GetAll", must(result(t, async.GetAll(t.ctx, keys(3)))), pairs(2))
			f.holds(pairs(2))
		}},
		{"async/failure-leaves-no-entry", always, "A future that fails leaves no entry. An absent key is ErrNotFound.", func(t *trial) {
			f := t.fixture(setup{with: loader})
			t.is("Get of an absent key", errorOf(result(t, f.Async().Get(t.ctx, "k"))), manager.ErrNotFound)
			f.src.fail()
			t.is("Get", errorOf(result(t, f.Async().Get(t.ctx, "k"))), manager.ErrLoader, errBoom)
			t.check(!present(f.Async().Peek(t.ctx, "k")), "Peek found a future")

			for _, failure := range []error{errBoom, errNilPointer} {
				future, complete := manager.NewFuture[string]()
				t.ok(f.Async().Put(t.ctx, "k", future))
				complete("", failure)
				t.eventually("the failed future to go", func() bool { return !present(f.Async().Peek(t.ctx, "k")) })
			}
			f.holds(nil)
		}},
		{"async/put", always, "Readers wait on a future that was put, and its value is cached.", func(t *trial) {
			f := t.fixture(setup{with: loader})
			future, complete := manager.NewFuture[string]()
			t.ok(f.Async().Put(t.ctx, "k", future))
			f.peeks("k", "")
			wait := t.start(2, func(int) { f.gets("k", "v") })
			linger()
			complete("v", nil)
			wait()
			f.comesTo("k", "v")
			f.called()
		}},
		{"async/later-write-wins", always, "A write wins over a future that was put before it.", func(t *trial) {
			for _, write := range overtakingWrites {
				f := t.fixture(setup{})
				future, complete := manager.NewFuture[string]()
				t.ok(f.Async().Put(t.ctx, "k", future))
				write.run(t.ctx, f.cache)
				complete("earlier", nil)
				linger()
				f.peeks("k", write.leaves)
			}
		}},

		{"views/entry", always, "An entry shows its write time and its deadline. PeekEntry never loads.", func(t *trial) {
			f := t.fixture(setup{Cache: afterWrite(life), with: loader})
			f.src.set("k", "row")
			t.check(!present(f.PeekEntry(t.ctx, "k")), "PeekEntry loaded")
			written := t.clock.Now()
			for range 3 {
				e := found(f.GetEntry(t.ctx, "k"))
				t.check(e.Key == "k" && e.Value == "row" && e.Written.Equal(written) && e.Expires.Equal(written.Add(life)) && !e.Stale && e.Err == nil,
					"GetEntry returned %+v for an entry written at %v", e, written)
				t.clock.Advance(time.Minute)
			}
			f = t.fixture(setup{})
			f.put("k", "v")
			equal(t, "the deadline of an eternal entry", found(f.PeekEntry(t.ctx, "k")).Expires, never)
		}},
		{"views/iteration", listing, "Keys and Entries yield each key that is present throughout exactly once, and count nothing.", iteration},
		{"views/iteration-calls-the-cache", listing, "The body of a loop over a cache may change the cache, and may stop early.", func(t *trial) {
			f := t.fixture(setup{})
			f.fill(300)
			for _, err := range f.Entries(t.ctx) {
				t.ok(err)
				break
			}
			for k, err := range f.Keys(t.ctx) {
				f.remove(must(k, err))
			}
			f.holds(nil)
		}},
		{"views/invoke-all", always, "InvokeAll and MutateAll give a result or an error for each key.", func(t *trial) {
			f := t.fixture(setup{})
			f.fill(2)
			lengths, err := manager.InvokeAll(t.ctx, f.cache, append(keys(3), "bad", key(0)), func(_ context.Context, e *mutable) (int, error) {
				old := shown(e.Value())
				if e.Set(old + "!"); e.Key() == "bad" {
					return 0, errBoom
				}
				return len(old), nil
			})
			equal(t, "the results", lengths, map[string]int{"k0": 2, "k1": 2, "k2": 0})
			t.failedKeys("InvokeAll", err, manager.ErrProcessor, "bad")
			t.ok(f.MutateAll(t.ctx, keys(2), func(_ context.Context, e *mutable) error { e.Set(e.Key()); return nil }))
			f.holds(map[string]string{"k0": "k0", "k1": "k1", "k2": "!"})
		}},
		{"views/get-or-put", always, "GetOrPut returns the value that it finds, and leaves it in place.", func(t *trial) {
			f := t.fixture(setup{with: writer | events})
			f.put("k", "old")
			f.forget()
			equal(t, "GetOrPut", getOrPut(t.ctx, f.cache), "old")
			f.counted("hit")
			f.called()
			f.heard()
			f.peeks("k", "old")
		}},
		{"views/map", always, "The map view acts as a sync.Map does, and never loads.", mapView},
	}
}

func asyncGet(t *trial) {
	f := t.fixture(setup{with: loader})
	f.put("done", "v")
	f.src.set("k", "row")
	g := f.src.pause()
	future := f.Async().Get(t.ctx, "k")
	g.await()
	t.check(!closed(future.Done()), "the future is done before the loader")
	t.is("Wait with a context that is over", errorOf(future.Wait(ended())), context.Canceled)
	peeked := found(f.Async().Peek(t.ctx, "k"))
	all := map[string]*manager.Future[string]{"done": found(f.Async().Peek(t.ctx, "done")), "k": peeked}
	if !t.traits.Unlisted {
		all = maps.Collect(f.Async().All(t.ctx))
	}
	f.holds(map[string]string{"done": "v"})
	f.contains("k", false)

	g.open()
	equal(t, "the future of Get", must(result(t, future)), "row")
	equal(t, "the future of Peek", must(result(t, peeked)), "row")
	values := map[string]string{}
	for k, future := range all {
		values[k] = must(result(t, future))
	}
	t.sameContents("the futures of All", values, map[string]string{"done": "v", "k": "row"})
	f.holds(values)
	f.called("load k")
}

func iteration(t *trial) {
	f := t.fixture(setup{})
	stable := f.fill(100)
	f.forget()
	f.contents()
	t.ok(firstError(f.Keys(t.ctx)))
	f.counted("")

	stop := t.meanwhile(func(i int) {
		f.put(key(i%100), stable[key(i%100)])
		f.put("churn"+key(i%300), "v")
		f.remove("churn" + key((i+150)%300))
	})
	for range 10 {
		entries, seen := f.contents(), map[string]int{}
		for k, err := range f.Keys(t.ctx) {
			seen[must(k, err)]++
		}
		for k, v := range stable {
			t.check(seen[k] == 1 && entries[k] == v, "%s came %d times from Keys, and with %q from Entries", k, seen[k], entries[k])
		}
	}
	stop()
}

func mapView(t *trial) {
	f := t.fixture(setup{Cache: config.Cache{LoadBeforeConditional: true}, with: loader})
	f.src.setAll(map[string]string{"k": "row", "other": "row"})
	m := f.Map()
	pair := func(value string, ok bool) string { return value + " " + yesNo(ok, nil) }
	equal(t, "Load", pair(m.Load("k")), " false")
	equal(t, "LoadOrStore of an absent key", pair(m.LoadOrStore("k", "1")), "1 false")
	equal(t, "LoadOrStore of a present key", pair(m.LoadOrStore("k", "2")), "1 true")
	equal(t, "Swap", pair(m.Swap("k", "2")), "1 true")
	t.check(!m.CompareAndSwap("k", "1", "3") && !m.CompareAndSwap("other", "row", "3") && m.CompareAndSwap("k", "2", "3"), "CompareAndSwap gave a wrong answer")
	f.peeks("k", "3")
	t.check(!m.CompareAndDelete("k", "2") && !m.CompareAndDelete("other", "row") && m.CompareAndDelete("k", "3"), "CompareAndDelete gave a wrong answer")
	for k, v := range pairs(4) {
		m.Store(k, v)
	}
	m.Delete(key(3))
	equal(t, "LoadAndDelete", pair(m.LoadAndDelete(key(2))), "v2 true")
	if f.holds(pairs(2)); !t.traits.Unlisted {
		t.sameContents("All", maps.Collect(m.All()), pairs(2))
		t.sameContents("Range", maps.Collect(m.Range), pairs(2))
	}
	m.Clear()
	f.holds(nil)
	f.called()
	t.ok(m.Err())
	t.ok(f.Close())
	m.Store("k", "v")
	t.is("Err after a Store into a closed cache", m.Err(), manager.ErrClosed)
}

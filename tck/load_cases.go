package tck

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

type contextKey struct{}

// loadCases check read-through, bulk loads and batching.
func loadCases() []testCase {
	return []testCase{
		{"load/one-for-many-misses", always, "10,000 concurrent Gets of one cold key make one load.", func(t *trial) {
			const callers = 10_000
			f := t.fixture(setup{with: loader})
			f.src.set("k", "v")
			g := f.src.pause()
			var started atomic.Int32
			wait := t.start(callers, func(int) { started.Add(1); f.gets("k", "v") })
			g.await()
			t.eventually("every Get to start", func() bool { return started.Load() == callers })
			g.open()
			wait()
			f.called("load k")
		}},
		{"load/get-joins-a-bulk-load", always, "Concurrent misses of a key share one load, single or bulk.", func(t *trial) {
			f := t.fixture(setup{with: bulkLoader})
			want := f.src.setAll(pairs(2))
			g := f.src.pause()
			bulk := t.start(1, func(int) { equal(t, "GetAll", must(f.GetAll(t.ctx, keys(2))), want) })
			g.await()
			single := t.start(2, func(i int) { f.gets(key(i), want[key(i)]) })
			linger()
			g.open()
			bulk()
			single()
			f.called("loadAll k0 k1")
		}},
		{"load/function-at-the-call", always, "GetFunc and GetAllFunc load as Get and GetAll do, with no loader and without the writer.", functionAtTheCall},
		{"load/present-keys-leave-a-bulk-load", always, "A key that a bulk load finds present does not wait for the loader, and expires as any other.", presentKeysLeave},
		{"load/first-caller-leaves", always,
			"A load keeps the first caller's context values and not its cancellation. Each caller leaves when its own context ends.", firstCallerLeaves},
		{"load/runs-on", always, "A load that every caller has left runs on, and is cached.", func(t *trial) {
			f := t.fixture(setup{with: loader})
			f.src.set("k", "v")
			g := f.src.pause()
			ctx, cancel := context.WithCancel(t.ctx)
			wait := t.start(1, func(int) { t.is("Get", errorOf2(f.Get(ctx, "k")), context.Canceled) })
			g.await()
			cancel()
			wait()
			g.open()
			f.comesTo("k", "v")
			f.called("load k")
		}},
		{"load/time-limit", always, "The load time limit cancels a load, and has a default.", func(t *trial) {
			equal(t, "the default", t.fixture(setup{with: loader}).Admin().Definition().LoadTimeout, config.DefaultLoadTimeout)
			const limit = 20 * time.Millisecond
			f := t.fixture(setup{Cache: config.Cache{LoadTimeout: limit}, with: loader})
			f.src.on(func(ctx context.Context, _ string) error { <-ctx.Done(); return context.Cause(ctx) })
			done := t.spawn(func() { t.is("Get", errorOf2(f.Get(t.ctx, "k")), context.DeadlineExceeded) })
			t.eventually("the load to be cancelled", func() bool { t.clock.Advance(limit); return closed(done) })
		}},
		{"load/close-cancels", always, "Close cancels a load, and its callers get an error.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{LoadTimeout: config.Unbounded}, with: loader})
			g := t.gate()
			f.src.on(func(ctx context.Context, _ string) error { g.reach(); <-ctx.Done(); return ctx.Err() })
			wait := t.start(2, func(int) { t.refused("Get", errorOf2(f.Get(t.ctx, "k"))) })
			g.await()
			t.ok(f.Close())
			wait()
		}},
		{"load/failure-is-not-cached", always, "A failed load is counted and leaves no entry, and the next Get loads again.", func(t *trial) {
			f := t.fixture(setup{with: loader | events})
			f.src.set("k", "v")
			f.src.fail()
			t.is("Get", errorOf2(f.Get(t.ctx, "k")), manager.ErrLoader, errBoom)
			equal(t, "the count of load failures", f.Stats().LoadFailures, 1)
			f.holds(nil)
			f.heard()
			f.src.heal()
			f.gets("k", "v")
		}},
		{"load/get-all-makes-one-call", always,
			"GetAll makes one bulk call for the keys that are missing and not already loading, and ignores duplicates.", func(t *trial) {
				f := t.fixture(setup{with: bulkLoader})
				want := f.src.setAll(pairs(4))
				f.put(key(0), want[key(0)])
				g := f.src.pause()
				first := t.start(1, func(int) { f.gets(key(1), want[key(1)]) })
				g.await()
				f.forget()
				second := t.start(1, func(int) {
					equal(t, "GetAll", must(f.GetAll(t.ctx, append(keys(5), keys(5)...))), want)
				})
				t.eventually("the bulk call", func() bool { return f.src.calls.len() > 0 })
				g.open()
				first()
				second()
				f.called("loadAll k2 k3 k4")
				f.counted("hit miss miss miss miss")
			}},
		{"load/get-all-fails-in-part", always, "GetAll returns what it has, beside an error that names each failed key.", func(t *trial) {
			for _, with := range []part{bulkLoader, loader} {
				f := t.fixture(setup{with: with})
				f.src.on(failBadKeys)
				want := f.src.setAll(pairs(2))
				f.put(key(0), want[key(0)])
				got, err := f.GetAll(t.ctx, append(keys(3), "bad1", "bad2"))
				equal(t, "GetAll", got, want)
				t.failedKeys("GetAll", err, manager.ErrLoader, "bad1", "bad2")
				f.holds(want)
			}
		}},
		{"load/extra-keys", always, "Extra keys from a bulk loader fill gaps, and overwrite nothing.", func(t *trial) {
			f := t.fixture(setup{with: bulkLoader})
			f.src.setAll(map[string]string{"extra": "row", "gap": "row", "taken": "row"})
			f.put("taken", "mine")
			equal(t, "GetAll", must(f.GetAll(t.ctx, []string{"extra", "absent"})), map[string]string{"extra": "row"})
			f.comesTo("gap", "row")
			f.holds(map[string]string{"extra": "row", "gap": "row", "taken": "mine"})
		}},
		{"load/never-goes-to-the-writer", always, "A loaded value never goes to the writer. LoadAll loads even with read-through off.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{NoReadThrough: true}, with: bulkLoader | writer})
			want := f.src.setAll(pairs(2))
			f.gets(key(0), "")
			must(result(t, f.Async().LoadAll(t.ctx, keys(2))))
			must(result(t, f.Async().ReloadAll(t.ctx, keys(2))))
			f.called("loadAll k0 k1", "loadAll k0 k1")
			f.holds(want)
		}},
		{"load/load-all-is-bounded", always, "LoadAll returns a future at once, loads with bounded parallelism, and fails if any key did.", loadAllIsBounded},
		{"load/after-invalidate", always, "Invalidate removes an entry without the writer, and the next Get loads it again.", func(t *trial) {
			f := t.fixture(setup{with: loader | writer | events})
			f.put("k", "old")
			f.src.set("k", "new")
			f.forget()
			equal(t, "Invalidate of a present key", must(f.Invalidate(t.ctx, "k")), true)
			equal(t, "Invalidate of an absent key", must(f.Invalidate(t.ctx, "k")), false)
			f.called()
			f.heard("Removed k=old")
			equal(t, "removals", f.Stats().Removals, 1)
			f.gets("k", "new")
		}},
		{"load/before-conditional", always, "With loadBeforeConditional, conditional operations load a missing key before they decide.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{LoadBeforeConditional: true}, with: loader | writer})
			for _, step := range []struct {
				do                 operation
				row, result, after string
			}{
				{putIfAbsent, "row", "false", "row"}, {putIfAbsent, "", "true", "new"}, {getOrPut, "row", "row", "row"},
				{replace, "row", "true", "new"}, {replace, "", "false", ""}, {getAndReplace, "row", "row", "new"},
				{replaceIf("row"), "row", "true", "new"}, {removeIf("row"), "row", "true", ""}, {removeIf("other"), "row", "false", "row"},
			} {
				f.clear()
				f.src.set("k", step.row)
				equal(t, "the result", step.do(t.ctx, f.cache), step.result)
				equal(t, "the row afterwards", f.src.row("k"), step.after)
				f.gets("k", step.after)
			}
		}},
		{"load/compute-if-absent", always, "ComputeIfAbsent runs its function once per key, goes through the writer, and changes nothing on failure.", computeIfAbsent},
		{"load/batching", always, "1,000 concurrent misses of different keys, with a batch size of 100, make at most 20 bulk calls.", batching},
		{"load/batch-wait", always, "A miss waits for others no longer than the batch's wait.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{LoadBatch: config.LoadBatch{Size: 100, Wait: time.Millisecond}}, with: bulkLoader})
			f.src.set("k", "v")
			done := t.spawn(func() { f.gets("k", "v") })
			t.eventually("a batch that is not full", func() bool { t.clock.Advance(time.Millisecond); return closed(done) })
		}},
	}
}

// failBadKeys makes single calls of a source fail as its bulk calls do.
func failBadKeys(_ context.Context, call string) error {
	if verb, k, _ := strings.Cut(call, " "); !strings.HasSuffix(verb, "All") && strings.HasPrefix(k, "bad") {
		return errBoom
	}
	return nil
}

// failedKeys checks that err fails exactly these keys, and returns the others.
func (t *trial) failedKeys(what string, err, kind error, keys ...string) (succeeded []string) {
	t.is(what, err, kind, errBoom)
	t.refused(what, err, keys...)
	bulk, ok := errors.AsType[*manager.BulkError[string]](err)
	t.check(ok, "%s gave the error %q, which holds no BulkError", what, err)
	t.same("the keys that failed in "+what, slices.Sorted(maps.Keys(bulk.Failed)), keys...)
	return sorted(bulk.Succeeded)
}

func firstCallerLeaves(t *trial) {
	f := t.fixture(setup{with: loader})
	f.src.set("k", "v")
	g := t.gate()
	f.src.on(func(ctx context.Context, _ string) error {
		if ctx.Value(contextKey{}) != "first" {
			t.errorf("the loader's context lacks the first caller's value")
		}
		g.pass()
		return ctx.Err()
	})
	ctx, cancel := context.WithCancel(context.WithValue(t.ctx, contextKey{}, "first"))
	impatient := func(int) { t.is("a cancelled Get", errorOf2(f.Get(ctx, "k")), context.Canceled) }
	first := t.start(1, impatient)
	g.await()
	second, third := t.start(1, func(int) { f.gets("k", "v") }), t.start(1, impatient)
	linger()
	cancel()
	first()
	third()
	g.open()
	second()
	f.called("load k")
}

// A meter notes the most calls that were in progress at once.
type meter struct {
	now   atomic.Int32
	peaks journal[int32]
}

func (m *meter) during(f func()) {
	m.peaks.add(m.now.Add(1))
	defer m.now.Add(-1)
	f()
}

// reaches waits until n calls are in progress, and gives one more the chance to start.
func (m *meter) reaches(t *trial, n int32) {
	t.eventually("calls to run side by side", func() bool { return m.now.Load() >= n })
	linger()
}

func (m *meter) peak() int32 { return slices.Max(m.peaks.take()) }

func loadAllIsBounded(t *trial) {
	f := t.fixture(setup{Cache: config.Cache{LoadConcurrency: 3}, with: loader})
	want := f.src.setAll(pairs(20))
	g := t.gate()
	var m meter
	f.src.on(func(ctx context.Context, call string) error { m.during(g.pass); return failBadKeys(ctx, call) })
	future := f.Async().LoadAll(t.ctx, append(keys(20), "bad"))
	m.reaches(t, 3)
	t.check(!closed(future.Done()), "the future is done before the loader")
	g.open()
	t.failedKeys("LoadAll", errorOf(result(t, future)), manager.ErrLoader, "bad")
	equal(t, "the most loads at once", m.peak(), 3)
	f.holds(want)
}

func computeIfAbsent(t *trial) {
	f := t.fixture(setup{with: loader | writer | events})
	t.is("a function that fails", errorOf(f.ComputeIfAbsent(t.ctx, "k", func(context.Context, string) (string, error) {
		return "v", errBoom
	})), errBoom)
	f.holds(nil)
	t.parallel(8, func(int) {
		equal(t, "ComputeIfAbsent", must(f.ComputeIfAbsent(t.ctx, "k", func(_ context.Context, k string) (string, error) {
			f.src.calls.add("compute " + k)
			linger()
			return "v", nil
		})), "v")
	})
	f.called("compute k", "write k=v")
	f.heard("Created k=v")
	f.src.fail()
	t.is("a writer that fails", errorOf(f.ComputeIfAbsent(t.ctx, "other", constant("v"))), manager.ErrWriter)
	f.holds(map[string]string{"k": "v"})
}

// batching sets a wait that never runs out, so that the count of calls does not
// depend on how fast the machine starts goroutines.
func batching(t *trial) {
	f := t.fixture(setup{Cache: config.Cache{LoadBatch: config.LoadBatch{Size: 100, Wait: life}, LoadTimeout: config.Unbounded}, with: bulkLoader})
	want := f.src.setAll(pairs(1000))
	t.parallel(len(want), func(i int) { f.gets(key(i), want[key(i)]) })
	calls := f.src.calls.take()
	t.check(len(calls) <= 20, "the loader was called %d times", len(calls))
	for _, call := range calls {
		t.check(strings.Count(call, " ") <= 100, "a call has %d keys", strings.Count(call, " "))
	}
}

func functionAtTheCall(t *trial) {
	f := t.fixture(setup{with: writer | events})
	getFunc := func(key string) string { return shown(f.GetFunc(t.ctx, key, f.src.Load)) }
	want := f.src.setAll(pairs(3))
	equal(t, "GetFunc", getFunc(key(0)), "v0")
	equal(t, "GetFunc of a present key", getFunc(key(0)), "v0")
	equal(t, "GetFunc of no such key", getFunc("none"), "")
	f.called("load k0", "load none")
	f.heard("Created k0=v0")
	f.counted("hit miss miss")

	equal(t, "GetAllFunc", must(f.GetAllFunc(t.ctx, keys(4), bulkSource{f.src}.LoadAll)), want)
	f.called("loadAll k1 k2 k3")
	f.holds(want)

	f.src.fail()
	t.is("GetFunc", errorOf2(f.GetFunc(t.ctx, "k", f.src.Load)), manager.ErrLoader, errBoom)
	f.holds(want)

	f.src.set("k", "row")
	g := f.src.pause()
	wait := t.start(1, func(int) { getFunc("k") })
	g.await()
	f.put("k", "new")
	g.open()
	wait()
	f.peeks("k", "new")
}

func presentKeysLeave(t *trial) {
	f := t.fixture(setup{with: bulkLoader})
	for _, k := range keys(2) {
		f.src.set(k, "row")
		t.ok(f.PutWithTTL(t.ctx, k, "old", life))
	}
	g := f.src.pause()
	warmed := f.Async().LoadAll(t.ctx, keys(3))
	g.await()
	t.clock.Advance(life)

	f.gets(key(0), "row")
	f.mutate(key(1), func(e *mutable) { equal(t, "the processor's value", shown(e.Value()), "row") })
	g.open()
	must(result(t, warmed))
}

package tck

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/manager"
)

// orderCases check what may wait for what, and which write wins.
func orderCases() []testCase {
	cases := []testCase{
		{"order/own-value", always, "A read returns the latest write of its key, never an older value or another key's.", func(t *trial) {
			f := t.fixture(setup{})
			t.parallel(4, func(w int) {
				for i := range 150 {
					k := key(w + 4*(i%30))
					f.put(k, k+key(i))
					f.gets(k, k+key(i))
				}
			})
		}},
		{"order/later-get-does-not-join", always, "A Get that starts after a write does not join a load from before it.", func(t *trial) {
			for _, write := range []operation{remove, clearAll} {
				f := t.fixture(setup{with: loader})
				f.src.set("k", "v1")
				g := f.src.pause()
				wait := t.start(1, func(int) { f.get("k") })
				g.await()
				f.src.set("k", "v2")
				write(t.ctx, f.cache)
				f.gets("k", "v2")
				g.open()
				wait()
				f.peeks("k", "v2")
			}
		}},
		{"order/iterating-among-overwrites", always, "Iteration and overwrites of the keys that it visits do not wait for each other.", func(t *trial) {
			f := t.fixture(setup{})
			f.fill(2)
			defer t.meanwhile(func(i int) {
				t.clock.Advance(time.Nanosecond) // an entry is overwritten in place only at a later time
				f.put(key(i%2), key(i))
			})()
			for range 200 {
				equal(t, "entries", len(f.contents()), 2)
			}
		}},
		{"order/waiting-honours-the-context", always, "Waiting for a key honours the context.", func(t *trial) {
			f := t.fixture(setup{})
			waitingHonoursContext(f, f)
		}},
		{"order/other-keys", always, "User code may use other keys of its cache.", userCodeUsesOtherKeys},
		{"order/load-reads-another-key", always, "The load of one key may read another, whichever the two keys are.", func(t *trial) {
			var f *fixture
			f = t.fixture(setup{opts: options{Loader: manager.LoaderFunc[string, string](func(ctx context.Context, k string) (string, error) {
				if k[0] == 'b' {
					return k, nil
				}
				return shown(f.Get(ctx, "b"+k)), nil
			})}})
			t.parallel(4, func(w int) {
				for i := w; i < 400; i += 4 {
					f.gets(key(i), "b"+key(i))
				}
			})
		}},
		{"order/own-key", always, "User code that waits on its own key gets ErrDeadlock instead of a hang.", userCodeUsesOwnKey},
		{"order/cycle", always, "Two loads that wait for each other get ErrDeadlock instead of a hang.", loadsInACycle},
	}
	for _, read := range slowReads {
		for _, write := range overtakingWrites {
			cases = append(cases, testCase{"order/slow-" + read.name + "/" + write.name, always,
				"A slow read never lands on a newer write, and the write does not wait for it.", func(t *trial) {
					f := t.fixture(setup{with: read.with})
					overtake(f, f, read, write)
				}})
		}
	}
	for _, slow := range slowCode {
		cases = append(cases, testCase{"order/slow-" + slow.name + "-delays-no-other-key", always,
			"Slow user code on one key delays no other key.", func(t *trial) { delaysNoOtherKey(t, slow.run) }})
	}
	return cases
}

// A slowRead calls the loader for the key k, and returns what the caller got.
type slowRead struct {
	name   string
	with   part
	cached bool
	run    func(ctx context.Context, c *cache) (string, error)
}

var slowReads = []slowRead{
	{"load", loader, false, func(ctx context.Context, c *cache) (string, error) {
		value, _, err := c.Get(ctx, "k")
		return value, err
	}},
	{"bulk-load", bulkLoader, false, func(ctx context.Context, c *cache) (string, error) {
		values, err := c.GetAll(ctx, []string{"k", "other"})
		return values["k"], err
	}},
	{"refresh", loader, true, func(ctx context.Context, c *cache) (string, error) {
		return c.Async().Refresh(ctx, "k").Wait(ctx)
	}},
	{"reloadAll", loader, true, func(ctx context.Context, c *cache) (string, error) {
		return "stale", errorOf(c.Async().ReloadAll(ctx, justK).Wait(ctx))
	}},
}

type overtakingWrite struct {
	name   string
	run    operation
	leaves string
}

var overtakingWrites = []overtakingWrite{
	{"put", put, "new"}, {"remove", remove, ""}, {"clear", clearAll, ""},
	{"putAll", putAll, "new"}, {"removeAll", removeAll, ""}, {"invoke", invoke("s"), "new"}, {"invalidate", invalidate, ""},
}

// overtake pauses a read of one cache after the loader has read its row, and
// meanwhile writes through another, or the same.
func overtake(reader, writer *fixture, read slowRead, write overtakingWrite) {
	t := reader.t
	if read.cached {
		reader.put("k", "old")
	}
	reader.src.set("k", "stale")
	g := reader.src.pause()
	wait := t.start(1, func(int) {
		got, err := read.run(t.ctx, reader.cache)
		t.check(err != nil || got == "stale" || got == "new", "the slow read got %q and no error", got)
	})
	g.await()
	reader.src.set("k", write.leaves)
	t.await("the write, while the loader is paused", t.spawn(func() { write.run(t.ctx, writer.cache) }))
	g.open()
	wait()
	writer.peeks("k", write.leaves)
	reader.sees("k", write.leaves)
}

// slowCode lists operations that run one kind of user code on the key k.
var slowCode = []struct {
	name string
	run  func(f *fixture, slow func(kind, key string))
}{
	{"loader", func(f *fixture, _ func(_, _ string)) { f.get("k") }},
	{"writer", func(f *fixture, _ func(_, _ string)) { f.put("k", "writer") }},
	{"policy", func(f *fixture, _ func(_, _ string)) { f.put("k", "policy") }},
	{"listener", func(f *fixture, _ func(_, _ string)) { f.put("k", "listener") }},
	{"processor", func(f *fixture, slow func(_, _ string)) { f.mutate("k", func(*mutable) { slow("k", "k") }) }},
}

func delaysNoOtherKey(t *trial, run func(*fixture, func(_, _ string))) {
	g := t.gate()
	slow := func(got, want string) {
		if got == want {
			g.pass()
		}
	}
	f := t.fixture(setup{with: loader | writer, opts: options{Expiry: &expiry.Policy[string, string]{
		Create: func(_, v string) time.Duration { slow(v, "policy"); return life },
	}}})
	f.src.on(func(_ context.Context, call string) error {
		slow(call, "load k")
		slow(call, "write k=writer")
		return nil
	})
	f.listen(nil, func(_ context.Context, e event) error { slow(e.Value, "listener"); return nil })

	wait := t.start(1, func(int) { run(f, slow) })
	g.await()
	t.await("operations on other keys", t.spawn(func() {
		for i := range 200 { // enough to meet the slow key in a striped lock
			f.put(key(i), "v")
			if i%10 == 0 {
				f.remove(key(i))
				f.gets(key(i), "")
			}
		}
	}))
	g.open()
	wait()
}

func waitingHonoursContext(holder, f *fixture) {
	t := f.t
	g := t.gate()
	wait := t.start(1, func(int) { holder.mutate("k", func(e *mutable) { g.pass(); e.Set("first") }) })
	g.await()

	ctx, cancel := context.WithCancel(t.ctx)
	waiters := t.start(3, func(i int) {
		var err error
		switch i {
		case 0:
			err = f.Put(ctx, "k", "second")
		case 1:
			err = errorOf(f.Remove(ctx, "k"))
		case 2:
			err = f.Mutate(ctx, "k", func(_ context.Context, e *mutable) error { e.Set("second"); return nil })
		}
		t.is("an operation on a busy key", err, context.Canceled)
	})
	linger()
	cancel()
	waiters()
	g.open()
	wait()
	f.peeks("k", "first")
}

func userCodeUsesOtherKeys(t *trial) {
	f := t.fixture(setup{with: loader | writer})
	f.src.set("loaded", "v")
	f.src.on(func(ctx context.Context, call string) error {
		switch call {
		case "load loaded":
			return f.Put(ctx, "by loader", "v")
		case "write written=v":
			return f.Put(ctx, "by writer", "v")
		}
		return nil
	})
	t.ok(f.Mutate(t.ctx, "processed", func(ctx context.Context, e *mutable) error {
		e.Set(shown(f.Get(ctx, "loaded")))
		return f.Put(ctx, "written", "v")
	}))
	f.holds(map[string]string{"processed": "v", "loaded": "v", "written": "v", "by loader": "v", "by writer": "v"})
}

func userCodeUsesOwnKey(t *trial) {
	f := t.fixture(setup{with: loader | writer})
	f.src.on(func(ctx context.Context, _ string) error { return errorOf2(f.Get(ctx, "k")) })
	t.is("a loader's Get of its key", errorOf2(f.Get(t.ctx, "k")), manager.ErrDeadlock)

	f.src.on(func(ctx context.Context, _ string) error { return f.Put(ctx, "k", "inner") })
	t.is("a writer's Put of its key", f.Put(t.ctx, "k", "outer"), manager.ErrDeadlock)

	f.src.heal()
	t.is("a processor's Remove of its key, through another key's processor", f.Mutate(t.ctx, "k", func(ctx context.Context, _ *mutable) error {
		return f.Mutate(ctx, "other", func(ctx context.Context, _ *mutable) error { return errorOf(f.Remove(ctx, "k")) })
	}), manager.ErrDeadlock)

	t.is("a function's ComputeIfAbsent of its key", errorOf(f.ComputeIfAbsent(t.ctx, "k", func(ctx context.Context, k string) (string, error) {
		return f.ComputeIfAbsent(ctx, k, constant("inner"))
	})), manager.ErrDeadlock)

	f.holds(nil)
	f.put("k", "v")
}

func loadsInACycle(t *trial) {
	f := t.fixture(setup{Cache: config.Cache{LoadTimeout: config.Unbounded}, with: loader})
	both := t.gate()
	var arrived, deadlocks atomic.Int32
	f.src.on(func(ctx context.Context, call string) error {
		if arrived.Add(1) == 2 {
			both.open()
		}
		both.pass()
		return errorOf2(f.Get(ctx, map[string]string{"load k0": "k1", "load k1": "k0"}[call]))
	})
	t.parallel(2, func(i int) {
		if errors.Is(errorOf2(f.Get(t.ctx, key(i))), manager.ErrDeadlock) {
			deadlocks.Add(1)
		}
	})
	t.check(deadlocks.Load() > 0, "neither Get failed with ErrDeadlock")
}

// constant returns a function that computes value.
func constant(value string) func(context.Context, string) (string, error) {
	return func(context.Context, string) (string, error) { return value, nil }
}

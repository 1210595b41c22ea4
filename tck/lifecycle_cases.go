package tck

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// lifecycleCases check how caches come and go.
func lifecycleCases(s *suite) []testCase {
	return append([]testCase{
		{"lifecycle/identity", always, "A cache knows its name, its manager and whether it is closed. String is safe after Close.", func(t *trial) {
			f := t.fixture(setup{})
			equal(t, "Name", f.Name(), f.setup.name)
			t.check(f.Manager() == f.m && !f.Closed(), "an open cache has the wrong manager, or says that it is closed")
			t.same("Names", f.m.Names(), f.Name())
			t.check(must(manager.GetCache[string, string](f.m, f.Name(), nil)) == f.cache, "GetCache returned another cache")
			t.ok(f.m.Close())
			t.check(f.Closed(), "the cache is open after its manager was closed")
			t.check(strings.Contains(f.String(), f.Name()), "String returned %q", f.String())
		}},
		{"lifecycle/names", always, "Creating a name that exists, or getting one that is not declared or with other types, is an error.", func(t *trial) {
			f := t.fixture(setup{})
			want := f.fill(1)
			for _, name := range []string{f.Name(), strings.ToUpper(f.Name())} {
				t.is("CreateCache", errorOf(manager.CreateCache[string, string](f.m, name, t.place(config.Cache{}), nil)), manager.ErrExists)
			}
			t.is("GetCache", errorOf(manager.GetCache[string, string](f.m, "undeclared", nil)), manager.ErrNoCache)
			t.is("Destroy", f.m.Destroy(t.ctx, "undeclared"), manager.ErrNoCache)
			t.refused("GetCache with other types", errorOf(manager.GetCache[compound, *document](f.m, f.Name(), nil)), f.Name(), "compound")
			f.holds(want)
		}},
		{"lifecycle/destroy", always, "Destroy clears and closes.", func(t *trial) {
			f := t.fixture(setup{with: writer | events})
			f.fill(3)
			f.forget()
			t.ok(f.m.Destroy(t.ctx, f.Name()))
			t.check(f.Closed(), "the cache is open")
			t.same("Names", f.m.Names())
			f.called()
			f.heard()
			f.cache = must(manager.CreateCache[string, string](f.m, f.Name(), t.place(config.Cache{}), nil))
			f.holds(nil)
		}},
		{"lifecycle/closed", always, "Close can be repeated, and frees the name. Later operations return ErrClosed.", func(t *trial) {
			f := t.fixture(setup{with: loader})
			f.put("k", "v")
			f.peeks("k", "v")
			t.ok(f.Close())
			t.ok(f.Close())
			for name, call := range everyCall(t.ctx, f.cache) {
				t.is(name+" after Close", call(), manager.ErrClosed)
			}
			equal(t, "the number of open stores", f.guard.open.Load(), 0)
			must(manager.CreateCache[compound, *document](f.m, f.Name(), t.place(config.Cache{}), nil))
			t.ok(f.m.Close())
			t.ok(f.m.Close())
			t.is("GetCache after Close", errorOf(manager.GetCache[compound, *document](f.m, f.Name(), nil)), manager.ErrClosed)
		}},
		{"lifecycle/close-races-everything", always, "An operation that races Close succeeds or returns ErrClosed.", closeRaces},
		{"lifecycle/closers", always, "Close closes user components that are an io.Closer once, also when they are shared.", func(t *trial) {
			names := []string{t.cacheName(), t.cacheName()}
			n, shared := t.newNode(), &closingSource{source: &source{t: t}}
			var caches []*cache
			for _, name := range names {
				caches = append(caches, must(manager.CreateCache(n.m, name, t.place(config.Cache{}), &options{Loader: shared, Writer: shared})))
			}
			t.ok(caches[0].Close())
			equal(t, "calls of Close while another cache uses the component", shared.closes.Load(), 0)
			t.ok(caches[1].Close())
			t.ok(n.m.Close())
			equal(t, "calls of Close", shared.closes.Load(), 1)
		}},
		{"lifecycle/no-goroutine-is-left", always, "Closing a manager stops every goroutine of its caches.", func(t *trial) {
			t.leavesNoGoroutines(func() {
				def := afterWrite(life)
				def.Writer.Mode = config.WriteBehind
				f := t.fixture(setup{Cache: def, with: loader | writer})
				f.replay(true)
				f.put("k", "v")
				f.get("absent")
				t.ok(f.m.Close())
			})
		}},
		{"lifecycle/cache-without-a-manager", always, "NewCache builds a cache in one call, and its Close closes the manager too.", func(t *trial) {
			n := &node{t: t, guard: t.newGuard()}
			n.guard.rename = t.cacheName()
			c := must(manager.NewCache[string, string](t.place(config.Cache{}), nil, n.options()...))
			t.cleanup(func() { t.ok(c.Close()) })
			t.ok(c.Put(t.ctx, "k", "v"))
			equal(t, "Get", shown(c.Get(t.ctx, "k")), "v")
			t.ok(c.Close())
			t.is("GetCache", errorOf(manager.GetCache[string, string](c.Manager(), c.Name(), nil)), manager.ErrClosed)
		}},
		{"lifecycle/memory-levels-off-under-rewrites", always, "Memory levels off when the same keys are rewritten for ever.", func(t *trial) {
			def := afterWrite(1000 * life)
			if !t.traits.Unbounded {
				def.MaxBytes = 1 << 20
			}
			levelsOff(t.fixture(setup{Cache: def}), func(i int) string { return key(i % 4) })
		}},
		{"lifecycle/memory-levels-off-under-churn", limits, "Memory levels off when unique keys with a long lifetime pass through a full cache.", func(t *trial) {
			def := afterWrite(1000 * life)
			def.MaxBytes = 1 << 20
			long := strings.Repeat("k", 8<<10) // so that a leak of keys alone shows
			levelsOff(t.fixture(setup{Cache: def}), func(i int) string { return long + key(i) })
		}},
	}, when(!s.shared(), restartCases(s)...)...)
}

type closingSource struct {
	*source
	closes atomic.Int32
}

func (s *closingSource) Close() error {
	s.closes.Add(1)
	return nil
}

// everyCall returns a call of each method that can fail, by name.
func everyCall(ctx context.Context, c *cache) map[string]func() error {
	const k, v = "k", "v"
	set := func(_ context.Context, e *mutable) error { e.Set(v); return nil }
	return map[string]func() error{
		"Get":              func() error { return errorOf2(c.Get(ctx, k)) },
		"Get of a miss":    func() error { return errorOf2(c.Get(ctx, "absent")) },
		"Peek":             func() error { return errorOf2(c.Peek(ctx, k)) },
		"GetEntry":         func() error { return errorOf2(c.GetEntry(ctx, k)) },
		"PeekEntry":        func() error { return errorOf2(c.PeekEntry(ctx, k)) },
		"Contains":         func() error { return errorOf(c.Contains(ctx, k)) },
		"GetAll":           func() error { return errorOf(c.GetAll(ctx, keys(2))) },
		"GetFunc":          func() error { return errorOf2(c.GetFunc(ctx, k, constant(v))) },
		"PeekAll":          func() error { return errorOf(c.PeekAll(ctx, keys(2))) },
		"Put":              func() error { return c.Put(ctx, k, v) },
		"PutWithTTL":       func() error { return c.PutWithTTL(ctx, k, v, life) },
		"PutAll":           func() error { return c.PutAll(ctx, pairs(2)) },
		"GetAndPut":        func() error { return errorOf2(c.GetAndPut(ctx, k, v)) },
		"PutIfAbsent":      func() error { return errorOf(c.PutIfAbsent(ctx, k, v)) },
		"GetOrPut":         func() error { return errorOf2(c.GetOrPut(ctx, k, v)) },
		"Replace":          func() error { return errorOf(c.Replace(ctx, k, v)) },
		"GetAndReplace":    func() error { return errorOf2(c.GetAndReplace(ctx, k, v)) },
		"ReplaceIfEquals":  func() error { return errorOf(c.ReplaceIfEquals(ctx, k, v, v)) },
		"Remove":           func() error { return errorOf(c.Remove(ctx, k)) },
		"RemoveIfEquals":   func() error { return errorOf(c.RemoveIfEquals(ctx, k, v)) },
		"GetAndRemove":     func() error { return errorOf2(c.GetAndRemove(ctx, k)) },
		"RemoveAll":        func() error { return c.RemoveAll(ctx, keys(2)) },
		"RemoveEverything": func() error { return c.RemoveEverything(ctx) },
		"Clear":            func() error { return c.Clear(ctx) },
		"ComputeIfAbsent":  func() error { return errorOf(c.ComputeIfAbsent(ctx, k, constant(v))) },
		"ExpireAt":         func() error { return errorOf(c.ExpireAt(ctx, k, never)) },
		"Mutate":           func() error { return c.Mutate(ctx, k, set) },
		"MutateAll":        func() error { return c.MutateAll(ctx, keys(2), set) },
		"Len":              func() error { return errorOf(c.Len(ctx)) },
		"CleanUp":          func() error { return c.CleanUp(ctx) },
		"Keys":             func() error { return firstError(c.Keys(ctx)) },
		"Entries":          func() error { return firstError(c.Entries(ctx)) },
		"AccessEntries":    func() error { return firstError(c.AccessEntries(ctx)) },
		"Listen":           func() error { return errorOf(c.Listen(func(context.Context, event) error { return nil }, nil)) },
		"Async.Get":        func() error { return errorOf(c.Async().Get(ctx, "row").Wait(ctx)) },
		"Async.Refresh":    func() error { return errorOf(c.Async().Refresh(ctx, "row").Wait(ctx)) },
		"Async.LoadAll":    func() error { return errorOf(c.Async().LoadAll(ctx, keys(2)).Wait(ctx)) },
		"Admin.Flush":      func() error { return c.Admin().Flush(ctx) },
		"Admin.Update":     func() error { return c.Admin().Update(ctx, func(def *config.Cache) { def.Expiry.AfterWrite += life }) },
	}
}

func firstError[T any](seq func(yield func(T, error) bool)) error {
	for _, err := range seq {
		if err != nil {
			return err
		}
	}
	return nil
}

func closeRaces(t *trial) {
	for round := range 4 {
		f := t.fixture(setup{with: loader | writer})
		f.src.set("row", "v")
		var calls []func() error
		for name, call := range everyCall(t.ctx, f.cache) {
			if t.traits.Unlisted && slices.Contains(listingCalls, name) {
				continue
			}
			calls = append(calls, func() error {
				// A future says ErrNotFound once RemoveEverything has deleted its row.
				if err := call(); err != nil && !errors.Is(err, manager.ErrNotFound) {
					return fmt.Errorf("%s: %w", name, err)
				}
				return nil
			})
		}
		var made atomic.Int32
		closing := t.gate()
		wait := t.start(len(calls), func(i int) {
			for !closed(t.failed) {
				err := calls[i]()
				if errors.Is(err, manager.ErrClosed) {
					return
				}
				t.ok(err)
				if int(made.Add(1)) > round*len(calls) {
					closing.reach()
				}
				runtime.Gosched()
			}
		})
		closing.await()
		closers := slices.Repeat([]func() error{f.Close, f.m.Close}, 2)
		t.parallel(len(closers), func(i int) { t.ok(closers[i]()) })
		wait()
	}
}

// levelsOff writes rounds of 4 MiB until one of them leaves the heap much as it
// found it. Other tests in the process can only cost it a round.
func levelsOff(f *fixture, key func(int) string) {
	const rounds, writes, size = 12, 256, 16 << 10
	heap := func() int64 {
		f.cleanUp()
		runtime.GC()
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	start := heap()
	for round, before := 0, start; round < rounds; round++ {
		for i := range writes {
			f.put(key(round*writes+i), strings.Repeat("v", size))
		}
		after := heap()
		// A buffer that doubles is still for a round now and then, so the total counts too.
		if after-before < writes*size/8 && after-start < int64(round+1)*writes*size/4 {
			return
		}
		before = after
	}
	f.t.fatalf("the heap grew by %d MiB over %d MiB of writes", (heap()-start)>>20, rounds*writes*size>>20)
}

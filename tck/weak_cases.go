package tck

import (
	"context"
	"math"
	"runtime"
	"runtime/debug"
	"sync"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
)

// weakCases check entries that the garbage collector may take.
func weakCases(s *suite) []testCase {
	refuses := func(t *trial, def config.Cache, words ...string) {
		t.refused(words[0], errorOf(t.tryFixture(setup{Cache: def})), words...)
	}
	if !s.objects() || s.tiered() || s.traits.Unlisted {
		return []testCase{{"weak/refused", always, "Weak keys, weak values and soft values are refused with tiers, and on a store that keeps no references or cannot list them.", func(t *trial) {
			reason := "object"
			if t.tiered() {
				reason = "tiers"
			} else if t.objects() {
				reason = "list"
			}
			refuses(t, config.Cache{WeakKeys: true}, "weakKeys", reason)
			refuses(t, config.Cache{WeakValues: true}, "weakValues", reason)
			refuses(t, config.Cache{SoftValues: true}, "softValues", reason)
		}}}
	}
	return []testCase{
		{"weak/values", always, "An entry whose weak value was collected is invisible, and announced as Evicted with that cause.", func(t *trial) {
			c := must(t.references(config.Cache{WeakValues: true}))
			evicted := evictions(c)
			kept := &opaque{"same"}
			t.ok(c.Put(t.ctx, kept, kept))
			t.ok(c.Put(t.ctx, nil, &opaque{"same"}))
			t.check(!must(c.RemoveIfEquals(t.ctx, kept, &opaque{"same"})), "weak values were not compared by identity")
			collectsOne(t, c, evicted)
			t.check(!present(c.Get(t.ctx, nil)) && found(c.Get(t.ctx, kept)) == kept, "the wrong entry went")
		}},
		{"weak/keys", always, "Weak keys are compared by identity, and an entry goes with its key.", func(t *trial) {
			c := must(t.references(config.Cache{WeakKeys: true}))
			evicted := evictions(c)
			kept := &opaque{"same"}
			t.ok(c.Put(t.ctx, kept, &opaque{"kept"}))
			t.ok(c.Put(t.ctx, &opaque{"same"}, &opaque{"dropped"}))
			collectsOne(t, c, evicted)
			equal(t, "Get of the key that is still in use", found(c.Get(t.ctx, kept)).hidden, "kept")
		}},
		{"weak/needs-pointers", always, "Weak keys and values are refused for a type that is no pointer.", func(t *trial) {
			refuses(t, config.Cache{WeakKeys: true}, "weakKeys", "pointer")
			refuses(t, config.Cache{WeakValues: true}, "weakValues", "pointer")
		}},
		{"weak/soft-values", always, "Soft values are given up as the heap nears its limit, and announced as Evicted with that cause.", softValues},
	}
}

func evictions[K comparable, V any](c *manager.Cache[K, V]) *journal[listeners.Cause] {
	causes := new(journal[listeners.Cause])
	must(c.Listen(func(_ context.Context, e listeners.Event[K, V]) error {
		causes.add(e.Cause)
		return nil
	}, &listeners.Options[K, V]{Types: []listeners.Type{listeners.Evicted}}))
	return causes
}

// collectsOne checks that one of the cache's two entries is collected.
func collectsOne[K comparable, V any](t *trial, c *manager.Cache[K, V], evicted *journal[listeners.Cause]) {
	t.eventually("an entry to be collected", func() bool {
		runtime.GC()
		t.ok(c.CleanUp(t.ctx))
		return evicted.len() > 0
	})
	equal(t, "the causes of eviction", evicted.take(), []listeners.Cause{listeners.CauseCollected})
	equal(t, "Len", must(c.Len(t.ctx)), 1)
}

// memoryLimit is held while a case has changed the process's memory limit, or
// relies on it, since several runs of the kit can share a process.
var memoryLimit sync.Mutex

func softValues(t *trial) {
	memoryLimit.Lock()
	defer memoryLimit.Unlock()
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(math.MaxInt64))

	f := t.fixture(setup{Cache: config.Cache{SoftValues: true}})
	evicted := evictions(f.cache)
	want := f.fill(20)
	runtime.GC()
	f.cleanUp()
	f.holds(want)

	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	debug.SetMemoryLimit(int64(m.HeapAlloc / 2))
	t.eventually("entries to be given up", func() bool {
		runtime.GC()
		f.cleanUp()
		return evicted.len() > 0
	})
	equal(t, "the cause of eviction", evicted.take()[0], listeners.CauseMemory)
	t.check(f.len() < len(want), "no entry has gone")
}

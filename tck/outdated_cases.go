package tck

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// outdatedCases check that a value goes when its source or its type has moved on, whatever fails.
func outdatedCases(s *suite) []testCase {
	return slices.Concat([]testCase{
		{"outdated/context-has-ended", always, "Invalidate removes the value even if its context has ended.", func(t *trial) {
			f := t.fixture(setup{})
			f.cacheOld()
			_, _ = f.Invalidate(ended(), "k") // a slow store may finish later
			f.peeks("k", "")
			f.awaitRemovals()
			f.holds(nil)
		}},
		{"outdated/key-is-held", always, "An Invalidate that gives up waiting for the key hides its value, and removes it later.", func(t *trial) {
			f, g := t.fixture(setup{with: events}), t.gate()
			f.cacheOld()
			wait := t.start(1, func(int) { f.mutate("k", func(*mutable) { g.pass() }) })
			g.await()
			t.is("Invalidate", errorOf(f.Invalidate(ended(), "k")), context.Canceled)
			f.holds(nil)
			g.open()
			wait()
			f.awaitRemovals()
			f.holds(nil)
			f.cleanUp()
			f.heard("Removed k=old")
		}},
		{"outdated/writer-is-interrupted", always, "After a writer's timeout or cancellation, the source may have the change, so the entry is dropped.", writerIsInterrupted},
		{"outdated/change-is-given-up", always, "When write-behind gives up a change, a cache with a loader drops it, unless a later one has replaced it.", changeIsGivenUp},
		{"outdated/only-copy-stays", always, "When write-behind gives up a change, a cache without a loader keeps it.", func(t *trial) {
			f := t.behind(config.Writer{MaxAttempts: 1}, writer)
			f.src.fail()
			f.put("k", "v")
			t.is("Flush", f.Admin().Flush(t.ctx), errBoom)
			f.peeks("k", "v")
		}},
	}, when(!s.objects(), []testCase{
		{"outdated/store-is-away", always, "An Invalidate that the store fails hides the value, and removes it when the store is back.", func(t *trial) {
			f := t.fixture(setup{with: events})
			f.invalidateWhileAway()
			equal(t, "the count of pending removals", f.Stats().PendingRemovals, 1)
			f.peeks("k", "")
			f.guard.restore()
			f.holds(nil)
			f.awaitRemovals()
			f.holds(nil)
			f.cleanUp()
			f.heard("Removed k=old")
		}},
		{"outdated/later-write-survives", always, "A delayed removal spares what has been written since.", func(t *trial) {
			for _, write := range []operation{put, putAll, putIfAbsent, invoke("s")} {
				f := t.fixture(setup{})
				f.invalidateWhileAway()
				f.guard.restore()
				write(t.ctx, f.cache)
				f.awaitRemovals()
				f.peeks("k", "new")
			}
		}},
		{"outdated/load-in-flight", always, "An Invalidate that the store fails still keeps a load in flight from storing.", func(t *trial) {
			f := t.fixture(setup{with: loader})
			f.src.set("k", "stale")
			finish := f.loading()
			f.guard.intercept(func(point) error { return errBoom })
			t.is("Invalidate", errorOf(f.Invalidate(t.ctx, "k")), manager.ErrStore)
			f.guard.restore()
			finish()
			f.awaitRemovals()
			f.holds(nil)
		}},
		{"outdated/close-reports", always, "Close reports the removals that it could not make.", func(t *trial) {
			f := t.fixture(setup{})
			f.invalidateWhileAway()
			t.refused("Close", f.Close(), "1 outdated", errBoom.Error())
		}},
	}...), when(s.shared(), []testCase{
		{"outdated/fleet/removed-for-all", always, "A delayed removal reaches other managers, and what they were loading.", func(t *trial) {
			a, b := t.twoManagers(setup{with: loader})
			a.guard.intercept(func(point) error { return errBoom })
			b.src.set("k", "stale")
			finish := b.loading()
			t.is("Invalidate", errorOf(a.Invalidate(t.ctx, "k")), manager.ErrStore)
			t.clock.Advance(time.Second)
			finish()
			a.guard.restore()
			a.peeks("k", "")
			a.awaitRemovals()
			b.sees("k", "")
		}},
		{"outdated/fleet/later-write-survives", always, "A delayed removal spares what another manager has put since.", func(t *trial) {
			a, b := t.twoManagers(setup{})
			a.invalidateWhileAway()
			t.clock.Advance(time.Second)
			b.put("k", "new")
			a.guard.restore()
			a.peeks("k", "new")
			a.awaitRemovals()
			a.peeks("k", "new")
		}},
		{"outdated/fleet/type-has-changed", always, "A value that lacks a field of its type is a counted miss, unless missingFields is zero.", typeHasChanged},
	}...))
}

// cacheOld puts "old" under k, reads it into any near tier, and forgets the record of that.
func (f *fixture) cacheOld() {
	f.put("k", "old")
	f.peeks("k", "old")
	f.forget()
}

// invalidateWhileAway leaves the store away, and the removal of k pending.
func (f *fixture) invalidateWhileAway() {
	f.cacheOld()
	f.guard.intercept(func(point) error { return errBoom })
	f.t.is("Invalidate", errorOf(f.Invalidate(f.t.ctx, "k")), manager.ErrStore, errBoom)
}

func (f *fixture) awaitRemovals() {
	f.t.eventually("the pending removals to be made", func() bool {
		_ = f.CleanUp(f.t.ctx) // which only hastens them
		return f.Stats().PendingRemovals == 0
	})
}

// loading starts a Get of k, and returns once the loader has read its row.
func (f *fixture) loading() (finish func()) {
	g := f.src.pause()
	wait := f.t.start(1, func(int) { f.get("k") })
	g.await()
	return func() {
		g.open()
		wait()
	}
}

func writerIsInterrupted(t *trial) {
	writes := []func(context.Context, *cache) error{
		func(ctx context.Context, c *cache) error { return c.Put(ctx, "k", "new") },
		func(ctx context.Context, c *cache) error { return c.PutAll(ctx, map[string]string{"k": "new"}) },
		func(ctx context.Context, c *cache) error { return errorOf(c.Remove(ctx, "k")) },
		func(ctx context.Context, c *cache) error { return errorOf(c.Replace(ctx, "k", "new")) },
	}
	for _, cause := range []error{context.DeadlineExceeded, context.Canceled, os.ErrDeadlineExceeded, errBoom} {
		f := t.fixture(setup{with: bulkWriter | events})
		for _, write := range writes {
			f.src.heal()
			f.cacheOld()
			ctx, cancel := context.WithCancel(t.ctx)
			f.src.on(func(context.Context, string) error {
				if cause == errBoom { //nolint:errorlint // a driver can have its own error for a context that has ended
					cancel()
				}
				return fmt.Errorf("commit: %w", cause)
			})
			t.is("the write", write(ctx, f.cache), manager.ErrWriter, cause)
			cancel()
			f.holds(nil)
			f.cleanUp()
			f.heard("Removed k=old")
		}
	}
}

func changeIsGivenUp(t *trial) {
	for _, off := range []bool{false, true} {
		f := t.behind(config.Writer{MaxAttempts: 1, NoCoalescing: off}, loader|writer|events)
		f.src.set("k", "row")
		f.src.fail()
		f.put("k", "refused")
		f.peeks("k", "refused")
		t.is("Flush", f.Admin().Flush(t.ctx), errBoom)
		f.holds(nil)
		f.awaitRemovals()
		f.heard("Created k=refused", "Removed k=refused")
		f.src.heal()
		f.gets("k", "row")

		g := t.gate()
		f.src.on(func(_ context.Context, call string) error {
			if call != "write k=refused" {
				return nil
			}
			g.pass()
			return errBoom
		})
		f.put("k", "refused")
		wait := t.start(1, func(int) { _ = f.Admin().Flush(t.ctx) }) // which fails unless the changes coalesce
		g.await()
		f.put("k", "later")
		g.open()
		wait()
		f.flush()
		f.cleanUp()
		f.peeks("k", "later")
	}
}

func typeHasChanged(t *trial) {
	type (
		before struct{ ID, Price int }
		after  struct{ ID, PriceCents int }
	)
	for _, codec := range []string{"cbor", "json"} {
		name, def := t.cacheName(), t.place(config.Cache{Codec: codec})
		t.ok(must(manager.CreateCache[string, before](t.newNode().m, name, def, nil)).Put(t.ctx, "k", before{7, 499}))

		n := t.newNode()
		c := must(manager.CreateCache[string, after](n.m, name, def, nil))
		equal(t, "whether a value that lacks a field is found", present(c.Get(t.ctx, "k")), false)
		equal(t, "the count of decode failures", c.Stats().DecodeFailures, 1)
		n.logged("PriceCents")

		t.ok(c.Admin().Update(t.ctx, func(def *config.Cache) { def.MissingFields = config.MissingFieldsZero }))
		for range 2 { // the second time from any near tier
			equal(t, "the value with missingFields: zero", found(c.Get(t.ctx, "k")), after{ID: 7})
		}
	}
}

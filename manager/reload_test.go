package manager_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
)

func TestReloadChangesACacheInPlace(t *testing.T) {
	for _, provider := range inProcess {
		t.Run(provider, func(t *testing.T) {
			ctx, clock := t.Context(), expiry.NewManualClock()
			f := open(t, "caches: {a: {maxEntries: 100, provider: "+provider+"}}", manager.WithClock(clock))
			a := getCache[int, int](t, f.Manager, "a", nil)
			for i := range 100 {
				check(t, a.Put(ctx, i, i))
			}

			check(t, f.reload("caches: {b: , a: {maxEntries: 10, statistics: false, expiry: {afterWrite: 1m}, provider: "+provider+"}}"))
			if n := length(t, a); n != 10 {
				t.Errorf("%d entries are left under a limit of 10", n)
			}
			if names := f.Names(); !slices.Equal(names, []string{"a", "b"}) {
				t.Errorf("the caches are %q", names)
			}

			check(t, a.Clear(ctx))
			check(t, a.Put(ctx, 1, 1))
			wantValue(t, a, 1, 1)
			clock.Advance(time.Minute)
			wantAbsent(t, a, 1)
			if stats := a.Stats(); stats.Puts != 100 || stats.Hits+stats.Misses != 0 {
				t.Errorf("statistics are off, and yet they are %+v", stats)
			}
		})
	}
}

func TestACacheInUseOutlivesItsDeclaration(t *testing.T) {
	f := open(t, "caches: {used: , unused: }")
	used := getCache[int, int](t, f.Manager, "used", nil)
	check(t, used.Put(t.Context(), 1, 1))

	check(t, f.reload("caches: {other: }"))
	wantValue(t, used, 1, 1)
	if names := f.Names(); !slices.Equal(names, []string{"other", "used"}) {
		t.Errorf("the caches are %q", names)
	}
	if f.log.count("no longer declared") != 1 {
		t.Error("there is no warning, or there are several")
	}
}

func TestARefusedFileChangesNothing(t *testing.T) {
	type opaque struct{ hidden int }
	const before = "caches: {a: {maxEntries: 50}, z: }"
	for name, c := range map[string]struct{ z, mention string }{
		"mistake":         {"{maxEntrys: 1}", "maxEntries"},
		"damaging codec":  {"{provider: bigcache}", "hidden"},
		"no loader":       {"{refreshAfter: 1m}", "needs a loader"},
		"unknown name":    {"{listeners: [audit]}", `unknown listener "audit"`},
		"fixed setting":   {"{codec: json}", "codec cannot change"},
		"missing weigher": {"{maxWeight: 5}", "needs a weigher"},
	} {
		t.Run(name, func(t *testing.T) {
			f := open(t, before)
			a, z := getCache[int, int](t, f.Manager, "a", nil), getCache[int, opaque](t, f.Manager, "z", nil)
			check(t, a.Put(t.Context(), 1, 1))
			check(t, z.Put(t.Context(), 1, opaque{1}))

			wantError(t, f.reload("caches: {new: , a: {maxEntries: 5, provider: ristretto}, z: "+c.z+"}"), nil, c.mention)
			if def := a.Admin().Definition(); def.MaxEntries != 50 || def.Provider != "native" || len(f.Names()) != 2 {
				t.Errorf("cache a is now %+v, among %q", def, f.Names())
			}
			wantValue(t, a, 1, 1)
			wantValue(t, z, 1, opaque{1})
		})
	}
}

func TestTheFileSwitchesAListenerOnAndOff(t *testing.T) {
	var audit recorder[any, any]
	f := open(t, "caches: {a: }", manager.WithNamedListener("audit", audit.hear, &listeners.Options[any, any]{
		Filter: func(e listeners.Event[any, any]) bool { return e.Cache == "a" },
	}))
	a := getCache[int, string](t, f.Manager, "a", nil)
	for i, content := range []string{"{}", "{listeners: [Audit]}", "{listeners: [audit], maxEntries: 9}", "{}"} {
		check(t, f.reload("caches: {a: "+content+"}"))
		check(t, a.Put(t.Context(), i, "v"))
	}
	audit.want(t, "Created 1 v", "Created 2 v")
}

func TestReloadNeedsAFile(t *testing.T) {
	m, err := manager.New(config.Config{})
	check(t, err)
	wantError(t, m.Reload(t.Context()), manager.ErrInvalid, "Apply")
	check(t, m.Close())
	wantError(t, m.Apply(t.Context(), config.Config{}), manager.ErrClosed)

	_, err = manager.New(config.Config{}, manager.WithWatch(time.Second))
	wantError(t, err, manager.ErrInvalid, "Open")
}

func TestTheWatcherFollowsEveryWayOfSavingAFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t, "caches: {a: {maxEntries: 1}}", manager.WithWatch(time.Second))
		a := getCache[int, int](t, f.Manager, "a", nil)
		pass(time.Second / 2) // to act between the watcher's looks
		wantLimit := func(how string, want int64) {
			t.Helper()
			if got := a.Admin().Definition().MaxEntries; got != want {
				t.Errorf("%s: the limit is %d, want %d", how, got, want)
			}
		}

		for _, part := range []string{"", "caches: {a: {maxEntries: 2}}"} { // each is seen once
			f.write(part)
			pass(time.Second)
			wantLimit("half written", 1)
		}
		f.write("caches: {a: {maxEntries: 2000}}")
		pass(2 * time.Second)
		wantLimit("written in place", 2000)

		f.write("caches: {a: {maxEntries: oops}}")
		pass(10 * time.Second)
		wantLimit("broken", 2000)
		check(t, os.Remove(f.path))
		pass(10 * time.Second)
		wantLimit("deleted", 2000)
		if n := f.log.count("has not been reloaded"); n != 2 {
			t.Errorf("two bad states were reported %d times", n)
		}

		check(t, os.WriteFile(f.path+"~", []byte("caches: {a: {maxEntries: 3}}"), 0o600))
		check(t, os.Rename(f.path+"~", f.path))
		pass(2 * time.Second)
		wantLimit("renamed into place", 3)

		// Kubernetes links the file through ..data, and turns that link.
		dir := filepath.Dir(f.path)
		check(t, os.Remove(f.path))
		if err := os.Symlink(filepath.Join("..data", "caches.yaml"), f.path); err != nil {
			t.Skip("there are no symbolic links here:", err)
		}
		for version, limit := range map[string]int64{"4": 4, "5": 5} {
			check(t, os.Mkdir(filepath.Join(dir, version), 0o700))
			check(t, os.WriteFile(filepath.Join(dir, version, "caches.yaml"), []byte("caches: {a: {maxEntries: "+version+"}}"), 0o600))
			check(t, os.Symlink(version, filepath.Join(dir, "..new")))
			check(t, os.Rename(filepath.Join(dir, "..new"), filepath.Join(dir, "..data")))
			pass(2 * time.Second)
			wantLimit("a ConfigMap", limit)
		}
	})
}

func TestTheCoarseClockLagsByItsResolution(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const caches = "caches: {a: {expiry: {afterWrite: 15ms}}}"
		f := open(t, "clockResolution: 10ms\n"+caches)
		a := getCache[int, int](t, f.Manager, "a", nil)
		pass(11 * time.Millisecond)
		check(t, a.Put(t.Context(), 1, 1)) // at 10 ms by the clock, so until 25 ms
		pass(18 * time.Millisecond)
		wantValue(t, a, 1, 1)
		pass(2 * time.Millisecond)
		wantAbsent(t, a, 1)

		check(t, f.reload(caches))
		check(t, a.Put(t.Context(), 1, 1))
		pass(15*time.Millisecond - 1)
		wantValue(t, a, 1, 1)
		pass(1)
		wantAbsent(t, a, 1)
	})
}

func TestUpdateSurvivesItsFunction(t *testing.T) {
	c := newCache[int, int](t, config.Cache{}, nil)
	err := c.Admin().Update(t.Context(), func(*config.Cache) { panic("boom") })
	if _, ok := errors.AsType[*manager.PanicError](err); !ok {
		t.Errorf("got %v, want the panic", err)
	}
	wantError(t, c.Admin().Update(t.Context(), func(def *config.Cache) { def.MaxEntries = -7 }), manager.ErrInvalid, "maxEntries")

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	check(t, c.Admin().Update(ctx, func(def *config.Cache) { def.MaxEntries = 7 }))
	if got := c.Manager().Status(ctx)[0].Definition.MaxEntries; got != 7 {
		t.Errorf("the limit is %d", got)
	}
}

func TestExpiringNowDoesNotWaitForTheCoarseClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := getCache[string, int](t, open(t, "{clockResolution: 1s, caches: {a: }}").Manager, "a", nil)
		pass(1500 * time.Millisecond)
		check(t, c.Put(t.Context(), "k", 1))
		_, err := c.ExpireAt(t.Context(), "k", time.Now())
		check(t, err)
		wantAbsent(t, c, "k")
	})
}

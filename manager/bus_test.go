package manager_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/writers"
)

var onBus = config.Cache{Invalidation: config.Invalidation{Via: "shared"}}

// A fleet is two processes on a bus, over one source that has the same row for every key.
type fleet struct {
	*testing.T
	server *memshared.Server
	row    *atomic.Int64
	a, b   *counts
}

func onFleet(t *testing.T, def config.Cache, delay time.Duration, test func(fleet)) {
	synctest.Test(t, func(t *testing.T) {
		f := fleet{T: t, server: new(memshared.Server), row: holding(1)}
		opts := &countOptions{Tags: byParity, Loader: slowly(delay, f.row), Writer: writers.Funcs[string, int]{
			WriteFunc:  func(_ context.Context, _ string, n int) error { f.row.Store(int64(n)); return nil },
			DeleteFunc: func(context.Context, string) error { return nil },
		}}
		def.Invalidation.Via = "shared"
		f.a, f.b = nodeOn(t, f.server, def, opts), nodeOn(t, f.server, def, opts)
		test(f)
	})
}

// changes are what outdates the key k, whose value is odd.
var changes = map[string]func(context.Context, *counts) error{
	"Put":            func(ctx context.Context, c *counts) error { return c.Put(ctx, "k", 3) },
	"PutAll":         func(ctx context.Context, c *counts) error { return c.PutAll(ctx, map[string]int{"k": 3}) },
	"PutIfAbsent":    func(ctx context.Context, c *counts) error { return errOf(c.PutIfAbsent(ctx, "k", 3)) },
	"Mutate":         func(ctx context.Context, c *counts) error { return increment(ctx, c, "k") },
	"Remove":         func(ctx context.Context, c *counts) error { return errOf(c.Remove(ctx, "k")) },
	"Invalidate":     func(ctx context.Context, c *counts) error { return errOf(c.Invalidate(ctx, "k")) },
	"InvalidateAll":  func(ctx context.Context, c *counts) error { return c.InvalidateAll(ctx, []string{"k"}) },
	"InvalidateTags": func(ctx context.Context, c *counts) error { return c.InvalidateTags(ctx, "odd") },
	"Clear":          func(ctx context.Context, c *counts) error { return c.Clear(ctx) },
	"Destroy":        func(ctx context.Context, c *counts) error { return c.Manager().Destroy(ctx, c.Name()) },
}

func TestAChangeDropsTheKeyInOtherProcesses(t *testing.T) {
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			for _, def := range []config.Cache{{}, {Provider: "bigcache"}, {Tiers: []config.Tier{{Provider: "native"}, {Provider: "bigcache"}}}} {
				onFleet(t, def, 0, func(f fleet) {
					check(f, f.b.Put(f.Context(), "other", 2))
					f.row.Store(1)
					wantValue(f, f.b, "k", 1)
					wantValue(f, f.b, "k", 1)
					heard := record(f, f.b)
					check(f, change(f.Context(), f.a))
					synctest.Wait()
					wantAbsent(f, f.b, "k")
					if heard.want(f); name != "Clear" && name != "Destroy" {
						wantValue(f, f.b, "other", 2)
					}
				})
			}
		})
	}
}

func TestAChangeInAnotherProcessBeatsALoad(t *testing.T) {
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			onFleet(t, config.Cache{}, time.Second, func(f fleet) {
				if name == "Mutate" {
					wantValue(f, f.a, "k", 1)
				}
				loaded := f.b.Async().Get(f.Context(), "k")
				synctest.Wait()
				check(f, change(f.Context(), f.a))
				check(f, errOf(loaded.Wait(f.Context())))
				wantAbsent(f, f.b, "k")
			})
		})
	}
}

func TestLoadsExpiryAndEvictionsAreNotSent(t *testing.T) {
	onFleet(t, config.Cache{MaxEntries: 1, Expiry: config.Expiry{AfterWrite: time.Minute}}, 0, func(f fleet) {
		for _, key := range []string{"k", "k2", "k3"} {
			wantValue(f, f.a, key, 1)
			check(f, errOf(f.a.Async().Refresh(f.Context(), key).Wait(f.Context())))
			check(f, errOf(f.a.ReplaceIfEquals(f.Context(), key, 7, 8)))
		}
		pass(2 * time.Minute)
		status := f.b.Manager().Status(f.Context())[0]
		if s := f.a.Stats(); s.Evictions == 0 || s.Expirations == 0 || status.Stats.BusReceived+status.Stats.BusResets != 0 {
			t.Errorf("after %+v, the other has %+v", s, status.Stats)
		}
		if *status.Bus != (manager.BusStatus{Live: true, Peers: 1}) {
			t.Errorf("the bus is %+v", *status.Bus)
		}
	})
}

func TestWriteBehindTellsTheBusAgain(t *testing.T) {
	onFleet(t, config.Cache{Writer: config.Writer{Mode: config.WriteBehind, Delay: time.Minute}}, 0, func(f fleet) {
		check(f, f.a.Put(f.Context(), "k", 2))
		synctest.Wait()
		wantValue(f, f.b, "k", 1)
		pass(2 * time.Minute)
		wantValue(f, f.b, "k", 2)

		check(f, f.a.Put(f.Context(), "k", 3))
		synctest.Wait()
		wantValue(f, f.b, "k", 2)
		check(f, f.a.Close())
		synctest.Wait()
		wantValue(f, f.b, "k", 3)
	})
}

func TestTheBusEndsWhatResilienceRemembers(t *testing.T) {
	def := config.Cache{Resilience: config.Resilience{NotFoundFor: time.Hour}}
	for _, name := range []string{"Invalidate", "Clear"} {
		onFleet(t, def, 0, func(f fleet) {
			f.row.Store(0)
			check(f, stage{}.get(f.Context(), f.b, "k"))
			f.row.Store(1)
			check(f, changes[name](f.Context(), f.a))
			synctest.Wait()
			wantValue(f, f.b, "k", 1)
		})
	}
}

func TestNothingIsCachedWhileTheBusIsAway(t *testing.T) {
	onFleet(t, config.Cache{}, 0, func(f fleet) {
		wantValue(f, f.b, "k", 1)
		f.server.CutFeeds(true)
		check(f, f.a.Put(f.Context(), "k", 2))
		pass(3*time.Second + time.Millisecond)
		wantValue(f, f.b, "k", 2)
		check(f, f.b.Put(f.Context(), "k", 3))
		if length(f, f.b) != 0 || f.row.Load() != 3 || f.b.Manager().Status(f.Context())[0].Bus.Live {
			t.Error("the cache stores, has lost a write or says that it is live")
		}
		f.server.CutFeeds(false)
		pass(time.Second)
		if wantValue(f, f.b, "k", 3); length(f, f.b) != 1 {
			t.Error("the cache does not store again")
		}
	})
}

func TestServeAloneForBoundsTheAgeWithoutABus(t *testing.T) {
	onFleet(t, config.Cache{Invalidation: config.Invalidation{ServeAloneFor: time.Minute}}, 0, func(f fleet) {
		f.server.SetDown(true)
		synctest.Wait()
		for n := 1; n < 4; n++ {
			wantValue(f, f.b, "k", n)
			check(f, f.a.Put(f.Context(), "k", n+1))
			pass(58 * time.Second)
			wantValue(f, f.b, "k", n)
			pass(2*time.Second + time.Millisecond)
		}
	})
}

func TestAReloadJoinsAndLeavesTheBus(t *testing.T) {
	onFleet(t, config.Cache{}, 0, func(f fleet) {
		via := func(name string) {
			check(f, f.b.Admin().Update(f.Context(), func(def *config.Cache) { def.Invalidation.Via = name }))
		}
		via("")
		wantValue(f, f.b, "k", 1)
		check(f, f.a.Put(f.Context(), "k", 2))
		pass(time.Minute)
		wantValue(f, f.b, "k", 1)
		via("shared")
		wantValue(f, f.b, "k", 2)
		wantValue(f, f.a, "k", 2)
		check(f, f.b.Put(f.Context(), "k", 3))
		synctest.Wait()
		wantValue(f, f.a, "k", 3)
	})
}

func TestWhatCannotBeOnABusIsRefused(t *testing.T) {
	on := manager.WithProvider("shared", new(memshared.Server))
	wantError(t, errOf(manager.NewCache[*int, int](onBus, nil, on)), manager.ErrInvalid, "encoded keys")
	for mention, def := range map[string]config.Cache{
		"cannot carry messages":  {Invalidation: config.Invalidation{Via: "native"}},
		"is shared":              {Provider: "shared", Invalidation: onBus.Invalidation},
		"needs invalidation.via": {Invalidation: config.Invalidation{ServeAloneFor: time.Second}},
	} {
		wantError(t, errOf(manager.NewCache[string, int](def, nil, on)), nil, mention)
	}
	newCache[string, func()](t, onBus, nil, on) // values need no codec
}

// cuttable is one process's link to a server, on which publishing can fail.
type cuttable struct {
	*memshared.Server
	spi.Channel
	cut *atomic.Bool
}

func (c cuttable) Join(ctx context.Context, cfg spi.Config, r spi.Receiver) (_ spi.Channel, err error) {
	c.Channel, err = c.Server.Join(ctx, cfg, r)
	return c, err
}

func (c cuttable) Publish(ctx context.Context, message []byte) error {
	if c.cut.Load() {
		return memshared.ErrDown
	}
	return c.Channel.Publish(ctx, message)
}

func TestWhatAnUnboundCacheHasNotSentIsPassedOn(t *testing.T) {
	for _, reloads := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			const text = "caches:\n  bussed: {invalidation: {via: shared}}\n"
			server, cut := new(memshared.Server), new(atomic.Bool)
			c := getCache(t, open(t, text, manager.WithProvider("shared", server)).Manager, "bussed", tagging())
			idle := open(t, text, manager.WithProvider("shared", cuttable{Server: server, cut: cut}))
			check(t, c.Put(t.Context(), "odd", 1))
			cut.Store(true)
			if check(t, idle.InvalidateTags(t.Context(), "odd")); reloads {
				check(t, idle.reload(text+"  another:\n"))
				check(t, idle.InvalidateTags(t.Context(), "unrelated"))
			} else {
				getCache(t, idle.Manager, "bussed", tagging())
			}
			cut.Store(false)
			pass(time.Second)
			wantAbsent(t, c, "odd")
		})
	}
}

func TestAMoveDoesNotTakeACacheOffTheBus(t *testing.T) {
	onFleet(t, config.Cache{}, 0, func(f fleet) {
		ctx := f.Context()
		go func() {
			check(f, f.b.Mutate(ctx, "held", func(context.Context, *countEntry) error { pass(time.Minute); return nil }))
		}()
		synctest.Wait()
		go func() {
			check(f, f.b.Admin().Update(ctx, func(def *config.Cache) { def.Provider, def.Invalidation.ServeAloneFor = "bigcache", time.Second }))
		}()
		synctest.Wait()
		wantValue(f, f.b, "k", 1)
		wantValue(f, f.a, "j", 1)
		check(f, f.a.Put(ctx, "k", 2))
		check(f, f.b.Put(ctx, "j", 2))
		pass(time.Second)
		wantValue(f, f.b, "k", 2)
		wantValue(f, f.a, "j", 2)
		pass(time.Minute)
	})
}

func TestAChangeThatIsGivenUpIsSentAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, row, def := new(memshared.Server), holding(1), onBus
		def.Writer = config.Writer{Mode: config.WriteBehind, MaxAttempts: 1}
		opts := &countOptions{Loader: slowly(0, row), Writer: writers.Funcs[string, int]{
			WriteFunc: func(_ context.Context, _ string, n int) error { row.Store(int64(n)); return context.DeadlineExceeded },
		}}
		a, b := nodeOn(t, server, def, opts), nodeOn(t, server, def, opts)
		check(t, a.Put(t.Context(), "k", 2))
		synctest.Wait()
		wantValue(t, b, "k", 1)
		pass(time.Minute)
		wantValue(t, b, "k", 2)
	})
}

package manager_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/writers"
)

// declaring returns a manager that declares def as "cache", the name of those from nodeOn.
func declaring(t *testing.T, server spi.Provider, def config.Cache) (*manager.Manager, manager.Admin) {
	t.Helper()
	m, err := manager.New(config.Config{Caches: map[string]config.Cache{"cache": def}}, manager.WithProvider("shared", server), quiet)
	check(t, err)
	t.Cleanup(func() { check(t, m.Close()) })
	admin, err := m.Admin("CACHE")
	check(t, err)
	return m, admin
}

func inspect(t *testing.T, admin manager.Admin, key string, states ...manager.EntryState) manager.Inspection {
	t.Helper()
	in, err := admin.Inspect(t.Context(), key)
	check(t, err)
	var got []manager.EntryState
	for _, tier := range in.Tiers {
		got = append(got, tier.State)
	}
	if diff := cmp.Diff(states, got); diff != "" {
		t.Errorf("the states of %q: %s", key, diff)
	}
	return in
}

func TestAnAdminFollowsItsName(t *testing.T) {
	ctx := t.Context()
	m, admin := declaring(t, new(memshared.Server), config.Cache{MaxEntries: 7})
	wantError(t, errOf(m.Admin("other")), manager.ErrNoCache, `"cache"`)
	for range 2 {
		admin.ResetStats()
		check(t, errors.Join(admin.Flush(ctx), admin.Clear(ctx), admin.InvalidateTags(ctx, "odd"), errOf(admin.Invalidate(ctx, "k"))))
		inspect(t, admin, "k", manager.EntryAbsent)
		wantError(t, admin.Update(ctx, func(*config.Cache) {}), manager.ErrInvalid, "not in use")
		if admin.Definition().MaxEntries != 7 || admin.Unwrap() != nil || m.Status(ctx)[0].Bound {
			t.Errorf("a cache that is not in use has %+v", m.Status(ctx))
		}

		c := getCache[string, int](t, m, "cache", nil)
		check(t, c.Put(ctx, "k", 1))
		inspect(t, admin, "k", manager.EntryLive)
		wantError(t, admin.InvalidateTags(ctx, "odd"), manager.ErrInvalid, "Options.Tags")
		check(t, admin.Update(ctx, func(def *config.Cache) { def.MaxEntries = 9 }))
		check(t, c.Close())
		wantError(t, errOf(c.Admin().Inspect(ctx, "k")), manager.ErrClosed)
	}
	wantError(t, admin.Clear(nil), manager.ErrInvalid) //nolint:staticcheck // the mistake under test
	check(t, m.Close())
	wantError(t, admin.Clear(ctx), manager.ErrClosed)
}

func TestKeysAsText(t *testing.T) {
	type orderKey struct {
		Tenant string
		ID     int64
	}
	keyAsText(t, 42, "42", "042", "type int,", "<a decimal int")
	keyAsText(t, orderKey{"a:b", -7}, `a\:b:-7`, "a:b:-7", `<Tenant, text>:<ID, a decimal int64>, with \ before`)
	keyAsText(t, [2]byte{1, 255}, "01ff", "01FF", "<4 lower-case hexadecimal digits>")
	keyAsText(t, netip.MustParseAddr("::1"), `\:\:1`, "::1", "<an IP address>")
	keyAsText(t, [40]bool{}, strings.Repeat("false:", 39)+"false", "", "<[11], true or false> and so on, to 40 parts")

	wantError(t, errOf(newCache[*int, int](t, config.Cache{}, nil).Admin().Inspect(t.Context(), "1")), errors.ErrUnsupported, "*int")
	long := strings.Repeat("k", spi.MaxKeyBytes+1)
	wantError(t, errOf(newCache[string, int](t, config.Cache{}, nil).Admin().Invalidate(t.Context(), long)), manager.ErrTooLarge)
}

func keyAsText[K comparable](t *testing.T, key K, text, wrong string, form ...string) {
	t.Helper()
	c := newCache[K, int](t, config.Cache{}, nil)
	check(t, c.Put(t.Context(), key, 1))
	wantError(t, errOf(c.Admin().Invalidate(t.Context(), wrong)), manager.ErrInvalid, form...)
	inspect(t, c.Admin(), text, manager.EntryLive)
	if found, err := c.Admin().Invalidate(t.Context(), text); !found || err != nil {
		t.Errorf("Invalidate(%q) = %t, %v", text, found, err)
	}
	wantAbsent(t, c, key)
}

func TestInspectingChangesNothing(t *testing.T) {
	for _, last := range append([]string{"shared"}, inProcess...) {
		synctest.Test(t, func(t *testing.T) {
			ctx, opts := t.Context(), tagging()
			opts.Loader = countLoadFunc(func(context.Context, string) (int, error) { return 0, errors.New("the loader was called") })
			c := nodeOn(t, new(memshared.Server), config.Cache{
				Tiers: []config.Tier{{Provider: "native"}, {Provider: last}}, Expiry: config.Expiry{AfterAccess: time.Hour},
			}, opts)
			written := time.Now()
			check(t, c.Put(ctx, "k", 1))
			pass(time.Minute)

			before := c.Stats()
			for range 2 {
				inspect(t, c.Admin(), "other", manager.EntryAbsent, manager.EntryAbsent)
				got := inspect(t, c.Admin(), "k", manager.EntryAbsent, manager.EntryLive).Tiers[1]
				want := manager.EntryInfo{
					Provider: last, State: manager.EntryLive, Written: written, Age: time.Minute, Expires: written.Add(time.Hour),
					Size: max(got.Size, 20), Tags: []string{"odd"},
				}
				if diff := cmp.Diff(want, got); diff != "" {
					t.Error(diff)
				}
			}
			if diff := cmp.Diff(before, c.Stats()); diff != "" {
				t.Errorf("on %s it has counted: %s", last, diff)
			}

			wantValue(t, c, "k", 1) // whose renewal can drop the copy that it has made
			wantValue(t, c, "k", 1)
			if in := inspect(t, c.Admin(), "k", manager.EntryLive, manager.EntryLive); !in.Tiers[1].Expires.Equal(time.Now().Add(time.Hour)) {
				t.Errorf("on %s a read has left the deadline %v", last, in.Tiers[1].Expires)
			}
		})
	}
}

func TestTheSizeOfAnObject(t *testing.T) {
	type guarded struct{ mu *sync.Mutex }
	size := func(def config.Cache, value any) int64 {
		c := newCache[string, any](t, def, nil)
		check(t, c.Put(t.Context(), "k", value))
		return inspect(t, c.Admin(), "k", manager.EntryLive).Tiers[0].Size
	}
	weighed := config.Cache{MaxBytes: 1 << 20}
	if got, want := size(config.Cache{}, make([]byte, 5000)), size(weighed, make([]byte, 5000)); got != want || got < 5000 {
		t.Errorf("the size is %d, and %d under maxBytes", got, want)
	}
	for _, changing := range []any{map[int]int{}, &guarded{new(sync.Mutex)}, []any{1}} {
		if size(config.Cache{}, changing) != -1 || size(weighed, changing) <= 0 {
			t.Errorf("a %T is to be measured when it is written, and never later", changing)
		}
	}
}

func TestInspectingShowsWhatResilienceKeeps(t *testing.T) {
	onEachStage(t, func(s stage) {
		down := errors.New("the source is down")
		c := s.node(config.Cache{
			Expiry:     config.Expiry{AfterWrite: time.Second},
			Resilience: config.Resilience{StaleFor: 10 * time.Second, RetryAfter: 3 * time.Second, NotFoundFor: 5 * time.Second},
		}, loading(func(_ context.Context, key string) (int, error) {
			if key == "none" {
				return 0, manager.ErrNotFound
			}
			return 0, down
		}))
		check(s, c.Put(s.ctx, "k", 1))
		pass(2 * time.Second)
		wantValue(s, c, "k", 1)
		in, err := c.Admin().Inspect(s.ctx, "k")
		check(s, err)
		stale := in.Stale // which a shared store keeps itself
		if s.provider == "shared" {
			stale = &in.Tiers[0]
		}
		if stale == nil || stale.State != manager.EntryStale || stale.Age != 2*time.Second {
			s.Errorf("the stale value is %+v", stale)
		}
		if !errors.Is(in.Failure, down) || time.Until(in.RetryAt) != 3*time.Second {
			s.Errorf("the failure is %v, until %v", in.Failure, in.RetryAt)
		}
		check(s, errOf(c.Admin().Invalidate(s.ctx, "k")))
		if in := inspect(s.T, c.Admin(), "k", manager.EntryAbsent); in.Stale != nil || in.Failure != nil {
			s.Errorf("an invalidation has left %+v", in)
		}

		check(s, s.get(s.ctx, c, "none"))
		if in, err := c.Admin().Inspect(s.ctx, "none"); err != nil || !errors.Is(in.Failure, manager.ErrNotFound) {
			s.Errorf("the failure is %v, %v", in.Failure, err)
		}
		if s.provider == "shared" {
			_, other := declaring(s.T, s.server, onShared)
			inspect(s.T, other, "none", manager.EntryNotFound)
			check(s, errOf(other.Invalidate(s.ctx, "none")))
			if in := inspect(s.T, c.Admin(), "none", manager.EntryAbsent); in.Failure != nil {
				s.Errorf("another process's invalidation has left %v", in.Failure)
			}
		}
	})
}

func TestInspectingShowsWhatAReadHides(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, server := t.Context(), new(memshared.Server)
		c := nodeOn(t, server, config.Cache{Provider: "shared", Expiry: config.Expiry{AfterWrite: time.Minute}}, tagging())
		check(t, c.PutAll(ctx, map[string]int{"odd": 1, "even": 2, "doomed": 4}))
		check(t, c.InvalidateTags(ctx, "odd"))
		if in := inspect(t, c.Admin(), "odd", manager.EntryInvalidated); !cmp.Equal(in.Tiers[0].Tags, []string{"odd"}) {
			t.Errorf("the tags are %q", in.Tiers[0].Tags)
		}
		inspect(t, nodeOn(t, server, onShared, nil).Admin(), "even", manager.EntryUnreadable)

		server.SetDown(true)
		wantError(t, errOf(c.Admin().Invalidate(ctx, "doomed")), manager.ErrStore)
		failures := c.Stats().StoreFailures
		for key, want := range map[string]manager.EntryState{"doomed": manager.EntryPending, "even": manager.EntryUnknown} {
			in, err := c.Admin().Inspect(ctx, key)
			if wantError(t, err, memshared.ErrDown); in.Tiers[0].State != want || c.Stats().StoreFailures != failures {
				t.Errorf("%s is %s, after %d failures", key, in.Tiers[0].State, c.Stats().StoreFailures)
			}
		}
		server.SetDown(false)
		inspect(t, c.Admin(), "doomed", manager.EntryPending)
		pass(2 * time.Minute)
		inspect(t, c.Admin(), "doomed", manager.EntryAbsent)
		inspect(t, c.Admin(), "even", manager.EntryExpired)
	})
}

func TestInspectingShowsWorkInProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx := t.Context()
		c := newCache(t, config.Cache{Writer: config.Writer{Mode: config.WriteBehind, Delay: time.Hour}},
			&countOptions{Loader: slowly(time.Second, holding(1)), Writer: writers.Funcs[string, int]{}})
		check(t, c.Put(ctx, "written", 1))
		loaded := c.Async().Get(ctx, "loaded")
		synctest.Wait()
		w, l := inspect(t, c.Admin(), "written", manager.EntryLive), inspect(t, c.Admin(), "loaded", manager.EntryAbsent)
		if !w.QueuedWrite || w.Loading || l.QueuedWrite || !l.Loading {
			t.Errorf("written: %+v; loaded: %+v", w, l)
		}
		check(t, errOf(loaded.Wait(ctx)))
	})
}

// drops are the ways in which an admin outdates the key k, whose value is odd.
var drops = map[string]func(context.Context, manager.Admin) error{
	"Invalidate":     func(ctx context.Context, a manager.Admin) error { return errOf(a.Invalidate(ctx, "k")) },
	"InvalidateTags": func(ctx context.Context, a manager.Admin) error { return a.InvalidateTags(ctx, "odd") },
	"Clear":          func(ctx context.Context, a manager.Admin) error { return a.Clear(ctx) },
}

func TestAnAdminReachesACacheThatIsNotBound(t *testing.T) {
	tiered := config.Cache{Tiers: []config.Tier{{Provider: "native"}, {Provider: "shared"}}}
	for name, drop := range drops {
		for _, def := range []config.Cache{onShared, tiered, onBus} {
			for _, tagged := range []bool{true, false} {
				if name == "InvalidateTags" && !tagged {
					continue
				}
				t.Run(fmt.Sprint(name, def.Settings()[0], tagged), func(t *testing.T) {
					synctest.Test(t, func(t *testing.T) {
						ctx, server, opts := t.Context(), new(memshared.Server), new(countOptions)
						if tagged {
							opts = tagging()
						}
						c := nodeOn(t, server, def, opts)
						check(t, c.PutAll(ctx, map[string]int{"k": 1, "other": 2}))
						wantValue(t, c, "k", 1)

						m, admin := declaring(t, server, def)
						in, err := admin.Inspect(ctx, "k")
						check(t, err)
						if last := in.Tiers[len(in.Tiers)-1]; (last.State == manager.EntryLive) != (def.Invalidation.Via == "") {
							t.Errorf("it finds %+v", in)
						}
						check(t, drop(ctx, admin))
						synctest.Wait()
						if wantAbsent(t, c, "k"); name != "Clear" {
							wantValue(t, c, "other", 2)
						}
						getCache[int, string](t, m, "cache", new(manager.Options[int, string])) // which only the first call can
					})
				})
			}
		}
	}
}

func TestAnAdminSaysWhenNobodyHasBeenTold(t *testing.T) {
	for name, drop := range drops {
		for outage, set := range map[string]func(*memshared.Server, bool){"down": (*memshared.Server).SetDown, "deaf": (*memshared.Server).CutFeeds} {
			t.Run(name+" "+outage, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					server := new(memshared.Server)
					bound := nodeOn(t, server, onBus, tagging()).Admin()
					_, unbound := declaring(t, server, onBus)
					set(server, true)
					pass(5 * time.Second)
					wantError(t, drop(t.Context(), bound), manager.ErrStore, "have not been told")
					wantError(t, drop(t.Context(), unbound), manager.ErrStore, "have not been told")
					set(server, false)
					pass(time.Second)
					check(t, errors.Join(drop(t.Context(), bound), drop(t.Context(), unbound)))
				})
			})
		}
	}
}

func TestBindingTakesOverAKeyThatAnAdminCouldNotRemove(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, server := t.Context(), new(memshared.Server)
		check(t, nodeOn(t, server, onShared, nil).PutAll(ctx, map[string]int{"k": 1, "other": 2}))
		m, admin := declaring(t, server, onShared)
		server.SetDown(true)
		wantError(t, errOf(admin.Invalidate(ctx, "k")), manager.ErrStore)
		server.SetDown(false)
		c := getCache[string, int](t, m, "cache", nil)
		wantAbsent(t, c, "k")
		wantValue(t, c, "other", 2)
	})
}

func TestAnAdminOutdatesASnapshot(t *testing.T) {
	for name, drop := range drops {
		m, admin := declaring(t, new(memshared.Server), config.Cache{Snapshot: config.Snapshot{Directory: t.TempDir()}})
		c := getCache(t, m, "cache", tagging())
		check(t, errors.Join(c.Put(t.Context(), "k", 1), c.Close()))
		inspect(t, admin, "k", manager.EntryAbsent)
		c = getCache(t, m, "cache", tagging())
		wantValue(t, c, "k", 1)
		check(t, errors.Join(c.Close(), drop(t.Context(), admin)))
		if _, ok, _ := getCache(t, m, "cache", tagging()).Peek(t.Context(), "k"); ok {
			t.Errorf("the key was restored after %s", name)
		}
	}
}

// pinged is a shared store that counts its reads, and can hang in them.
type pinged struct {
	spi.SharedStore
	reads *atomic.Int64
	hangs *atomic.Bool
}

func (p pinged) Get(ctx context.Context, key string) ([]byte, error) {
	if p.reads.Add(1); p.hangs.Load() {
		pass(time.Minute) // whatever its context says
	}
	return p.SharedStore.Get(ctx, key)
}

func TestPing(t *testing.T) {
	for _, bound := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			ctx, stores, messages := t.Context(), new(memshared.Server), new(memshared.Server)
			var reads atomic.Int64
			var hangs atomic.Bool
			unused := new(memshared.Server)
			unused.SetDown(true)
			via := config.Cache{Invalidation: config.Invalidation{Via: "messages"}}
			m, err := manager.New(config.Config{Caches: map[string]config.Cache{
				"a": {Provider: "stores"}, "b": {Tiers: []config.Tier{{Provider: "native"}, {Provider: "stores"}}},
				"c": via, "cache": via, "e": {Provider: "bigcache"}, "off": {Provider: "unused", MaxEntries: config.Off},
			}}, quiet, manager.WithProvider("messages", messages), manager.WithProvider("unused", unused),
				manager.WithProvider("stores", wrap(stores, func(s spi.SharedStore) spi.Store { return pinged{s, &reads, &hangs} })))
			check(t, err)
			if bound {
				getCache[string, int](t, m, "a", nil)
				getCache[string, int](t, m, "cache", nil)
			}
			peer := nodeOn(t, messages, onBus, nil)
			synctest.Wait()
			before := m.Status(ctx)

			if check(t, m.Ping(ctx)); reads.Load() != 1 {
				t.Errorf("the store was read %d times", reads.Load())
			}
			pass(10 * time.Second)
			if diff := cmp.Diff(before, m.Status(ctx)); diff != "" || peer.Stats().BusResets != 0 {
				t.Errorf("it has emptied a peer %d times, and changed %s", peer.Stats().BusResets, diff)
			}

			stores.SetDown(true)
			messages.SetDown(true)
			wantError(t, m.Ping(ctx), manager.ErrStore, `failed: provider "stores": memshared`, `the bus of provider "messages": memshared`)
			stores.SetDown(false)
			messages.SetDown(false)
			messages.CutFeeds(true)
			pass(5 * time.Second)
			wantError(t, m.Ping(ctx), manager.ErrStore, "do not come back")
			messages.CutFeeds(false)
			pass(time.Second)
			check(t, m.Ping(ctx))

			hangs.Store(true)
			brief, cancel := context.WithTimeout(ctx, time.Second)
			defer cancel()
			began := time.Now()
			if wantError(t, m.Ping(brief), context.DeadlineExceeded, `"stores"`); time.Since(began) != time.Second {
				t.Errorf("it took %v", time.Since(began))
			}
			pass(time.Minute)
			check(t, m.Close())
			wantError(t, m.Ping(ctx), manager.ErrClosed)
		})
	}
}

type panicsOnRead struct{ spi.SharedStore }

func (panicsOnRead) Get(context.Context, string) ([]byte, error) { panic("the provider's mistake") }

func TestAProviderThatPanicsFailsOnlyItsTier(t *testing.T) {
	m, admin := declaring(t, wrap(new(memshared.Server), func(s spi.SharedStore) spi.Store { return panicsOnRead{s} }),
		config.Cache{Tiers: []config.Tier{{Provider: "native", KeepFor: time.Second}, {Provider: "shared"}}})
	for range 2 { // before it is bound, and after
		wantError(t, m.Ping(t.Context()), manager.ErrStore, "the provider's mistake")
		in, err := admin.Inspect(t.Context(), "k")
		if wantError(t, err, manager.ErrStore); in.Tiers[0].State != manager.EntryAbsent || in.Tiers[1].State != manager.EntryUnknown {
			t.Errorf("it finds %+v", in)
		}
		getCache[string, int](t, m, "cache", nil)
	}
}

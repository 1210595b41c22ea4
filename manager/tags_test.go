package manager_test

import (
	"context"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/writers"
)

// byParity tags a value "odd" or "even".
func byParity(_ string, n int) []string { return []string{[]string{"even", "odd"}[n%2]} }

func tagging() *countOptions { return &countOptions{Tags: byParity} }

func TestTagsSurviveAChangeOfProvider(t *testing.T) {
	providers := append([]string{"shared"}, inProcess...)
	for _, from := range providers {
		for _, to := range providers {
			c := nodeOn(t, new(memshared.Server), config.Cache{Provider: from}, tagging())
			check(t, c.PutAll(t.Context(), map[string]int{"gone": 1, "later": 2}))
			check(t, c.InvalidateTags(t.Context(), "odd"))
			check(t, c.Put(t.Context(), "kept", 3))
			check(t, c.Admin().Update(t.Context(), func(def *config.Cache) { *def = config.Cache{Provider: to} }))
			wantValue(t, c, "later", 2)
			check(t, c.InvalidateTags(t.Context(), "even"))
			wantValue(t, c, "kept", 3)
			if n := length(t, c); n != 1 {
				t.Errorf("from %s to %s, %d entries are left", from, to, n)
			}
		}
	}
}

func TestTagsInvalidatedDuringAMoveStayGone(t *testing.T) {
	for _, route := range [][2]string{{"native", "shared"}, {"shared", "native"}, {"native", "bigcache"}} {
		synctest.Test(t, func(t *testing.T) {
			c := nodeOn(t, new(memshared.Server), config.Cache{Provider: route[0]}, tagging())
			check(t, c.PutAll(t.Context(), map[string]int{"moved": 1, "unmoved": 3, "kept": 2}))
			go func() { // which holds the move up
				_ = c.Mutate(t.Context(), "held", func(context.Context, *countEntry) error { pass(time.Second); return nil })
			}()
			synctest.Wait()
			moved := make(chan error)
			go func() {
				moved <- c.Admin().Update(t.Context(), func(def *config.Cache) { *def = config.Cache{Provider: route[1]} })
			}()
			synctest.Wait()
			check(t, errOf(c.PutIfAbsent(t.Context(), "moved", 5)))
			check(t, c.InvalidateTags(t.Context(), "odd"))
			wantAbsent(t, c, "moved")
			wantAbsent(t, c, "unmoved")
			check(t, <-moved)
			if wantValue(t, c, "kept", 2); length(t, c) != 1 {
				t.Errorf("on the route %v an invalidated entry has moved", route)
			}
		})
	}
}

const taggedFile = `
caches:
  local:
  untagged:
  remote: {provider: shared}
  tiered: {tiers: [{provider: native}, {provider: shared}]}
  bussed: {invalidation: {via: shared}}
`

func TestTheManagerInvalidatesInEveryCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		on := manager.WithProvider("shared", new(memshared.Server))
		user, idle := open(t, taggedFile, on), open(t, taggedFile, on)
		untagged := getCache[string, int](t, user.Manager, "untagged", nil)
		check(t, untagged.Put(t.Context(), "odd", 1))
		caches := map[string]*counts{}
		for _, name := range []string{"local", "remote", "tiered", "bussed"} {
			caches[name] = getCache(t, user.Manager, name, tagging())
		}

		for _, m := range []file{user, idle} {
			for _, c := range caches {
				check(t, c.PutAll(t.Context(), map[string]int{"odd": 1, "even": 2}))
				wantValue(t, c, "odd", 1)
			}
			check(t, m.InvalidateTags(t.Context(), "odd"))
			synctest.Wait()
			for name, c := range caches {
				if wantValue(t, c, "even", 2); m == idle && name == "local" {
					wantValue(t, c, "odd", 1)
				} else {
					wantAbsent(t, c, "odd")
				}
			}
		}
		wantValue(t, untagged, "odd", 1)
		for _, s := range idle.Status(t.Context()) {
			if s.Bound {
				t.Errorf("the invalidation has bound %s", s.Name)
			}
		}
		wantValue(t, getCache(t, idle.Manager, "remote", tagging()), "even", 2)
	})
}

func TestAnOutageLosesNoInvalidationOfAnUnboundCache(t *testing.T) {
	for _, boundMeanwhile := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			server := new(memshared.Server)
			on := manager.WithProvider("shared", server)
			c, idle := getCache(t, open(t, taggedFile, on).Manager, "remote", tagging()), open(t, taggedFile, on)
			check(t, c.PutAll(t.Context(), map[string]int{"odd": 1, "even": 2}))
			server.SetDown(true)
			wantError(t, idle.InvalidateTags(t.Context(), "odd"), manager.ErrStore, "remote", "tiered")
			pass(time.Hour)
			if boundMeanwhile {
				own := getCache(t, idle.Manager, "remote", tagging())
				server.SetDown(false)
				wantAbsent(t, own, "odd")
			}
			server.SetDown(false)
			pass(time.Second)
			wantAbsent(t, c, "odd")
			wantValue(t, c, "even", 2)
		})
	}
}

func TestTagsPastTheirLimitsAreRefused(t *testing.T) {
	many := make([]string, 1025)
	for i := range many {
		many[i] = strconv.Itoa(i)
	}
	long := strings.Repeat("x", 4097)
	for mention, tags := range map[string]func() []string{
		"1025 tags":  func() []string { return many },
		"4097 bytes": func() []string { return []string{long} },
		"boom":       func() []string { panic("boom") },
	} {
		written := 0
		c := newCache(t, config.Cache{}, &countOptions{
			Tags: func(_ string, n int) []string {
				if n == 1 {
					return nil
				}
				return tags()
			},
			Loader: slowly(0, holding(2)),
			Writer: writers.Funcs[string, int]{WriteFunc: func(context.Context, string, int) error { written++; return nil }},
		}, quiet)
		check(t, c.Put(t.Context(), "k", 1))
		if mention == "boom" {
			wantError(t, c.Put(t.Context(), "k", 2), manager.ErrInvalid, "Options.Tags", mention)
		} else {
			wantError(t, c.Put(t.Context(), "k", 2), manager.ErrTooLarge, mention)
			wantValue(t, c, "loaded", 2)
		}
		if wantValue(t, c, "k", 1); written != 1 || length(t, c) != 1 {
			t.Errorf("with %s, a value has been written or stored", mention)
		}
		wantError(t, c.InvalidateTags(t.Context(), long), manager.ErrTooLarge, "4096")
		wantError(t, c.Manager().InvalidateTags(t.Context(), long), manager.ErrTooLarge, "4096")
		check(t, c.InvalidateTags(t.Context(), many...))
	}
	wantError(t, newCache[string, int](t, config.Cache{}, nil).InvalidateTags(t.Context(), "x"), manager.ErrInvalid, "Options.Tags")
}

func TestInvalidatedValuesAreFreed(t *testing.T) {
	type page [1024]byte
	c := newCache(t, config.Cache{MaxEntries: 5000, Expiry: config.Expiry{AfterWrite: time.Hour}}, &manager.Options[int, *page]{
		Tags: func(int, *page) []string { return []string{"all"} },
	})
	var pages []weak.Pointer[page]
	for key := range 3000 { // several batches
		p := new(page)
		pages = append(pages, weak.Make(p))
		check(t, c.Put(t.Context(), key, p))
	}
	check(t, c.InvalidateTags(t.Context(), "all"))
	runtime.GC()
	for key, p := range pages {
		if p.Value() != nil {
			t.Fatalf("the value of %d is still held", key)
		}
	}
}

func TestALoadThatOutlastsTheLogOfTagsIsNotStored(t *testing.T) {
	onEachStage(t, func(s stage) {
		c := s.node(config.Cache{}, &countOptions{Tags: byParity, Loader: slowly(time.Second, holding(1))})
		loaded := c.Async().Get(s.ctx, "k")
		synctest.Wait()
		tags := make([]string, 40_000)
		for i := range tags {
			tags[i] = fmt.Sprint("other", i)
		}
		check(s, c.InvalidateTags(s.ctx, "odd"))
		check(s, c.InvalidateTags(s.ctx, tags...))
		await(s, loaded)
		wantAbsent(s, c, "k")
	})
}

func TestAnUnaskedValueHeedsItsTags(t *testing.T) {
	onEachStage(t, func(s stage) {
		c := s.node(config.Cache{}, tagging())
		_, err := c.GetAllFunc(s.ctx, []string{"asked"}, func(context.Context, []string) (map[string]int, error) {
			return map[string]int{"asked": 2, "odd": 1, "even": 4}, c.InvalidateTags(s.ctx, "odd")
		})
		check(s, err)
		wantAbsent(s, c, "odd")
		wantValue(s, c, "even", 4)
	})
}

func TestTagsAreRefusedWhereEntriesGoUnreported(t *testing.T) {
	_, err := manager.NewCache(config.Cache{Provider: "silent"}, tagging(), manager.WithProvider("silent", silent{}))
	wantError(t, err, manager.ErrInvalid, "silent", "Options.Tags", "without telling")
}

type silent struct{ spi.Provider }

func (silent) Traits() spi.Traits { return spi.Traits{SilentEvictions: true} }

func TestATaggedHitDoesNotAllocate(t *testing.T) {
	for _, def := range []config.Cache{{}, {Tiers: []config.Tier{{Provider: "native"}, {Provider: "shared"}}}} {
		c, ctx := nodeOn(t, new(memshared.Server), def, tagging()), t.Context()
		check(t, c.Put(ctx, "k", 1))
		wantValue(t, c, "k", 1)
		if n := testing.AllocsPerRun(100, func() { _, _, _ = c.Get(ctx, "k") }); n != 0 {
			t.Errorf("a hit on %v makes %v allocations", c, n)
		}
	}
}

// slowTokens is a store whose next read of a token takes a second, once it is told so.
type slowTokens struct {
	spi.SharedStore
	slow *atomic.Bool
}

func (s slowTokens) Get(ctx context.Context, key string) ([]byte, error) {
	if strings.HasPrefix(key, "tag:") && s.slow.Swap(false) {
		pass(time.Second)
	}
	return s.SharedStore.Get(ctx, key)
}

func TestAWriteThatIsFetchingItsTokensHeedsAnInvalidation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := new(atomic.Bool)
		c := newCache(t, onShared, &countOptions{Tags: byParity, Writer: writers.Funcs[string, int]{
			WriteFunc: func(context.Context, string, int) error { slow.Store(true); return nil },
		}}, manager.WithProvider("shared", wrap(new(memshared.Server), func(s spi.SharedStore) spi.Store { return slowTokens{s, slow} })))
		go func() { check(t, c.Put(t.Context(), "k", 1)) }()
		synctest.Wait()
		check(t, c.InvalidateTags(t.Context(), "odd"))
		pass(time.Minute)
		wantAbsent(t, c, "k")
	})
}

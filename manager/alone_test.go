package manager_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/spi"
)

const aloneFor = 30 * time.Second

// A lone is a cache whose near tier serves alone. Its loader gives the number of its call.
type lone struct {
	*manager.Cache[string, int]
	t      *testing.T
	server *memshared.Server
	clock  *expiry.ManualClock
	loads  atomic.Int64
	during func() error // runs in each load, if set

	beforeLease func() error // likewise, in each call of Lease
}

type hookedLeases struct {
	watchedShared
	l *lone
}

type watchedShared interface {
	spi.SharedStore
	spi.Watcher
	spi.BatchGetter
	spi.EmptyKeeper
}

func (s hookedLeases) Lease(ctx context.Context, key string, mode spi.LeaseMode) (spi.Lease, []byte, error) {
	if hook := s.l.beforeLease; hook != nil && mode == spi.LeaseFill {
		if err := hook(); err != nil {
			return nil, nil, err
		}
	}
	return s.watchedShared.Lease(ctx, key, mode)
}

func newLone(t *testing.T, edit func(*config.Cache)) *lone {
	l := &lone{t: t, server: new(memshared.Server), clock: expiry.NewManualClock()}
	def := config.Cache{Tiers: []config.Tier{{Provider: "native", MaxEntries: 10_000, ServeAloneFor: aloneFor}, {Provider: "shared"}}}
	if edit != nil {
		edit(&def)
	}
	l.Cache = newCache(t, def, loading(func(context.Context, string) (_ int, err error) {
		n := l.loads.Add(1)
		if l.during != nil {
			err = l.during()
		}
		return int(n), err
	}), manager.WithClock(l.clock), quiet,
		manager.WithProvider("shared", wrap(l.server, func(s watchedShared) spi.Store { return hookedLeases{s, l} })))
	t.Cleanup(func() { l.server.SetDown(false) }) // for the pending removals
	return l
}

// gets requires that value of the key "k".
func (l *lone) gets(want int) {
	l.t.Helper()
	if got, _, err := l.Get(l.t.Context(), "k"); got != want || err != nil {
		l.t.Fatalf("Get = %d, %v; want %d", got, err, want)
	}
}

func TestALoneTierLoadsOnce(t *testing.T) {
	for name, edit := range map[string]func(*config.Cache){
		"native":      nil,
		"ristretto":   func(c *config.Cache) { c.Tiers[0].Provider = "ristretto" },
		"by value":    func(c *config.Cache) { c.StoreByValue = true },
		"afterAccess": func(c *config.Cache) { c.Expiry.AfterAccess = time.Hour },
		"bigcache": func(c *config.Cache) {
			c.Tiers[0].Provider, c.Tiers[0].MaxEntries, c.Tiers[0].MaxBytes = "bigcache", 0, 1<<20
		},
		"the second of two": func(c *config.Cache) {
			c.Tiers = append([]config.Tier{{Provider: "native", MaxEntries: 10}}, c.Tiers...)
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLone(t, edit)
			heard := record(t, l.Cache)
			l.server.SetDown(true)
			var readers sync.WaitGroup
			for range 10 {
				readers.Go(func() {
					for range 100 {
						if got, _, err := l.Get(t.Context(), "k"); got != 1 || err != nil {
							t.Errorf("Get = %d, %v", got, err)
							return
						}
					}
				})
			}
			readers.Wait()
			l.clock.Advance(aloneFor - 1)
			l.server.SetDown(true) // which says again that the feed is broken
			l.gets(1)
			l.clock.Advance(1)
			l.gets(2)
			heard.want(t)

			l.server.SetDown(false)
			l.gets(3)
		})
	}
}

func TestATierDoesNotServeAloneByDefault(t *testing.T) {
	l := newLone(t, func(c *config.Cache) { c.Tiers[0].ServeAloneFor = 0 })
	l.gets(1)
	l.gets(1)
	l.server.SetDown(true)
	l.gets(2)
	l.gets(3)

	check(t, l.Admin().Update(t.Context(), func(c *config.Cache) { c.Tiers[0].ServeAloneFor = aloneFor }))
	l.gets(4)
	l.gets(4)
}

func TestALoneCopyKeepsEveryOtherBound(t *testing.T) {
	for name, edit := range map[string]func(*config.Cache){
		"keepFor":    func(c *config.Cache) { c.Tiers[0].KeepFor = time.Second },
		"afterWrite": func(c *config.Cache) { c.Expiry.AfterWrite = time.Second },
	} {
		t.Run(name, func(t *testing.T) {
			l := newLone(t, edit)
			l.server.SetDown(true)
			l.gets(1)
			l.gets(1)
			l.clock.Advance(time.Second)
			l.gets(2)
		})
	}
}

func TestCopiesFromBeforeAnOutageAreServedUpToTheirAge(t *testing.T) {
	l := newLone(t, func(c *config.Cache) { // the nearest does not serve alone, and must not prolong a copy
		c.Tiers = append([]config.Tier{{Provider: "native", MaxEntries: 10}}, c.Tiers...)
	})
	check(t, l.Put(t.Context(), "k", 7))
	l.gets(7)
	l.clock.Advance(aloneFor - 1)
	l.server.SetDown(true)
	l.gets(7)
	if hits := l.Stats().TierHits; hits[0] != 0 || hits[1] != 1 {
		t.Errorf("the hits by tier are %v", hits)
	}
	l.clock.Advance(1)
	l.gets(1)
}

// failingWrites are calls that fail while the server is down.
var failingWrites = map[string]func(context.Context, *lone) error{
	"Put":              func(ctx context.Context, l *lone) error { return l.Put(ctx, "k", 9) },
	"PutAll":           func(ctx context.Context, l *lone) error { return l.PutAll(ctx, map[string]int{"k": 9}) },
	"Replace":          func(ctx context.Context, l *lone) error { return errOf(l.Replace(ctx, "k", 9)) },
	"Mutate":           func(ctx context.Context, l *lone) error { return increment(ctx, l.Cache, "k") },
	"ExpireAt":         func(ctx context.Context, l *lone) error { return errOf(l.ExpireAt(ctx, "k", l.clock.Now())) },
	"Remove":           func(ctx context.Context, l *lone) error { return errOf(l.Remove(ctx, "k")) },
	"Invalidate":       func(ctx context.Context, l *lone) error { return errOf(l.Invalidate(ctx, "k")) },
	"RemoveEverything": func(ctx context.Context, l *lone) error { return l.RemoveEverything(ctx) },
	"Clear":            func(ctx context.Context, l *lone) error { return l.Clear(ctx) },
}

func TestAFailedWriteEndsALoneCopyAndBeatsALoad(t *testing.T) {
	for name, write := range failingWrites {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := newLone(t, nil)
				l.server.SetDown(true)
				l.gets(1)
				wantError(t, write(t.Context(), l), manager.ErrStore)
				wantAbsent(t, l.Cache, "k")

				resume := make(chan struct{})
				l.during = func() error { <-resume; return nil }
				go func() { _, _, _ = l.Get(t.Context(), "k") }()
				synctest.Wait()
				wantError(t, write(t.Context(), l), manager.ErrStore)
				close(resume)
				synctest.Wait()
				wantAbsent(t, l.Cache, "k")

				// What is loaded afterwards stays, also while a removal is pending and is tried again.
				l.gets(3)
				wantError(t, l.CleanUp(t.Context()), manager.ErrStore)
				l.gets(3)
			})
		})
	}
}

func TestAnInvalidationThatCannotHaveItsKeyEndsALoneCopy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLone(t, nil)
		l.server.CutFeeds(true)
		check(t, l.Put(t.Context(), "k", 7))
		l.gets(7)
		resume := make(chan struct{})
		defer synctest.Wait()
		defer close(resume)
		go func() {
			_ = l.Mutate(t.Context(), "k", func(context.Context, *countEntry) error { <-resume; return nil })
		}()
		synctest.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		wantError(t, errOf(l.Invalidate(ctx, "k")), context.DeadlineExceeded)
		wantAbsent(t, l.Cache, "k")
		wantAbsent(t, l.Cache, "k")
	})
}

func TestALoadThatOutlastsTheOutageLeavesNoCopy(t *testing.T) {
	l := newLone(t, nil)
	l.server.SetDown(true)
	l.during = func() error { l.server.SetDown(false); return nil }
	l.gets(1)
	wantAbsent(t, l.Cache, "k")
}

func TestACopyThatIsLoadedAloneUnderALiveFeedIsBrief(t *testing.T) {
	l := newLone(t, nil)
	l.beforeLease = func() error { return memshared.ErrDown }
	l.gets(1)
	l.gets(1)
	l.clock.Advance(time.Second)
	l.gets(2)
}

// A load looks at the store once more before it asks the source, and that look is all that
// LoadAll has.
func TestALoadFindsALoneCopy(t *testing.T) {
	l := newLone(t, nil)
	l.server.SetDown(true)
	l.gets(1)
	_, _ = l.Async().LoadAll(t.Context(), []string{"k"}).Wait(t.Context()) // the store's failure is not the point
	if n := l.loads.Load(); n != 1 {
		t.Errorf("%d loads", n)
	}
}

func TestBulkReadsUseLoneCopies(t *testing.T) {
	l := newLone(t, func(c *config.Cache) { c.StoreByValue = true }) // which has no fast path
	l.server.SetDown(true)
	var keys []string
	for i := range 1000 {
		keys = append(keys, fmt.Sprint(i))
	}
	check(t, errOf(l.GetAll(t.Context(), keys)))
	keys = append(keys, "one more")
	if got, err := l.PeekAll(t.Context(), keys); len(got) != 1000 || err != nil {
		t.Errorf("PeekAll gave %d values and %v", len(got), err)
	}
	check(t, errOf(l.GetAll(t.Context(), keys)))
	if n := l.loads.Load(); n != 1001 {
		t.Errorf("%d loads of 1001 keys", n)
	}
}

func TestALoneCopyIsRefreshed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLone(t, func(c *config.Cache) { c.RefreshAfter = time.Second })
		l.server.SetDown(true)
		l.gets(1)
		for _, answer := range []error{nil, errors.New("the source is down"), manager.ErrNotFound} {
			l.during = func() error { return answer }
			l.clock.Advance(time.Second)
			check(t, errOf(l.GetAll(t.Context(), []string{"k"})))
			synctest.Wait()
			if errors.Is(answer, manager.ErrNotFound) {
				wantAbsent(t, l.Cache, "k")
			} else if got, _, _ := l.Peek(t.Context(), "k"); got != 2 {
				t.Fatalf("after a refresh that gave %v the copy is %d", answer, got)
			}
		}
	})
}

package manager_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime/debug"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/memlimit"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

// A budgeted is a manager on a manual clock, whose stores of the provider "audited" check each
// limit that they are given against the budget.
type budgeted struct {
	*manager.Manager
	t     *testing.T
	clock *expiry.ManualClock

	mu     sync.Mutex
	total  int64
	limits map[*auditedStore]int64
}

func openBudgeted(t *testing.T, total int64, caches string) *budgeted {
	b := &budgeted{t: t, clock: expiry.NewManualClock(), total: total, limits: map[*auditedStore]int64{}}
	var err error
	b.Manager, err = manager.New(b.read(total, caches), manager.WithClock(b.clock), new(logBuffer).option(),
		manager.WithProvider("audited", audited{b: b}), manager.WithProvider("shared", new(memshared.Server)))
	b.ok(err)
	t.Cleanup(func() { b.ok(b.Close()) })
	return b
}

func (b *budgeted) ok(err error) {
	if b.t.Helper(); err != nil {
		b.t.Fatal(err)
	}
}

func (b *budgeted) read(total int64, caches string) config.Config {
	providers := config.WithProviders(map[string]spi.Provider{"audited": audited{}, "shared": new(memshared.Server)})
	cfg, err := config.Read(strings.NewReader(fmt.Sprintf("memoryBudget: %d\ncaches: {%s}", total, caches)), "f.yaml", providers)
	b.ok(err)
	return cfg
}

func (b *budgeted) reload(total int64, caches string) {
	b.mu.Lock()
	b.total = max(b.total, total)
	b.mu.Unlock()
	b.ok(b.Apply(b.t.Context(), b.read(total, caches)))
	b.mu.Lock()
	b.total = total
	b.mu.Unlock()
}

func (b *budgeted) status(name string) manager.Status {
	for _, s := range b.Status(b.t.Context()) {
		if s.Name == name {
			return s
		}
	}
	return manager.Status{}
}

// wantShares takes those of the caches a, b and so on. Rounding can cost a few bytes.
func (b *budgeted) wantShares(shares ...int64) {
	b.t.Helper()
	for i, want := range shares {
		if s := b.status(string(rune('a' + i))); s.Share > want+16 || s.Share < want-16 {
			b.t.Fatalf("%s has a share of %d, want %d", s.Name, s.Share, want)
		}
	}
}

type audited struct {
	native.Provider
	b *budgeted
}

type auditedStore struct {
	spi.ObjectStore
	b *budgeted
}

func (p audited) Open(ctx context.Context, cfg spi.Config) (spi.Store, error) {
	store, err := p.Provider.Open(ctx, cfg)
	return &auditedStore{store.(spi.ObjectStore), p.b}, err
}

func (s *auditedStore) Resize(ctx context.Context, limit int64) error {
	s.b.mu.Lock()
	defer s.b.mu.Unlock()
	s.b.limits[s] = limit
	var sum int64
	for _, limit := range s.b.limits {
		if limit > 1 { // which holds nothing
			sum += limit
		}
	}
	if sum > s.b.total {
		s.b.t.Errorf("the limits add up to %d of %d", sum, s.b.total)
	}
	return s.ObjectStore.(spi.Resizer).Resize(ctx, limit)
}

func (s *auditedStore) Close() error {
	s.b.mu.Lock()
	defer s.b.mu.Unlock()
	delete(s.b.limits, s)
	return s.ObjectStore.Close()
}

func TestCleanUpMovesMemoryToTheSlowerLoader(t *testing.T) {
	m := openBudgeted(t, 100_000, "a: {maxBytes: auto}, b: {maxBytes: auto, statistics: false}")
	var caches []*manager.Cache[int, string]
	for name, took := range map[string]time.Duration{"a": time.Millisecond, "b": 20 * time.Millisecond} {
		caches = append(caches, getCache(t, m.Manager, name, &manager.Options[int, string]{
			Loader: manager.LoaderFunc[int, string](func(context.Context, int) (string, error) {
				m.clock.Advance(took)
				return "value", nil
			}),
		}))
	}
	rng := rand.New(rand.NewPCG(1, 2))
	for range 30 {
		for i := range 1000 {
			_, _, err := caches[i%2].Get(t.Context(), rng.IntN(1500))
			m.ok(err)
		}
		m.ok(caches[0].CleanUp(t.Context()))
	}
	a, b := m.status("a"), m.status("b")
	if b.Share < 80_000 || a.Share < 4990 || a.Share+b.Share > a.Budget || a.Weight > a.Share || a.Budget != 100_000 {
		t.Errorf("a holds %d of %d, and b has %d of %d", a.Weight, a.Share, b.Share, a.Budget)
	}
	if len(b.SizeAdvice) != 5 || b.SizeAdvice[2].Limit != b.Limit {
		t.Errorf("b has the limit %d, and the advice %v", b.Limit, b.SizeAdvice)
	}

	m.reload(200_000, "a: {maxBytes: auto, expiry: {afterWrite: 1h}}, b: {maxBytes: auto}")
	m.wantShares(2*a.Share, 2*b.Share)
}

func TestANearTierTakesMemoryFromAnIdleCache(t *testing.T) {
	m := openBudgeted(t, 100_000, "a: {tiers: [{maxBytes: auto, keepFor: 1h}, {provider: shared}]}, b: {maxBytes: auto}")
	a := getCache[int, string](t, m.Manager, "a", nil)
	getCache[int, string](t, m.Manager, "b", nil)
	for range 20 {
		loopOver(t, a, 700, 700)
		m.clock.Advance(15 * time.Second)
		m.ok(a.CleanUp(t.Context()))
	}
	m.wantShares(95_000, 5000)
	if near := m.status("a").Tiers[0]; near.Len != 700 || near.Limit != m.status("a").Share {
		t.Errorf("the near tier is %+v", near)
	}
}

func TestSharesFollowCachesAndReloads(t *testing.T) {
	const auto = "{provider: audited, maxBytes: auto}"
	m := openBudgeted(t, 120_000, "a: "+auto+", b: "+auto+", c: "+auto)
	m.wantShares(0, 0, 0)
	a := getCache[int, string](t, m.Manager, "a", nil)
	loopOver(t, a, 2000, 2000)
	m.wantShares(120_000, 0, 0)

	b := getCache[int, string](t, m.Manager, "b", nil)
	d, err := manager.CreateCache[int, string](m.Manager, "d", config.Cache{Provider: "audited", MaxBytes: config.Auto}, nil)
	m.ok(err)
	if m.wantShares(40_000, 40_000, 0, 40_000); m.status("a").Weight > 40_000 {
		t.Errorf("a holds %d", m.status("a").Weight)
	}
	m.ok(d.Close())
	m.wantShares(60_000, 60_000)

	m.ok(b.Put(t.Context(), 1, "kept"))
	m.reload(60_000, "a: "+auto+", b: {maxEntries: 10}")
	m.wantShares(60_000, 0)
	m.ok(b.Admin().Update(t.Context(), func(def *config.Cache) { def.MaxBytes = config.Auto }))
	m.wantShares(30_000, 30_000)
	m.ok(b.Admin().Update(t.Context(), func(def *config.Cache) { def.MaxBytes = 1 << 20 }))
	m.wantShares(60_000, 0)
	if got, _, _ := b.Get(t.Context(), 1); got != "kept" || m.status("b").Limit != 1<<20 {
		t.Errorf("b has the value %q and the limit %d", got, m.status("b").Limit)
	}

	// A cache that is in use outlives its declaration, and then the budget's.
	m.ok(m.Apply(t.Context(), config.Config{}))
	m.wantShares(60_000)
	if err := b.Admin().Update(t.Context(), func(def *config.Cache) { def.MaxBytes = config.Auto }); !errors.Is(err, manager.ErrInvalid) {
		t.Errorf("auto without a budget: %v", err)
	}
}

func TestResilienceIsPartOfTheShare(t *testing.T) {
	failing := &manager.Options[int, string]{Loader: manager.LoaderFunc[int, string](func(context.Context, int) (string, error) {
		return "", errors.New("away")
	})}
	for _, def := range []string{
		"maxBytes: auto, expiry: {afterWrite: 1m}, resilience: {staleFor: 1h, retryAfter: 1h}",
		"maxBytes: auto, resilience: {retryAfter: 1h}",
		"tiers: [{maxBytes: auto, keepFor: 1h}, {provider: shared}], resilience: {retryAfter: 1h}",
	} {
		m := openBudgeted(t, 50_000, "a: {"+def+"}")
		a := getCache(t, m.Manager, "a", failing)
		for key := range 3000 {
			m.ok(a.Put(t.Context(), key, "value"))
			_, _, _ = a.Get(t.Context(), key)  // for the near tier
			_, _, _ = a.Get(t.Context(), -key) // which fails
			m.clock.Advance(100 * time.Millisecond)
		}
		s := m.status("a")
		held := s.Weight
		if s.Tiers != nil {
			held = s.Tiers[0].Weight
		}
		if held += s.RememberedWeight; held > 50_000 || held < 45_000 || s.RememberedWeight < 5000 {
			t.Errorf("%s: the cache holds %d, of which resilience has %d", def, held, s.RememberedWeight)
		}

		m.reload(50_000, "a: {maxBytes: auto}")
		if limit := m.status("a").Limit; limit < 49_990 {
			t.Errorf("%s: without resilience, the limit is %d", def, limit)
		}
	}
}

func TestAnEntryLargerThanTheShareIsEvictedAndNotRefused(t *testing.T) {
	m := openBudgeted(t, 100_000, "a: {maxBytes: auto}, b: {maxBytes: auto}")
	a := getCache[int, string](t, m.Manager, "a", nil)
	getCache[int, string](t, m.Manager, "b", nil)
	loopOver(t, a, 10, 10)
	m.ok(a.Put(t.Context(), 1, strings.Repeat("x", 60_000)))
	if _, found, _ := a.Get(t.Context(), 1); found || m.status("a").Len != 9 || a.Stats().Evictions != 1 {
		t.Errorf("found: %v, with %d entries after %d evictions", found, m.status("a").Len, a.Stats().Evictions)
	}
	if err := a.Put(t.Context(), 1, strings.Repeat("x", 100_000)); !errors.Is(err, manager.ErrTooLarge) {
		t.Errorf("an entry larger than the budget: %v", err)
	}
}

type fixedProvider struct{ native.Provider }

func (p fixedProvider) Open(ctx context.Context, cfg spi.Config) (spi.Store, error) {
	store, err := p.Provider.Open(ctx, cfg)
	return struct{ spi.ObjectStore }{store.(spi.ObjectStore)}, err
}

func TestCachesThatTheBudgetCannotTake(t *testing.T) {
	m := open(t, "memoryBudget: 1KiB", manager.WithProvider("fixed", fixedProvider{})).Manager
	create := func(name, provider string) error {
		_, err := manager.CreateCache[int, int](m, name, config.Cache{Provider: provider, MaxBytes: config.Auto}, nil)
		return err
	}
	if err := create("f", "fixed"); !errors.Is(err, manager.ErrInvalid) || !strings.Contains(err.Error(), "cannot be auto") {
		t.Errorf("on a store that is no Resizer: %v", err)
	}
	if err := errors.Join(create("a", ""), create("b", ""), create("c", ""), create("d", "")); err != nil {
		t.Fatal(err)
	}
	if err := create("e", ""); !errors.Is(err, manager.ErrInvalid) || !strings.Contains(err.Error(), "too small") {
		t.Errorf("one too many: %v", err)
	}
}

func TestABudgetInPercent(t *testing.T) {
	const file = "caches: {a: {maxBytes: auto}}\nmemoryBudget: 25%"
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(4 << 40))
	m := open(t, file).Manager
	if getCache[int, int](t, m, "a", nil); m.Status(t.Context())[0].Budget != 1<<40 {
		t.Errorf("the budget is %d", m.Status(t.Context())[0].Budget)
	}

	if debug.SetMemoryLimit(math.MaxInt64); memlimit.Bytes() != 0 {
		t.Skip("this process is in a container with a limit")
	}
	err := m.Reload(t.Context())
	if mistake, ok := errors.AsType[*config.Error](err); !ok || mistake.Problems[0].Line != 2 || !strings.Contains(err.Error(), "set GOMEMLIMIT") {
		t.Errorf("without a limit: %v", err)
	}
}

func TestTheBudgetHoldsWhileEverythingChanges(t *testing.T) {
	definitions := []string{
		"{provider: audited, maxBytes: auto}",
		"{provider: audited, maxBytes: auto, storeByValue: true, resilience: {staleFor: 1m}}",
		"{tiers: [{provider: audited, maxBytes: auto, keepFor: 1m}, {provider: shared}], resilience: {notFoundFor: 1m}}",
		"{tiers: [{provider: audited, maxBytes: auto}, {provider: audited, maxBytes: auto}]}",
		"{maxEntries: 50, sizeAdvice: true}",
	}
	file := func(rng *rand.Rand) string {
		pick := func() string { return definitions[rng.IntN(len(definitions))] }
		return "a: " + pick() + ", b: " + pick() + ", c: " + pick()
	}
	rng := rand.New(rand.NewPCG(1, 2))
	m := openBudgeted(t, 40_000, file(rng))
	loader := manager.LoaderFunc[int, string](func(context.Context, int) (string, error) { return "value", nil })

	var users sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer users.Wait()
	defer stop()
	for i, name := range []string{"a", "b", "c"} {
		users.Go(func() {
			for rng := rand.New(rand.NewPCG(3, uint64(i))); ctx.Err() == nil; {
				c, err := manager.GetCache(m.Manager, name, &manager.Options[int, string]{Loader: loader})
				for n := 0; n < 300 && err == nil; n++ {
					if _, _, err = c.Get(t.Context(), rng.IntN(400)); n%100 == 50 && err == nil {
						m.clock.Advance(3 * time.Second)
						err = errors.Join(c.CleanUp(t.Context()), c.Clear(t.Context()))
					}
				}
				if err != nil || c.Close() != nil {
					t.Errorf("%s: %v", name, err)
					return
				}
			}
		})
	}
	for range 60 {
		m.reload(20_000+rng.Int64N(40_000), file(rng))
	}
	stop()
	users.Wait()

	m.reload(40_000, "a: {maxBytes: auto}")
	getCache[int, string](t, m.Manager, "a", nil)
	m.wantShares(40_000) // so nothing that has closed keeps a share
}

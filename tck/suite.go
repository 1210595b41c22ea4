package tck

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

// A suite is one run of the kit.
type suite struct {
	provider spi.Provider
	busOnly  bool

	// These are from the options, and nil if not given.
	another                 func() spi.Provider
	discardDelay, leaseTime *time.Duration
	pause                   func() (resume func())
	near                    []config.Tier

	timeout time.Duration
	seed    uint64

	// These are from setUp.
	traits     spi.Traits
	second     spi.Provider // the instance of a second process, or else provider
	ownsSecond bool
	reopens    bool // a local store opens with the entries of the last, whatever its traits say
	optional

	id    string // sets this run's store names apart on a shared server
	names atomic.Int64
	hangs atomic.Int32
}

// optional says which optional interfaces the provider and its stores have.
type optional struct {
	resizer, sizeLimiter, scale, batchGetter, watcher, unwrapper, emptyKeeper, restorer bool

	headerRanger, headerSwapper, locator, bus bool
}

func newSuite(provider spi.Provider, opts ...Option) *suite {
	s := &suite{provider: provider, second: provider, timeout: defaultTimeout, seed: 1, id: rand.Text()[:10]}
	for _, opt := range opts {
		if opt != nil {
			opt(s)
		}
	}
	return s
}

func (s *suite) objects() bool { return s.traits.Kind == spi.KindObjects }
func (s *suite) shared() bool  { return s.traits.Kind == spi.KindShared }
func (s *suite) tiered() bool  { return len(s.near) > 0 }

// setUp learns what the provider can do. It also finds the mistakes that would fail most cases,
// so that each of those is one failure.
func (s *suite) setUp() error {
	switch {
	case s.provider == nil:
		return errors.New("tck: the provider is nil")
	case s.timeout <= 0:
		return fmt.Errorf("tck: the timeout is %v, and must be positive", s.timeout)
	}
	_, s.bus = s.provider.(spi.Bus)
	opens := "Open returns a store of the kind that Traits names."
	if s.bus {
		opens += " A provider that only carries messages is checked with RunBus."
	}
	for _, step := range []struct {
		applies bool
		rule    string // if empty, a failure is left for the cases to report
		run     func(*trial)
	}{
		{true, "The traits and the options fit the provider.", checkOptions},
		{!s.busOnly, opens, findInterfaces},
		{!s.busOnly, "", findReopening},
		{s.another != nil, "Each call of the function given to WithAnother returns an instance of the provider, on the same backend.", findSecond},
		{!s.busOnly, "A cache can be built on the provider, behind any tiers given to WithNearTiers.", func(t *trial) { t.fixture(setup{}) }},
	} {
		if !step.applies {
			continue
		}
		if err := s.try(testCase{rule: step.rule, run: step.run}); err != nil && step.rule != "" {
			return fmt.Errorf("tck: no case has run, because the set-up failed%w", err)
		}
	}
	return nil
}

func checkOptions(t *trial) {
	t.traits = t.provider.Traits()
	t.check(!t.objects() || !t.traits.Persistent, "an object store declares Persistent, but its entries are on the heap")
	t.check(!t.busOnly || t.bus, "RunBus was given a %T, which is not a spi.Bus", t.provider)
	t.check(!t.busOnly || !t.tiered(), "WithNearTiers is for stores, which RunBus does not open")
	for option, d := range map[string]*time.Duration{"WithDiscardDelay": t.discardDelay, "WithLeaseTime": t.leaseTime} {
		if d != nil {
			t.check(t.shared() && !t.busOnly, "%s is only for a shared store", option)
			t.check(*d > 0 && *d <= maxDelay, "%s was given %v; it takes a positive time of at most %v, so configure the backend with one", option, *d, maxDelay)
		}
	}
}

func findInterfaces(t *trial) {
	p := t.openStore(spi.Config{})
	store := p.raw
	_, t.resizer = store.(spi.Resizer)
	_, t.unwrapper = store.(spi.Unwrapper)
	if t.objects() {
		return
	}
	_, t.sizeLimiter = store.(spi.SizeLimiter)
	_, t.scale = store.(spi.WeightReporter)
	_, t.batchGetter = store.(spi.BatchGetter)
	t.headerRanger = !t.traits.Unlisted && rangesHeaders(t.ctx, store)
	if !t.shared() {
		return
	}
	_, t.watcher = store.(spi.Watcher)
	_, t.locator = store.(spi.Locator)
	keeper, ok := store.(spi.EmptyKeeper)
	t.emptyKeeper = ok && keeper.KeepsEmpty()
	t.headerSwapper = swapsHeaders(t.ctx, store)
	if l, _, err := p.shared.Lease(t.ctx, "k", spi.LeaseWrite); err == nil { // an error is for the cases to report
		_, t.restorer = l.(spi.Restorer)
		_ = l.Release(t.ctx)
	}
}

func findReopening(t *trial) {
	if t.reopens = t.traits.Persistent && !t.shared(); !t.reopens && t.traits.Kind == spi.KindBytes {
		p := t.openStore(spi.Config{})
		p.set("k", "v")
		p.close()
		t.reopens = p.peer().get("k") != ""
	}
}

func findSecond(t *trial) {
	if !t.shared() && !t.bus { // whose instances never run at once
		if t.reopens {
			t.openStore(spi.Config{}).reopen()
		}
		return
	}
	t.second, t.ownsSecond = t.newInstance(), true
	if t.shared() && !t.busOnly {
		a, b := t.openNodes()
		a.set("k", "v")
		t.check(b.get("k") == "v", "a store of another instance lacks an entry that the first has set: "+
			"either they are on different backends, or an instance keeps entries to itself")
	}
}

func (s *suite) tearDown() error {
	s.hangs.Store(0)
	if !s.ownsSecond {
		return nil
	}
	return s.try(testCase{rule: "An instance from WithAnother closes without an error.", run: func(t *trial) { t.closeInstance(s.second) }})
}

func (t *trial) newInstance() spi.Provider {
	p := t.another()
	t.check(p != nil, "the function given to WithAnother returned nil")
	equal(t, "the traits of another instance", p.Traits(), t.traits)
	_, bus := p.(spi.Bus)
	t.check(bus || !t.bus, "another instance is a %T, which is not a spi.Bus", p)
	return p
}

// closeInstance closes p, unless it is the provider that the kit was given.
func (t *trial) closeInstance(p spi.Provider) {
	given := reflect.ValueOf(p).Comparable() && p == t.provider
	if closer, ok := p.(io.Closer); ok && !given {
		t.ok(closer.Close())
	}
}

// A process is an instance of the provider, and the way to end it.
type process struct {
	spi.Provider
	end func()
}

// lasting returns a process that outlasts the case.
func lasting(p spi.Provider) process { return process{p, func() {}} }

// newProcess returns one that ends with the case, or sooner. Without [WithAnother] it has only
// the one instance to give, which stays open.
func (t *trial) newProcess() process {
	if t.another == nil {
		return lasting(t.provider)
	}
	p := t.newInstance()
	var once sync.Once
	end := func() { once.Do(func() { t.closeInstance(p) }) }
	t.cleanup(end)
	return process{p, end}
}

// neighbour returns where a second store of one name is open at the same time: in another
// process if it is shared, and otherwise in this one.
func (t *trial) neighbour() process {
	if t.shared() {
		return lasting(t.second)
	}
	return lasting(t.provider)
}

package budget

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/advice"
	"github.com/larder-cache/larder/internal/clock"
)

// Nothing is the limit of a store that has no memory yet. Zero would be no limit.
const Nothing = 1

const (
	// floorShare: the floors together are one part in this many of the budget, so they always fit.
	floorShare = 10

	// leastShare is the smallest equal share, in bytes. It keeps every limit above zero.
	leastShare = 256

	// patience bounds the wait for a store that is busy, say with a Clear.
	patience = time.Second
)

// A Store is something whose limit in bytes the budget sets.
type Store interface {
	// Resize returns once the store holds no more than limit. If it fails, the limit is as it was.
	Resize(ctx context.Context, limit int64) error

	// Demand returns counts that only grow. They are zero for a store that is not measured.
	Demand() Demand
}

// Demand is what a store has been asked for.
type Demand struct {
	advice.Curve

	// Loads is the number of misses whose cost is known, and LoadTime is that cost.
	Loads    uint64
	LoadTime time.Duration
}

// A Budget is an amount of memory, and its division. It is safe for concurrent use.
type Budget struct {
	clock *clock.Source
	total atomic.Int64 // written under mu
	inUse atomic.Bool  // there are shares; written under mu

	mu      sync.Mutex
	shares  []*Share
	stepped int64 // the time of the last step
}

// New returns a budget of zero, whose steps go by that clock.
func New(clock *clock.Source) *Budget { return &Budget{clock: clock} }

// Total returns the size of the budget.
func (b *Budget) Total() int64 { return b.total.Load() }

// Check reports whether SetTotal would refuse that size.
func (b *Budget) Check(total int64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return checkRoom(total, len(b.shares))
}

// SetTotal changes the size of the budget, and scales the shares to it.
func (b *Budget) SetTotal(total int64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if total == b.total.Load() {
		return nil
	}
	if err := checkRoom(total, len(b.shares)); err != nil {
		return err
	}
	b.total.Store(total)
	b.scaleLocked()
	return b.fitLocked()
}

func checkRoom(total int64, shares int) error {
	if total < int64(shares)*leastShare {
		return fmt.Errorf("a memoryBudget of %d bytes is too small: it needs %d for each store whose maxBytes is auto", total, leastShare)
	}
	return nil
}

// A Share is the part of a budget that one tier of a cache has.
type Share struct {
	budget *Budget
	bytes  atomic.Int64 // the sum of the limits of its stores

	// These are under the budget's lock.
	stores []*attachment
	target int64 // what bytes is to be
	worth  worth
	pace   pace
}

type attachment struct {
	Store
	parts int
	limit int64  // zero until the budget has set it
	read  Demand // at the last step
}

func (a *attachment) resize(limit int64) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return a.Resize(ctx, limit)
}

// NewShare returns a share that takes nothing until a store is attached.
func (b *Budget) NewShare() *Share { return &Share{budget: b} }

// Bytes returns the present size of the share.
func (s *Share) Bytes() int64 { return s.bytes.Load() }

// Most returns the most that the share could ever come to.
func (s *Share) Most() int64 { return s.budget.Total() }

// Attach has the budget set the limit of store from now on, to that many parts of the share. It
// can be repeated with other parts. A share that had no store starts at an equal part of the
// budget, which the others give up first. If Attach fails, the store's limit is as it was.
func (s *Share) Attach(store Store, parts int) error {
	b := s.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(s.stores) == 0 {
		if err := checkRoom(b.Total(), len(b.shares)+1); err != nil {
			return err
		}
		if len(b.shares) == 0 {
			b.stepped = b.clock.Now()
		}
		s.target, s.worth, s.pace = b.Total()/int64(max(len(b.shares), 1)), worth{}, pace{}
		b.shares = append(b.shares, s)
		b.scaleLocked()
	}
	i := slices.IndexFunc(s.stores, func(a *attachment) bool { return a.Store == store })
	if i < 0 {
		i, s.stores = len(s.stores), append(s.stores, &attachment{Store: store, read: store.Demand()})
	}
	a := s.stores[i]
	a.parts = parts
	if _ = b.fitLocked(); a.limit > 0 { // the next step tries again, and reports it
		return nil
	}

	// No other store has made room yet, which is no reason to refuse this one.
	err := a.resize(Nothing)
	if err != nil {
		s.detachLocked(store)
	}
	return err
}

// Detach undoes Attach, if that has succeeded. Once the budget has let go of the store it calls release, and then gives
// the memory to others.
func (s *Share) Detach(store Store, release func()) {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	release()
	s.detachLocked(store)
}

func (s *Share) detachLocked(store Store) {
	b := s.budget
	s.stores = slices.DeleteFunc(s.stores, func(a *attachment) bool { return a.Store == store })
	if s.showLocked(); len(s.stores) == 0 {
		b.shares = slices.DeleteFunc(b.shares, func(other *Share) bool { return other == s })
		b.scaleLocked()
	}
	_ = b.fitLocked() // the next step tries again, and reports it
}

func (s *Share) showLocked() {
	var bytes int64
	for _, a := range s.stores {
		bytes += a.limit
	}
	s.bytes.Store(bytes)
}

func (b *Budget) floorLocked() int64 { return b.Total() / floorShare / int64(len(b.shares)) }

// scaleLocked makes the targets add up to the total. They keep their proportions, as far as the
// floors allow.
func (b *Budget) scaleLocked() {
	if b.inUse.Store(len(b.shares) > 0); len(b.shares) == 0 {
		return
	}
	var sum, above float64
	for _, s := range b.shares {
		sum += float64(s.target)
	}
	floor := b.floorLocked()
	excess := func(s *Share) float64 { return max(float64(s.target)/sum*float64(b.Total())-float64(floor), 0) }
	for _, s := range b.shares {
		above += excess(s)
	}
	spare := b.Total() - floor*int64(len(b.shares))
	left := spare
	for _, s := range b.shares {
		part := min(int64(excess(s)/above*float64(spare)), left)
		s.target, left = floor+part, left-part
	}
	b.shares[0].target += left
}

// fitLocked brings the limits of the stores to their parts of the targets, as far as it can.
func (b *Budget) fitLocked() error {
	var errs []error
	free := b.Total()
	resize := func(s *Share, a *attachment, limit int64) {
		if err := a.resize(limit); err != nil {
			errs = append(errs, err)
			return
		}
		a.limit = limit
		s.showLocked()
	}
	for _, s := range b.shares {
		for _, a := range s.stores {
			if want := s.partOf(a); want < a.limit {
				resize(s, a, want)
			}
			free -= a.limit
		}
	}
	for _, s := range slices.Backward(b.shares) { // the newest first, which may have nothing yet
		for _, a := range slices.Backward(s.stores) {
			if was, more := a.limit, min(s.partOf(a)-a.limit, free); more > 0 {
				resize(s, a, was+more)
				free -= a.limit - was
			}
		}
	}
	return errors.Join(errs...)
}

func (s *Share) partOf(a *attachment) int64 {
	var parts int
	for _, other := range s.stores {
		parts += other.parts
	}
	return max(s.target/int64(parts)*int64(a.parts), 1)
}

package manager

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/spi"
)

// A flight is one load of one key, which every miss of that key shares.
//
// A flight does not own its key while it loads, so writes do not wait for it.
// It has the right to store its value as long as it is in the key's slot, and a
// write takes it out. It goes through three stages:
//
//	depart: look at the store again and, if that is shared, take a lease
//	fetch:  call the loader
//	land:   own the key, and store the value if it still may
type flight struct {
	key     store.Key
	kind    flightKind
	epoch   store.Epoch
	started atomic.Bool
	launch  func() // flies it alone; nil if it has started from the outset

	// The task that the stages loaded and done depend on, until each is reached.
	loader, holder waits.Holder

	// nested says that a waiter may hold something that a listener needs. It is
	// set while the flight is in its slot.
	nested atomic.Bool

	// These belong to whoever flies it.
	txn     store.Txn
	old     any
	hasOld  bool
	fetched bool // the answer is the source's, and not the store's
	landed  bool
	tickets []*ticket

	// These are valid once loaded is closed.
	loaded   chan struct{}
	resolved bool
	value    any
	err      error // ErrNotFound itself if there is no such key

	// These are valid once done is closed.
	done    chan struct{}
	record  store.Record // what was stored or found, if it is present
	outcome error        // of landing
	recheck bool         // the answer may be older than a waiter that joined
	void    bool         // there is no answer at all
}

type flightKind uint8

const (
	flightMiss    flightKind = iota // loads a key that is absent
	flightAged                      // refreshes an entry that is past refreshAfter
	flightRefresh                   // loads a key in any case
	flightReload                    // the same, and takes the place of another flight
	flightOwned                     // loads for the key's owner, which stores the value
	flightPromise                   // waits for the user's future, and puts its value
)

func (k flightKind) refreshes() bool { return k == flightAged || k == flightRefresh }

// claim returns the flight of key, and whether it is a new one, which the
// caller must see flown. With a source, whoever needs it first can launch it.
func (c *engine) claim(ctx context.Context, key store.Key, kind flightKind, nested bool, src *source) (f *flight, mine bool) {
	replace := kind == flightReload || kind == flightPromise ||
		kind == flightOwned && c.setup.Load().shared // another flight would wait for the owner's lease

	c.keys.update(key.Hash, func(sl *slot) {
		epoch := c.stack.Epoch()
		if f = sl.flight; f == nil || replace && (f.kind != flightPromise || kind == flightPromise) || f.epoch != epoch || f.key.Key != key.Key {
			f = &flight{key: key, kind: kind, epoch: epoch, loaded: make(chan struct{}), done: make(chan struct{})}
			if src == nil {
				f.started.Store(true)
			} else {
				alone := src.single()
				f.launch = func() { c.fly(ctx, alone, f) }
			}
			sl.flight, mine = f, true
		}
		if nested {
			f.nested.Store(true)
		}
	})
	if mine {
		c.keys.stripe(key.Hash).awaitQuick()
	}
	return f, mine
}

// start reports whether the caller is the one to fly f.
func (f *flight) start() bool { return f.started.CompareAndSwap(false, true) }

// hurry launches f if it is still waiting for its turn.
func (f *flight) hurry() {
	if f.start() {
		go f.launch()
	}
}

func (f *flight) resolve(value any, err error) {
	if !f.resolved {
		f.resolved, f.value, f.err = true, value, err
		f.loader.Store(nil)
		close(f.loaded)
	}
}

func (f *flight) flownBy(task *waits.Task) {
	f.holder.Store(task)
	if !f.resolved {
		f.loader.Store(task)
	}
}

func (f *flight) end() {
	f.holder.Store(nil)
	close(f.done)
}

// fly takes flights that have started through all their stages.
func (c *engine) fly(ctx context.Context, src source, flights ...*flight) {
	ctx, stop := c.detach(ctx)
	defer stop()
	task := new(waits.Task)
	defer task.End()
	ctx = waits.With(ctx, task)
	for _, f := range flights {
		f.flownBy(task)
	}
	defer func() { c.finish(ctx, flights) }() // also if user code ends the goroutine

	var changed *changeSet
	if src.many != nil {
		changed = c.watchChanges()
		defer c.changes.unwatch(changed)
	}

	flights = c.departAll(ctx, src, flights)
	var pending []*flight
	for _, f := range flights {
		if !f.resolved {
			pending = append(pending, f)
		}
	}
	if pending != nil {
		c.keepExtra(ctx, c.fetch(ctx, src, pending), changed)
	}
	flights = c.landAll(ctx, src, flights)
	c.arrive(ctx, flights)
}

// departAll returns the flights that go on together. One whose key another
// process is loading goes its own way, to wait for that.
func (c *engine) departAll(ctx context.Context, src source, flights []*flight) []*flight {
	if len(flights) == 1 {
		c.depart(ctx, flights[0], true)
		return flights
	}
	leased := make([]bool, len(flights))
	pool.Each(len(flights), c.setup.Load().width(), func(i int) { leased[i] = !c.depart(ctx, flights[i], false) })

	together := make([]*flight, 0, len(flights))
	for i, f := range flights {
		if leased[i] {
			go c.fly(ctx, src, f)
		} else {
			together = append(together, f)
		}
	}
	return together
}

// depart resolves f if there is no need for the loader. It reports false if it
// would have had to wait, and was not to.
func (c *engine) depart(ctx context.Context, f *flight, wait bool) bool {
	s := c.setup.Load()
	if c.Closed() {
		f.resolve(nil, c.errClosed())
		return true
	}
	if f.kind != flightOwned {
		err := c.beginFill(ctx, s, f, wait)
		if errors.Is(err, spi.ErrLeased) {
			return false
		}
		if err != nil {
			f.resolve(nil, err)
			return true
		}
	}

	old, now := &f.txn.Old, s.clock.Now()
	if old.Live(now) {
		value, err := c.stack.Value(old)
		f.old, f.hasOld = value, err == nil
	}
	switch {
	case f.hasOld && (f.kind == flightMiss || f.kind == flightAged && !s.aged(old.Written, now)):
		f.record, f.recheck = *old, true
		f.resolve(f.old, nil)
	case f.kind == flightAged && (!f.hasOld || c.keys.flightOf(f.key.Hash) != f):
		f.void = true
		f.resolve(nil, errNoAnswer)
	case c.queue != nil:
		c.answerFromQueue(f)
	}
	return true
}

var errNoAnswer = errors.New("the refresh was not needed")

func (c *engine) beginFill(ctx context.Context, s *setup, f *flight, wait bool) error {
	err := c.stack.TryBegin(ctx, &f.txn, f.key, store.Fill)
	switch leased := errors.Is(err, spi.ErrLeased); {
	case !leased:
		return c.readError(ctx, s, err)
	case !wait:
		return err
	}
	limited, cancel := c.withLoadTimeout(ctx)
	defer cancel()

	// The lease may be that of an owner in this process who is waiting for f.
	// Then f loads without one, and stores nothing.
	o := c.newOp(ctx, f.key)
	if err = o.acquire(limited); errors.Is(err, ErrDeadlock) {
		return nil
	} else if err == nil {
		o.letGo(ctx)
		err = c.stack.Begin(limited, &f.txn, f.key, store.Fill)
	}
	switch {
	case err != nil && c.Closed():
		return c.errClosed()
	case err != nil && limited.Err() != nil:
		return c.fail(ErrLoader, context.Cause(limited))
	}
	return c.readError(ctx, s, err)
}

// answerFromQueue resolves f if the source has yet to hear of a change to its key.
func (c *engine) answerFromQueue(f *flight) {
	change, ok := c.queue.Pending(f.key.Key)
	if !ok {
		return
	}
	f.fetched = true
	if change.Delete {
		f.resolve(nil, ErrNotFound)
		return
	}
	value, err := c.copyOf(change.Value)
	f.resolve(value, err)
}

// copyOf returns value, as a copy if the cache promises its readers one.
func (c *engine) copyOf(value any) (any, error) {
	if !c.setup.Load().copies {
		return value, nil
	}
	value, err := c.stack.Copy(value)
	return value, c.storeError(c.life, err)
}

// arrive delivers the events of flights that have landed, and lets their
// waiters go.
func (c *engine) arrive(ctx context.Context, flights []*flight) {
	var nested bool // a waiter of one flight holds up those after it too
	for _, f := range flights {
		c.keys.ground(f)
		f.txn.End(ctx)
		f.landed, nested = true, nested || f.nested.Load()
	}
	// Those with nothing to announce do not wait for the listeners of the others.
	slices.SortStableFunc(flights, func(a, b *flight) int { return min(len(a.tickets), 1) - min(len(b.tickets), 1) })

	for i, f := range flights {
		if tickets := f.tickets; tickets != nil {
			f.tickets = nil
			f.outcome = cmp.Or(f.outcome, c.fail(ErrListener, c.hub.Deliver(context.WithoutCancel(ctx), nested, tickets...)))
		}
		if i == len(flights)-1 {
			c.announceDrops(ctx)
		}
		if err := f.failure(); f.kind.refreshes() && !f.void && err != nil && !errors.Is(err, ErrNotFound) && !c.Closed() {
			c.warn(ctx, "a refresh failed", err)
		}
		f.end()
	}
}

// finish ends whichever flights have not arrived.
func (c *engine) finish(ctx context.Context, flights []*flight) {
	for _, f := range flights {
		select {
		case <-f.done:
			continue
		default:
		}
		c.keys.ground(f)
		f.txn.End(ctx)
		if f.tickets != nil {
			go c.dispatch(context.WithoutCancel(ctx), f.tickets...)
		}
		f.resolve(nil, c.fail(ErrLoader, panics.ErrGoexit))
		switch {
		case f.outcome != nil || f.err != nil:
		case f.landed:
			f.outcome = c.fail(ErrListener, panics.ErrGoexit)
		default:
			f.outcome = c.fail(ErrLoader, panics.ErrGoexit)
		}
		f.end()
	}
}

// failure returns the error of a flight that is done.
func (f *flight) failure() error {
	if f.err != nil {
		return f.err
	}
	return f.outcome
}

// await waits for a stage of a flight.
func (c *engine) await(ctx context.Context, holder *waits.Holder, stage <-chan struct{}) error {
	done, err := waits.From(ctx).Await(holder)
	if err != nil {
		return c.waitError(err)
	}
	defer done()
	if !closedBefore(ctx, stage) {
		return ctx.Err()
	}
	return nil
}

package manager

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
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

	// These matter to whoever wants the answer stored, and not only returned.
	tolerated error // the store's failure, which a read does without
	thwarted  bool  // a change of store kept it out, or for a reload a slow processor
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

// takeOver gives flights to a new task, and returns its context. Whoever flies
// them defers end, since user code can end the goroutine, and gives it those that
// it has not handed on.
func (c *engine) takeOver(ctx context.Context, flights ...*flight) (_ context.Context, end func(...*flight)) {
	task := new(waits.Task)
	for _, f := range flights {
		f.flownBy(task)
	}
	ctx, stop := c.detach(waits.With(ctx, task))
	return ctx, func(flights ...*flight) {
		defer stop()
		defer task.End()
		c.finish(ctx, flights)
	}
}

// fly takes flights that have started through all their stages.
func (c *engine) fly(ctx context.Context, src source, flights ...*flight) {
	ctx, end := c.takeOver(ctx, flights...)
	defer func() { end(flights...) }()

	var changed *changeSet
	if src.many != nil {
		changed = c.watchChanges()
		defer c.changes.unwatch(changed)
	}

	flights = c.departAll(ctx, src, flights)
	var pending, answered []*flight
	for _, f := range flights {
		if !f.resolved {
			pending = append(pending, f)
		} else if !f.fetched {
			answered = append(answered, f)
		}
	}
	if pending != nil {
		if answered != nil { // by the store, whose answer must not wait for the loader and grow old
			c.arrive(ctx, answered)
			flights = slices.DeleteFunc(flights, func(f *flight) bool { return f.landed })
		}
		c.keepExtra(ctx, c.fetch(ctx, src, pending), changed)
	}
	flights = c.landAll(ctx, src, flights)
	c.arrive(ctx, flights)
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

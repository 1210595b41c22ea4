package manager

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
)

const (
	// maxRechecks bounds how often a miss starts again because the answer of the
	// flight that it joined may be older than the miss itself.
	maxRechecks = 8

	// maxQueuedRefreshes bounds the refreshes that wait for their turn. A read
	// that finds the queue full leaves the refresh to a later one.
	maxQueuedRefreshes = 10_000
)

// A boarding is one caller's place on a flight.
type boarding struct {
	flight *flight // nil if there is nothing to wait for
	mine   bool
	cached error // the failure that is remembered for the key, in place of a flight
}

// load answers a miss, from src or from a flight that is under way.
func (c *engine) load(ctx context.Context, s *setup, key store.Key, src source, a *answer) error {
	b, err := c.board(ctx, s, key, src)
	if err != nil {
		return err
	}
	return c.ride(ctx, key, src, b, a)
}

// loadWith is GetFunc after a miss.
func (c *engine) loadWith(ctx context.Context, key any, fn func(context.Context, any) (any, error)) (any, bool, error) {
	k, err := c.admit(ctx, key)
	if err != nil {
		return nil, false, err
	}
	var a answer
	err = c.load(ctx, c.setup.Load(), k, source{one: fn, adHoc: true}, &a)
	return a.value, a.ok, err
}

// board joins the flight of key, or starts one.
func (c *engine) board(ctx context.Context, s *setup, key store.Key, src source) (b boarding, err error) {
	if !src.exists() && c.keys.flightOf(key.Hash) == nil {
		return b, nil
	}
	if c.keys.heldBy(key.Hash, waits.From(ctx)) {
		return b, c.waitError(waits.ErrCycle)
	}
	if b = c.reserve(ctx, s, key, src, src.forFuture || c.inUserCode(ctx), nil); !b.mine {
		return b, nil
	}
	if batch := s.def.LoadBatch; batch.Size > 0 && !src.adHoc {
		c.batcher.add(ctx, c, s, b.flight)
	} else {
		go c.fly(ctx, src.single(), b.flight)
	}
	return b, nil
}

// reserve is board, but leaves a new flight for the caller to fly.
func (c *engine) reserve(ctx context.Context, s *setup, key store.Key, src source, nested bool, launch *source) (b boarding) {
	if !src.exists() {
		if b.flight = c.pending(key); b.flight != nil && nested {
			b.flight.nested.Store(true)
		}
	} else if b.cached = c.cachedFailure(s, key); b.cached == nil || src.adHoc || c.keys.flightOf(key.Hash) != nil {
		b.cached = nil
		b.flight, b.mine = c.claim(ctx, key, flightMiss, nested, launch)
	}
	if b.flight != nil && !b.mine {
		b.flight.hurry()
	}
	return b
}

// startsLoad reports whether boarding key now would call src.
func (c *engine) startsLoad(s *setup, key store.Key, src source) bool {
	return src.exists() && c.pending(key) == nil && (src.adHoc || c.cachedFailure(s, key) == nil)
}

// pending returns the flight of key, and not that of another with the same hash.
func (c *engine) pending(key store.Key) *flight {
	if f := c.keys.flightOf(key.Hash); f != nil && f.key.Key == key.Key {
		return f
	}
	return nil
}

// ride waits for the flight of b, and makes its result the answer.
func (c *engine) ride(ctx context.Context, key store.Key, src source, b boarding, a *answer) (err error) {
	for rechecks := 0; ; rechecks++ {
		f := b.flight
		if f == nil {
			return c.fallBack(ctx, key, b.cached, a)
		}
		if err := c.await(ctx, &f.holder, f.done); err != nil {
			return err
		}
		if !f.void && (b.mine || !f.recheck || rechecks >= maxRechecks) {
			return c.collect(ctx, b, a)
		}

		if err := c.lookUp(ctx, key, useAccess, a); err != nil || a.ok {
			return err
		}
		if b, err = c.board(ctx, c.setup.Load(), key, src); err != nil {
			return err
		}
	}
}

// collect makes the result of a flight that is done the answer.
func (c *engine) collect(ctx context.Context, b boarding, a *answer) (err error) {
	f := b.flight
	if f.err != nil {
		return c.fallBack(ctx, f.key, f.err, a)
	}
	if !succeeded(f.outcome) {
		return f.outcome
	}

	// Nobody gets the flight's own value from a cache that copies.
	if f.record.Present {
		a.value, err = c.stack.Value(&f.record)
		a.written, a.deadline = f.record.Written, f.record.Deadline
	} else {
		a.value, err = c.copyOf(f.value)
		a.written = c.setup.Load().clock.Now()
		a.deadline = a.written
	}
	if err != nil {
		*a = answer{}
		return c.storeError(ctx, err)
	}
	a.ok = true
	return f.outcome
}

// fallBack answers for a load that gave no value: with a stale one, if the
// loader failed and there is one to serve.
func (c *engine) fallBack(ctx context.Context, key store.Key, failure error, a *answer) error {
	if failure == nil || failure == ErrNotFound { //nolint:errorlint // a flight's ErrNotFound is never wrapped
		return nil
	}
	s := c.setup.Load()
	if s.def.Resilience.StaleFor == 0 || !errors.Is(kindOf(failure), ErrLoader) {
		return failure
	}
	r, ok := c.staleRecord(ctx, s, key)
	if !ok {
		return failure
	}
	if c.decode(ctx, &r, true, a); !a.ok {
		return failure
	}
	if !r.Live(s.clock.Now()) {
		a.stale, a.why = true, failure
		c.stats.add(countStaleHits, 1)
	}
	return nil
}

// load asks the source for the value of an absent key that o owns. If there is
// one, o stores it unless it goes on to decide otherwise.
func (o *op) load(ctx context.Context) (value any, found bool, err error) {
	c, src := o.c, o.s.source.single()
	ctx = o.context(ctx)
	for {
		var f *flight
		if err = c.cachedFailure(o.s, o.key); err == nil {
			if f, err = o.awaitOwnLoad(ctx, src); err == nil {
				if errors.Is(f.err, errNoAnswer) || f.err == nil && !f.fetched { // or what it found has gone since
					c.keys.ground(f)
					continue
				}
				err = f.err
			}
		}
		switch {
		case err == ErrNotFound: //nolint:errorlint // a flight's ErrNotFound is never wrapped
			return value, false, nil
		case err != nil:
			return value, false, err
		}
		if value, err = c.copyOf(f.value); err != nil {
			return value, false, err
		}
		if f.kind != flightPromise { // which puts its value itself, through the writer
			o.loaded = f
			o.fill(f.value, f.epoch)
		}
		return value, true, nil
	}
}

func (o *op) awaitOwnLoad(ctx context.Context, src source) (*flight, error) {
	f, mine := o.c.claim(ctx, o.key, flightOwned, false, nil)
	if mine {
		go o.c.fly(ctx, src, f)
	} else {
		f.hurry()
	}
	return f, o.c.await(ctx, &f.loader, f.loaded)
}

// refreshAged starts a refresh of key in the background, unless one is under way.
func (c *engine) refreshAged(ctx context.Context, s *setup, key store.Key) {
	if c.keys.flightOf(key.Hash) == nil && c.cachedFailure(s, key) == nil && c.background.Queued() < maxQueuedRefreshes {
		c.loadInBackground(ctx, s, key, flightAged)
	}
}

// refreshIfExpired starts to load a key that o has expired, where refresh is on.
func (o *op) refreshIfExpired(ctx context.Context) {
	if o.applied && o.end != 0 && o.action == actRedate && o.effect == effectDelete && o.s.def.RefreshAfter != 0 {
		o.c.loadInBackground(ctx, o.s, o.key, flightRefresh)
	}
}

func (c *engine) loadInBackground(ctx context.Context, s *setup, key store.Key, kind flightKind) {
	if f, mine := c.claim(ctx, key, kind, false, &s.source); mine {
		c.background.Go(func() {
			if f.start() {
				f.launch()
			}
		})
	}
}

package manager

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

const (
	// maxSetbacks bounds the setbacks of a cache that has no limit.
	maxSetbacks = 100_000

	// setbackBytes is the least that a setback weighs under a limit in bytes.
	setbackBytes = 256
)

// setbacks is what resilience remembers of keys: the value that has expired, the
// loader's last error, or that there is no such key.
//
// None of these is an entry, so they are kept apart, in this process, in a store
// with the same limit as the cache's. A key's setback is changed by its owner.
// The methods can be called on nil.
type setbacks struct {
	rules config.Resilience
	spec  store.Spec
	clock *clock.Source
	stack *store.Stack // which outlasts a change of the others, but for the unit
}

// A setback is never changed once it is stored.
type setback struct {
	epoch store.Epoch

	stale store.Record

	err             error
	failed, retryAt int64
	pause           time.Duration // the last one, which the next failure doubles
}

// newSetbacks returns the setbacks of s. Once s is in use, call fit.
func (c *engine) newSetbacks(ctx context.Context, s *setup, authority store.Spec, prev *setbacks) (*setbacks, error) {
	if s.def.Resilience == (config.Resilience{}) || authority.Off {
		return nil, nil
	}
	b := &setbacks{rules: s.def.Resilience, clock: s.clock}
	b.spec.Unit, b.spec.Limit = authority.Unit, authority.Limit
	if authority.Limit == 0 {
		b.spec.Unit, b.spec.Limit = spi.UnitEntries, maxSetbacks
	}
	if prev != nil && prev.spec.Unit == b.spec.Unit { // settings are often changed during an outage
		b.spec.Backend, b.stack = prev.spec.Backend, prev.stack
		return b, nil
	}

	inBytes, least := b.spec.Unit == spi.UnitBytes, min(setbackBytes, b.spec.Limit)
	b.spec.Backend = store.NewBackend("native", native.Provider{}, false)
	b.spec.Weigher = func(_ any, value any) int64 {
		stale := &store.Unbox[*setback](value).stale
		if inBytes {
			return max(least, stale.Weight, int64(len(stale.Data)))
		}
		return max(1, stale.Weight)
	}
	env := store.Env{
		Name: c.name, Logger: c.log, Hash: c.hash, Form: store.FormOf[any, *setback](),
		Dropped: func(store.Key, store.Record) {}, Unheard: func(int64) bool { return true },
	}
	var err error // the store has no goroutine, and so needs no closing
	b.stack, err = store.Open(ctx, env, b.layout())
	return b, c.storeError(ctx, err)
}

func (b *setbacks) layout() store.Layout { return store.Layout{Authority: b.spec, Clock: b.clock} }

// fit gives the store the limit and the clock of b.
func (b *setbacks) fit(ctx context.Context) error {
	if b == nil {
		return nil
	}
	change, err := b.stack.Plan(ctx, b.layout())
	if err != nil {
		return err
	}
	return change.Apply(ctx, nil) // a native store is resized in place
}

// staleUntil returns when the stale value of sb may no longer be served.
func (b *setbacks) staleUntil(sb *setback) int64 {
	if b == nil || !sb.stale.Present {
		return 0
	}
	return clock.After(sb.stale.Deadline, b.rules.StaleFor)
}

// until returns when sb ceases to be of use.
func (b *setbacks) until(sb *setback) int64 {
	if sb.pause > 0 { // a failure soon after the pause is one in a row
		return max(b.staleUntil(sb), clock.After(sb.retryAt, b.rules.MaxRetryAfter))
	}
	return max(b.staleUntil(sb), sb.retryAt)
}

// get returns a copy of the setback of key, or an empty one, for the given epoch.
func (b *setbacks) get(key store.Key, epoch store.Epoch) setback {
	var r store.Record
	if b != nil && b.stack.Read(context.Background(), key, false, &r) == nil && r.Present {
		if sb := store.Unbox[*setback](r.Value); sb.epoch == epoch && b.clock.Now() < b.until(sb) {
			return *sb
		}
	}
	return setback{epoch: epoch}
}

// set stores sb for as long as it is of use. A nil one removes the key's.
func (b *setbacks) set(key store.Key, sb *setback) {
	var txn store.Txn
	ctx, now := context.Background(), b.clock.Now()
	defer txn.End(ctx)
	if b.stack.Begin(ctx, &txn, key, store.Write) != nil {
		return
	}
	var r *store.Record
	if sb != nil {
		r = &store.Record{Value: sb, Written: now, Deadline: b.until(sb)}
		if r.Deadline <= now || txn.Prepare(r) != nil {
			r = nil
		}
	}
	if r != nil || txn.Old.Present {
		_, _ = txn.Commit(ctx, r, now) // a native store does not fail
	}
}

func (b *setbacks) forget(key store.Key) { b.set(key, nil) }

// keepStale remembers a record that has just been removed as expired.
func (b *setbacks) keepStale(key store.Key, r *store.Record, epoch store.Epoch) {
	if b.rules.StaleFor == 0 {
		return
	}
	sb := b.get(key, epoch)
	sb.stale = store.Record{
		Present: true, Value: r.Value, Data: r.Data, Weight: r.Weight,
		Written: r.Written, Deadline: min(r.Deadline, b.clock.Now()),
	}
	b.set(key, &sb)
}

// remember notes that a load of key gave no value.
func (b *setbacks) remember(key store.Key, failure error, epoch store.Epoch) {
	now := b.clock.Now()
	switch {
	case failure == ErrNotFound: //nolint:errorlint // a flight's ErrNotFound is never wrapped
		b.set(key, &setback{epoch: epoch, err: failure, failed: now, retryAt: clock.After(now, b.rules.NotFoundFor)})
	case errors.Is(kindOf(failure), ErrLoader) && b.rules.RetryAfter > 0:
		sb := b.get(key, epoch)
		sb.pause = max(b.rules.RetryAfter, sb.pause+min(sb.pause, b.rules.MaxRetryAfter-sb.pause))
		sb.err, sb.failed, sb.retryAt = failure, now, clock.After(now, sb.pause)
		b.set(key, &sb)
	}
}

func (b *setbacks) clear() {
	if b != nil {
		_ = b.stack.Clear(context.Background()) // a native store does not fail
	}
}

// cachedFailure returns the outcome of the last load of key, while that stands
// in for another.
func (c *engine) cachedFailure(s *setup, key store.Key) error {
	if s.setbacks == nil {
		return nil
	}
	sb, longest := s.setbacks.get(key, c.stack.Epoch()), s.def.Resilience.NotFoundFor
	if sb.pause > 0 {
		longest = s.def.Resilience.MaxRetryAfter
	}
	if now := s.clock.Now(); now < min(sb.retryAt, clock.After(sb.failed, longest)) { // which may have been shortened
		return sb.err
	}
	return nil
}

// staleRecord returns the last value of key, if it may still be served.
func (c *engine) staleRecord(ctx context.Context, s *setup, key store.Key) (r store.Record, ok bool) {
	now := s.clock.Now()
	if c.stack.Read(ctx, key, false, &r) == nil && r.Present && !r.Collected {
		return r, now < clock.After(r.Deadline, s.def.Resilience.StaleFor)
	}
	// Whoever is removing the entry may have yet to remember it.
	if o := c.newOp(ctx, key); o.acquire(ctx) == nil {
		o.letGo(ctx)
	}
	sb := s.setbacks.get(key, c.stack.Epoch())
	return sb.stale, now < s.setbacks.staleUntil(&sb)
}

// sweepSetbacks frees the setbacks that have run out.
func (c *engine) sweepSetbacks(ctx context.Context, b *setbacks) {
	if b == nil {
		return
	}
	b.stack.Due(func(keys []store.Key) (remaining int, more bool) {
		for _, key := range keys {
			o := c.newOp(ctx, key)
			if !o.tryAcquire() {
				remaining++
				continue
			}
			b.set(key, new(b.get(key, c.stack.Epoch()))) // which the present rules may still have a use for
			o.letGo(ctx)
		}
		return remaining, ctx.Err() == nil
	})
}

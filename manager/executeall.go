package manager

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/writers"
)

// remoteWidth is how many calls of a shared store a bulk operation keeps in
// flight, for the client to pipeline.
const remoteWidth = 128

// executeAll runs a write of each key, whose decision does not depend on what
// the key holds.
func (c *engine) executeAll(ctx context.Context, keys []store.Key, decide func(*op)) error {
	errs := make([]error, len(keys))
	var notice error
	if _, bulk := c.writer.(writers.BulkWriter[any, any]); bulk && c.queue == nil {
		notice = c.executeTogether(ctx, keys, decide, errs)
	} else {
		c.executeApart(ctx, keys, decide, errs)
	}

	var result outcomes
	for i, key := range keys {
		result.add(key.Key, errs[i])
	}
	if notice != nil {
		result.notices = append(result.notices, notice)
	}
	return c.errorOf(&result)
}

// executeApart owns each key only for its own operation.
func (c *engine) executeApart(ctx context.Context, keys []store.Key, decide func(*op), errs []error) {
	width := c.setup.Load().width()
	if width > 1 && c.inUserCode(ctx) { // which other goroutines could not tell
		width = 1
	}
	interrupted := c.fail(ErrWriter, panics.ErrGoexit) // or other user code, which cannot be told
	for i := range errs {
		errs[i] = interrupted
	}
	pool.Each(len(keys), width, func(i int) {
		o := c.newOp(ctx, keys[i])
		err := cmp.Or(ctx.Err(), c.usable(ctx))
		if err == nil {
			err = o.acquire(ctx)
		}
		if err == nil {
			err = o.run(ctx, store.Blind, func(o *op) error { decide(o); return nil })
		}
		errs[i] = err
	})
}

// executeTogether owns all the keys at once, to make one call of a bulk writer.
// It returns the listeners' error.
func (c *engine) executeTogether(ctx context.Context, keys []store.Key, decide func(*op), errs []error) error {
	task := &waits.Task{Parent: waits.From(ctx)}
	ops := make([]*op, len(keys))
	for i, key := range keys {
		ops[i] = &op{c: c, key: key, task: task}
	}
	tickets := c.performTogether(ctx, slices.Clone(ops), decide)
	task.End()
	for i, o := range ops {
		errs[i] = o.err
	}
	return c.announce(ctx, task.Parent != nil, tickets)
}

func (c *engine) performTogether(ctx context.Context, ops []*op, decide func(*op)) (tickets []*ticket) {
	defer func() {
		for _, o := range ops {
			o.abandon(ctx)
		}
	}()
	failAll := func(err error) {
		for _, o := range ops {
			o.err = cmp.Or(o.err, err)
		}
	}
	if err := c.beginAll(ctx, ops); err != nil {
		failAll(err)
		return nil
	}
	for _, o := range ops {
		if o.err == nil {
			o.examine(ctx)
			decide(o)
			o.err = o.plan(ctx)
		}
	}

	if pass, open := c.applying.TryEnter(); open {
		defer pass.Leave()
	} else {
		failAll(c.errClosed())
	}
	c.writeAll(ctx, ops)
	pool.Each(len(ops), c.setup.Load().width(), func(i int) { ops[i].conclude(ctx) })
	for _, o := range ops {
		tickets = append(tickets, o.release(ctx)...)
	}
	return tickets
}

func (c *engine) writeAll(ctx context.Context, ops []*op) {
	var changes []writers.Op[any, any]
	for _, o := range ops {
		if o.err == nil {
			changes = append(changes, o.change())
		}
	}
	if len(changes) == 0 {
		return
	}
	failed := writing.Apply(ops[0].context(ctx), c.writer, changes)
	for _, o := range ops {
		if o.err == nil {
			o.written(failed[o.key.Key])
		}
	}
}

// beginAll owns every key and starts its transaction, or else owns none.
//
// To sit on some keys while waiting for another would pass the slowness of that
// one on to them, and deadlock with user code that goes from it to them. So it
// waits in that way only briefly, then lets go of everything and starts again.
func (c *engine) beginAll(ctx context.Context, ops []*op) error {
	slices.SortFunc(ops, func(a, b *op) int { return cmp.Compare(a.key.Hash, b.key.Hash) })
	for patience := time.Millisecond; ; patience = min(2*patience, 32*time.Millisecond) {
		blocked, err := c.tryBeginAll(ctx, ops, patience)
		if blocked == nil && err == nil {
			return nil
		}
		var evictions []*ticket
		for _, o := range ops {
			if o.err = nil; o.held {
				evictions = append(evictions, o.release(ctx)...)
			}
		}
		c.dispatch(ctx, evictions...)
		if err != nil {
			return err
		}
		// Wait for the key that was in the way, holding no other.
		o := c.newOp(ctx, blocked.key)
		if err := o.acquire(ctx); err != nil {
			return err
		}
		c.dispatch(ctx, o.perform(ctx, store.Write, func(*op) error { return nil })...)
		if err := cmp.Or(ctx.Err(), c.usable(ctx)); err != nil {
			return err
		}
	}
}

// tryBeginAll returns an op whose key stayed in other hands for too long, or
// nil. An op that its store fails is left with that error.
func (c *engine) tryBeginAll(ctx context.Context, ops []*op, patience time.Duration) (*op, error) {
	for _, o := range ops {
		if o.tryAcquire() {
			continue
		}
		brief, cancel := context.WithTimeout(ctx, patience)
		err := o.acquire(brief)
		cancel()
		if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
			return o, nil
		} else if err != nil {
			return nil, err
		}
	}

	s := c.setup.Load()
	errs := make([]error, len(ops))
	pool.Each(len(ops), s.width(), func(i int) {
		ops[i].s = s
		errs[i] = c.stack.TryBegin(ctx, &ops[i].txn, ops[i].key, store.Write)
	})
	for i, o := range ops {
		if errors.Is(errs[i], spi.ErrLeased) {
			errs[i] = c.stack.BeginWithin(ctx, &o.txn, o.key, patience)
		}
		if errors.Is(errs[i], spi.ErrLeased) {
			return o, nil
		}
		o.err = c.storeError(ctx, errs[i])
	}
	return nil, nil
}

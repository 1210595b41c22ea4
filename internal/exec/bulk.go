package exec

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/writers"
)

// RunAll is [Executor.Run] in the mode Blind for each of some distinct keys, with one
// call of a bulk writer.
func (x *Executor) RunAll(ctx context.Context, keys []store.Key, intent Intent, decide func(*Op) error) (out fault.Outcomes) {
	errs := make([]error, len(keys))
	if x.Queue != nil && x.Queue.Draining() && waits.InQueue(ctx) { // which other goroutines could not tell
		ctx = waits.WithQueue(ctx)
	}
	if _, bulk := x.Writer.(writers.BulkWriter[any, any]); bulk && x.Queue == nil {
		out.Add(nil, x.runTogether(ctx, keys, intent, decide, errs))
	} else {
		interrupted := x.Name.Fail(fault.ErrWriter, panics.ErrGoexit) // or other user code, which cannot be told
		width := x.width(ctx)
		if x.Queue != nil && x.Queue.Journaled() && !x.Nested(ctx) { // so that the keys share fsyncs
			width = remoteWidth
		}
		pool.Each(len(keys), width, func(i int) {
			if errs[i] = cmp.Or(ctx.Err(), x.Usable(ctx)); errs[i] != nil {
				return
			}
			room, err := x.reserveFor(ctx, keys[i], intent)
			if errs[i] = err; err == nil {
				defer room.Release()
				errs[i] = interrupted
				_, errs[i] = x.newOp(ctx, keys[i]).run(store.Blind, decide)
			}
		})
	}
	for i, key := range keys {
		out.Add(key.Key, errs[i])
	}
	return out
}

// width is [Settings.Width] for work that can wait for others. User code does that on
// its own goroutine, since another could not tell that it is user code.
func (x *Executor) width(ctx context.Context) int {
	if s := x.Settings(); s.Shared && !x.Nested(ctx) {
		return s.Width()
	}
	return 1
}

// runTogether owns all the keys at once. It returns the listeners' error.
func (x *Executor) runTogether(ctx context.Context, keys []store.Key, intent Intent, decide func(*Op) error, errs []error) error {
	room, err := x.reserve(ctx, intent)
	if err != nil {
		for i := range errs {
			errs[i] = err
		}
		return nil
	}
	defer room.Release()

	all := make([]*Op, len(keys))
	for i, key := range keys {
		all[i] = x.newOp(ctx, key)
	}
	byHash := slices.Clone(all) // so that two such calls do not each get half
	slices.SortFunc(byHash, func(a, b *Op) int { return cmp.Compare(a.key.Hash, b.key.Hash) })
	tickets := x.performAll(ctx, byHash, decide)
	for i, o := range all {
		errs[i] = o.err
		o.free()
	}
	err = x.Deliver(ctx, tickets) // which waits for room for the rest
	x.AnnounceEvictions(ctx)
	return err
}

// performAll is [Op.perform], a step at a time for all.
func (x *Executor) performAll(ctx context.Context, all []*Op, decide func(*Op) error) []*Ticket {
	defer func() {
		for _, o := range all {
			o.abandon()
		}
	}()
	failAll := func(err error) {
		for _, o := range all {
			o.err = cmp.Or(o.err, err)
		}
	}
	if err := x.beginAll(ctx, all); err != nil {
		failAll(err)
		return nil
	}
	for _, o := range all {
		o.prepare(decide)
	}

	if pass, open := x.applying.TryEnter(); open {
		defer pass.Leave()
	} else {
		failAll(x.Name.Closed())
	}
	x.writeAll(all)
	pool.Each(len(all), x.Settings().Width(), func(i int) {
		all[i].commit()
		all[i].count()
	})
	return releaseAll(all)
}

// releaseAll releases the keys that are owned, and takes the tickets.
func releaseAll(all []*Op) (tickets []*Ticket) {
	for _, o := range all {
		if o.hold.Held() {
			o.txn.End(o.ctx)
			o.release()
			tickets = append(tickets, o.tickets...)
		}
	}
	return tickets
}

func (x *Executor) writeAll(all []*Op) {
	scope := new(waits.Scope)
	var changes []writers.Op[any, any]
	for _, o := range all {
		if o.Enter(scope); o.err == nil {
			changes = append(changes, o.change())
		}
	}
	if changes == nil {
		return
	}
	failed := writing.Apply(scope, x.Writer, changes)
	for _, o := range all {
		if o.err == nil {
			o.written(failed[o.key.Key])
		}
	}
}

// beginAll owns and reads every key, or else owns none.
//
// To sit on some keys while waiting for another would pass the slowness of that one
// on to them, and deadlock with user code that goes from it to them. So it waits in
// that way only briefly, then lets go of everything and starts again.
func (x *Executor) beginAll(ctx context.Context, all []*Op) error {
	for patience := time.Millisecond; ; patience = min(2*patience, 32*time.Millisecond) {
		blocked := x.tryBeginAll(ctx, all, patience)
		if blocked == nil {
			return nil
		}
		x.Hub.Dispatch(ctx, releaseAll(all)...)
		for _, o := range all {
			*o = Op{x: x, ctx: ctx, key: o.key}
		}

		// Wait for the key that was in the way, here or in another process, holding no other.
		if err := blocked.own(); err != nil {
			return err
		}
		blocked.perform(func() error { return blocked.read(store.Exclusive) }, func(*Op) error { return nil })
		x.Hub.Dispatch(ctx, blocked.tickets...)
		*blocked = Op{x: x, ctx: ctx, key: blocked.key}
		if err := cmp.Or(ctx.Err(), x.Usable(ctx)); err != nil {
			return err
		}
	}
}

// tryBeginAll returns an operation whose key it did not get in time, or nil. One that
// its store fails is left with that error.
func (x *Executor) tryBeginAll(ctx context.Context, all []*Op, patience time.Duration) (blocked *Op) {
	for _, o := range all {
		if !o.ownFor(patience) {
			return o
		}
	}
	begin := func(o *Op, patience time.Duration) {
		o.err = x.Stack.Begin(ctx, &o.txn, o.key, store.Exclusive, patience)
	}
	pool.Each(len(all), x.Settings().Width(), func(i int) { begin(all[i], 0) })
	for _, o := range all {
		if errors.Is(o.err, spi.ErrLeased) {
			begin(o, patience)
		}
		if errors.Is(o.err, spi.ErrLeased) {
			return o
		}
		o.err = x.StoreError(ctx, o.err)
	}
	return nil
}

// ownFor is ownWithin for a length of time.
func (o *Op) ownFor(patience time.Duration) bool {
	if o.ownWithin(nil) {
		return true
	}
	brief, cancel := context.WithTimeout(o.x.Life, patience)
	defer cancel()
	return o.ownWithin(brief.Done())
}

package loading

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/spi"
)

// A batch is the loads that go to the source in one call. As a context it has the values
// of the caller that started it, and ends when the cache closes.
type batch struct {
	waits.Background
	l      *Loader
	source Source
	loads  []*load // the batch's own slice; a load that is done, or leaves, is taken out
	call   call
	ended  latch
}

// open readies b, which is zero, to run loads.
func (l *Loader) open(b *batch, ctx context.Context, src Source, loads []*load) *batch { //nolint:revive // b is as a receiver
	b.Context, b.Caller = l.x.Life, ctx
	b.l, b.source, b.loads = l, src, loads
	for _, ld := range loads {
		ld.finishing.Store(&b.Task)
		if !ld.answered.isSet() {
			ld.answering.Store(&b.Task)
		}
	}
	return b
}

// start runs loads as one batch, on a worker.
func (l *Loader) start(ctx context.Context, src Source, loads ...*load) *batch {
	b := l.open(new(batch), ctx, src, loads)
	l.workers.run(b)
	return b
}

// run takes b through all its steps, unless it is taken from w while that asks the source.
func (b *batch) run(w *worker) {
	l, taken := b.l, false
	defer func() {
		l.running.add(-1)
		if !taken {
			b.end()
		}
	}()
	b.each((*batch).recheck, func(ld *load) { b.l.start(b.Caller, b.source, ld) })

	if s := l.settings.Load(); s.MaxCalls > 0 && slices.ContainsFunc(b.loads, func(ld *load) bool { return !ld.answered.isSet() }) {
		if err := b.awaitPlace(s.Timeout); err != nil {
			b.answerAll(err)
		}
	}
	if l.x.Stack.Tagged() {
		b.markTags()
	}
	if q := b.question(); q.count == 0 {
		l.places.release(b.call.place)
	} else {
		taken = true // if the source ends the goroutine, the worker hands b on
		r, kept := b.ask(w, q)
		if taken = !kept; taken {
			return
		}
		b.distribute(r)
	}
	b.conclude()
}

// markTags tells the loads which of other processes' invalidations come before their values.
func (b *batch) markTags() {
	x := b.l.x
	var p tags.Position
	if slices.ContainsFunc(b.loads, func(ld *load) bool { return !ld.tolerated }) { // or the store is away
		var err error
		if p, err = x.Stack.Position(b); err != nil && !x.Closed() {
			x.Warn(b, exec.NotCached, x.StoreError(b, err))
		}
	}
	for _, ld := range b.loads {
		if !ld.answered.isSet() { // or an owner may be reading it
			ld.claim.Fill.Asks(&p)
		}
	}
}

// fail is the rest of run for a batch that has been taken from its worker.
func (b *batch) fail(err error) {
	defer b.end()
	b.distribute(reply{err: err, at: b.l.x.Settings().Clock.Instant()})
	b.conclude()
}

// A step does its part for one load, and returns false if it would have to wait and may not.
type step func(b *batch, ld *load, mayWait bool) bool

// each calls step for every load, and gives those that would have to wait to leave.
func (b *batch) each(step step, leave func(*load)) {
	if len(b.loads) == 1 {
		if step(b, b.loads[0], true); b.loads[0].done.isSet() {
			b.loads = nil
		}
		return
	}
	b.eachOfMany(step, leave)
}

func (b *batch) eachOfMany(step step, leave func(*load)) {
	blocked := make([]bool, len(b.loads))
	pool.Each(len(b.loads), b.l.x.Settings().Width(), func(i int) { blocked[i] = !step(b, b.loads[i], false) })
	staying := b.loads[:0]
	for i, ld := range b.loads {
		if blocked[i] {
			leave(ld)
		} else if !ld.done.isSet() {
			staying = append(staying, ld)
		}
	}
	b.loads = staying
}

// recheck ends ld if it has no need of the source. It does so at once, since what it has
// found must not wait for the source and grow old.
func (b *batch) recheck(ld *load, mayWait bool) bool {
	x, s := b.l.x, b.l.x.Settings()
	var old store.Record
	var err error
	switch {
	case x.Closed():
		err = x.Name.Closed()
	case ld.kind != owned: // whose owner has just looked, and has the lease
		if err = b.beginFill(ld, mayWait, &old); errors.Is(err, spi.ErrLeased) {
			return false
		}
	}
	if err != nil {
		b.settle(ld, fetched, nil, err)
		return true
	}

	var now int64
	if ld.hadEntry = old.Present; old.Present {
		now = s.Clock.Now()
	}
	if old.Live(now) {
		ld.value, err = x.Stack.Value(&old)
		ld.hadValue = err == nil
	}
	fresh := ld.kind == aged && !s.Aged(old.Written, now)
	switch {
	case ld.hadValue && (fresh || ld.claim.Purpose == exec.ToFill):
		ld.receipt.Data, ld.receipt.Written, ld.receipt.Deadline = old.Data, old.Written, old.Deadline
		b.settle(ld, found, ld.value, nil)
	case ld.kind == aged && (!ld.hadValue || !x.Stands(&ld.claim)):
		b.settle(ld, abandoned, nil, nil)
	case x.Queue != nil: // the source may have yet to hear of a change
		if change, ok := x.Queue.Pending(ld.claim.Key.Key); ok && change.Delete {
			ld.answer(nil, fault.ErrNotFound)
		} else if ok {
			ld.answer(x.Copy(change.Value))
		}
	}
	return true
}

// beginFill reads the key of ld into *old. If another process has its lease and ld may not
// wait, it fails with [spi.ErrLeased].
func (b *batch) beginFill(ld *load, mayWait bool, old *store.Record) error {
	x, c := b.l.x, &ld.claim
	err := x.Stack.BeginFill(b, &c.Fill, c.Key, 0, old)
	if errors.Is(err, spi.ErrLeased) {
		if !mayWait {
			return err
		}
		limited, cancel := b.l.limited(b)
		defer cancel()

		// The lease may be that of an owner in this process who is waiting for ld. Then ld
		// goes on without one, and stores nothing.
		if err = x.AwaitOwner(limited, c.Key); errors.Is(err, fault.ErrDeadlock) {
			return nil
		} else if err == nil {
			err = x.Stack.BeginFill(limited, &c.Fill, c.Key, store.Forever, old)
		}
		if err != nil && limited.Err() != nil {
			return b.l.errOf(context.Cause(limited))
		}
	}
	if err = x.StoreError(b, err); err != nil && x.Tolerate(b, err) == nil {
		*old, ld.receipt.Err, ld.tolerated = x.LoneCopy(b, c.Key), err, true
		return nil
	}
	return err
}

// conclude is the steps store and announce.
func (b *batch) conclude() {
	b.each((*batch).store, func(ld *load) {
		rest := b.l.open(new(batch), b.Caller, b.source, []*load{ld})
		go func() {
			defer rest.end()
			rest.conclude()
		}()
	})
	b.announce()
}

// store applies the result of ld, which is answered.
func (b *batch) store(ld *load, mayWait bool) bool {
	x := b.l.x
	r := x.Store(b, &ld.claim, exec.Loaded{Value: ld.value, Err: ld.err, Replaces: ld.hadEntry, Remember: !b.source.AdHoc}, mayWait)
	switch {
	case r.Fate == exec.Owned:
		return false
	case r.Fate == exec.Moved, r.Fate == exec.Busy && ld.kind == reload:
		ld.outcome = displaced
	case r.Fate != exec.Settled:
		ld.outcome = superseded
	}

	switch {
	case r.Err == nil && r.Deadline == 0: // nothing has been stored, so a failure at the recheck stands
		r.Err = ld.receipt.Err
	case r.Err != nil && x.Closed():
		r.Err, ld.tolerated = x.Name.Closed(), false
	case r.Err != nil && ld.kind == promised:
		x.Log.WarnContext(b, "putting the value of a future failed", "error", r.Err)
	default:
		if ld.tolerated = r.Err != nil && x.Settings().Tolerates(r.Err); ld.tolerated {
			x.Warn(b, exec.NotCached, r.Err)
		}
	}
	ld.receipt = r
	return true
}

// announce delivers the events of the loads, and lets their waiters go.
func (b *batch) announce() {
	x, nested := b.l.x, false
	for _, ld := range b.loads {
		b.withdraw(ld) // so that nobody joins after nested is read
		nested = nested || ld.nested.Load()
	}
	if !nested { // so the listeners can be waited for, as can room in their queues
		b.Task.Unneeded()
	}

	// Those with nothing to announce do not wait for the listeners of the others.
	if len(b.loads) > 1 {
		slices.SortStableFunc(b.loads, func(p, q *load) int { return min(len(p.receipt.Tickets), 1) - min(len(q.receipt.Tickets), 1) })
	}
	for ; len(b.loads) > 0; b.loads = b.loads[1:] {
		ld, r := b.loads[0], &b.loads[0].receipt
		if tickets, before := r.Tickets, r.Err; tickets != nil {
			r.Tickets, r.Err = nil, cmp.Or(before, x.Name.Fail(fault.ErrListener, panics.ErrGoexit)) // unless Deliver returns
			r.Err = cmp.Or(before, x.Deliver(context.WithoutCancel(b), tickets))
		}
		if len(b.loads) == 1 {
			x.AnnounceEvictions(b)
		}
		b.finish(ld)
	}
}

// withdraw gives up the claim and the lease of ld. It can be repeated.
func (b *batch) withdraw(ld *load) {
	b.l.x.Withdraw(&ld.claim)
	ld.claim.Fill.End(b)
}

// settle ends a load that has nothing to store.
func (b *batch) settle(ld *load, o outcome, value any, err error) {
	b.withdraw(ld)
	ld.outcome, ld.value, ld.err = o, value, err
	b.finish(ld)
	ld.answering.Store(nil)
	ld.answered.set() // last, so that an owner who sees this can see the outcome
}

// finish lets the waiters of ld go.
func (b *batch) finish(ld *load) {
	if ld.kind.refreshes() && !b.l.x.Closed() {
		if err := ld.failure(); err != nil && !errors.Is(err, fault.ErrNotFound) {
			b.l.x.Warn(b, "a refresh failed", err)
		}
	}
	ld.finishing.Store(nil)
	ld.done.set()
}

// failure returns what has gone wrong with ld that has not been logged.
func (ld *load) failure() error {
	if ld.err != nil || ld.tolerated {
		return ld.err
	}
	return ld.receipt.Err
}

// end is deferred by whoever runs b. It fails the loads that are left over because user
// code has ended the goroutine.
func (b *batch) end() {
	x := b.l.x
	for _, ld := range b.loads {
		if ld.done.isSet() {
			continue
		}
		b.withdraw(ld)
		r, err := &ld.receipt, x.Name.Fail(fault.ErrLoader, panics.ErrGoexit)
		if r.Tickets != nil {
			go x.Hub.Dispatch(context.WithoutCancel(b), r.Tickets...)
		}
		if r.Deadline != 0 { // the value is stored, so it was a listener
			err = x.Name.Fail(fault.ErrListener, panics.ErrGoexit)
		}
		if !ld.answered.isSet() {
			ld.answer(nil, err)
		}
		r.Err = cmp.Or(r.Err, err)
		ld.finishing.Store(nil)
		ld.done.set()
	}
	if b.call.bulk != nil {
		x.Unwatch()
	}
	b.loads = nil // a source can keep its context
	b.Task.End()
	b.ended.set()
}

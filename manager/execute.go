package manager

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/writers"
)

// execute runs an operation on one key. Everything but a hit and the plainest
// put comes through these steps, in this order:
//
//	own the key, read, decide, plan, write, commit, account, release, deliver
//
// The op is never nil, and its found and value are valid if the error is nil or
// a listener's.
func (c *engine) execute(ctx context.Context, key any, mode store.Mode, decide func(*op) error) (*op, error) {
	k, err := c.admit(ctx, key)
	if err != nil {
		return new(op), err
	}
	o := c.newOp(ctx, k)
	if mode == store.Blind && o.needsNoOwner() {
		if o.performLoosely(ctx, decide); !errors.Is(o.err, store.ErrNeedsOwner) {
			return o, o.err
		}
		o = c.newOp(ctx, k)
	}
	if err := o.acquire(ctx); err != nil {
		return o, err
	}
	return o, o.run(ctx, mode, decide)
}

// needsNoOwner reports whether a blind write can leave its order to a shared
// store. If it took turns here too, a hot key would be written only once per
// round trip. Nothing in this process may depend on that order.
func (o *op) needsNoOwner() bool {
	c, s := o.c, o.c.setup.Load()
	return s.shared && c.writer == nil && s.setbacks == nil && s.life.blind() && o.task.Parent == nil &&
		!c.hub.Active() && !c.changes.watched() && c.keys.stripe(o.key.Hash).idle(o.key.Hash)
}

// performLoosely is perform without owning the key.
func (o *op) performLoosely(ctx context.Context, decide func(*op) error) {
	defer o.txn.End(ctx)
	if o.err = o.read(ctx, store.Loose); o.err == nil {
		o.err = decide(o)
	}
	if o.err == nil {
		o.err = o.plan(ctx)
	}
	if o.conclude(ctx); o.err == nil {
		if f := o.c.keys.flightOf(o.key.Hash); f != nil {
			o.c.keys.ground(f)
		}
	}
}

func (o *op) acquire(ctx context.Context) error {
	err := o.c.keys.own(ctx, o.key.Hash, o.task, o.c.life.Done())
	o.held = err == nil
	return o.c.waitError(err)
}

func (o *op) tryAcquire() bool {
	o.held = o.c.keys.tryOwn(o.key.Hash, o.task)
	return o.held
}

// run takes an op that owns its key through the remaining steps.
func (o *op) run(ctx context.Context, mode store.Mode, decide func(*op) error) error {
	tickets := o.perform(ctx, mode, decide)
	err := o.c.announce(ctx, o.task.Parent != nil, tickets)
	if o.err != nil {
		o.found, o.value = false, nil
		return o.err
	}
	return err
}

// perform is run up to the release. The caller must deliver the tickets.
func (o *op) perform(ctx context.Context, mode store.Mode, decide func(*op) error) []*ticket {
	defer o.abandon(ctx)
	if o.err = o.read(ctx, mode); o.err != nil {
		return o.release(ctx)
	}
	if o.err = decide(o); o.err == nil {
		o.err = o.plan(ctx)
	}
	return o.carryOut(ctx)
}

// carryOut takes an op from its plan to the release. If o.err is set, only the
// lookup is counted.
func (o *op) carryOut(ctx context.Context) []*ticket {
	if pass, open := o.c.applying.TryEnter(); open {
		defer pass.Leave()
	} else if o.err == nil {
		o.err = o.c.errClosed()
	}
	if o.err == nil && o.writes() && o.c.writer != nil {
		o.write(ctx)
	}
	o.conclude(ctx)
	return o.release(ctx)
}

// conclude is the steps after the writer that need the key.
func (o *op) conclude(ctx context.Context) {
	if o.err == nil {
		o.err = o.commit(ctx)
	}
	o.txn.End(ctx)
	o.account()
}

// write gives the change to the writer, or to its queue.
func (o *op) write(ctx context.Context) {
	c, change := o.c, o.change()
	ctx = o.context(ctx)
	if c.queue != nil {
		o.enqueue(ctx, change)
		return
	}
	o.written(panics.Call(func() error {
		if change.Delete {
			return c.writer.Delete(ctx, change.Key)
		}
		return c.writer.Write(ctx, change.Key, change.Value)
	}))
}

func (o *op) change() writers.Op[any, any] {
	if o.action == actRemove {
		return writers.Op[any, any]{Key: o.key.Key, Delete: true}
	}
	return writers.Op[any, any]{Key: o.key.Key, Value: o.next.Value}
}

func (o *op) written(err error) {
	o.wrote, o.err = err == nil, o.c.fail(ErrWriter, err)
}

func (o *op) enqueue(ctx context.Context, change writers.Op[any, any]) {
	var err error
	switch { // in a cache that copies, the caller is free to change its value once we return
	case o.next.Data != nil:
		change.Value, err = o.c.stack.Value(&o.next)
	case o.s.copies && !change.Delete:
		change.Value, err = o.c.stack.Copy(change.Value)
	}
	if err != nil {
		o.err = o.c.storeError(ctx, err)
		return
	}
	switch err = o.c.queue.Add(ctx, change); {
	case errors.Is(err, writing.ErrClosed):
		o.err = o.c.errClosed()
	case err != nil && errors.Is(err, ctx.Err()):
		o.err = ctx.Err()
	default:
		o.written(err)
	}
}

// release gives up the key, and returns the places that its events have taken
// in the key's order.
func (o *op) release(ctx context.Context) (tickets []*ticket) {
	o.txn.End(ctx)
	o.c.keys.update(o.key.Hash, func(sl *slot) {
		if o.grounds(sl.flight) {
			sl.flight = nil
		}
		tickets = o.postLocked(sl)
		sl.handOn()
	})
	o.held = false
	o.own.End()
	return tickets
}

// letGo gives up a key that o has not changed, and delivers the evictions that
// came while it was the owner.
func (o *op) letGo(ctx context.Context) { o.c.dispatch(ctx, o.release(ctx)...) }

// abandon is deferred around user code, which can end the goroutine.
func (o *op) abandon(ctx context.Context) {
	if !o.held {
		return
	}
	o.err = panics.ErrGoexit
	if tickets := o.release(ctx); tickets != nil {
		go o.c.dispatch(context.WithoutCancel(ctx), tickets...)
	}
}

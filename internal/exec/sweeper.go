package exec

import (
	"context"
	"errors"
	"sync/atomic"
)

const (
	// maxStuckSweeps bounds the sweeps that have been left behind in a call of a listener.
	maxStuckSweeps = 64

	// stuckTicks is for how many calls of Tend a key holds others up before that is logged: five seconds.
	stuckTicks = 20
)

// A sweeper lets one sweep run at a time, but does not let a listener keep it from the next.
type sweeper struct {
	turn    chan struct{} // held by current
	current atomic.Pointer[sweep]
	stuck   atomic.Int32 // sweeps that have lost the turn, and have yet to end
}

// A sweep is one pass over what is due. A nil one is a read's removal of an expired entry.
type sweep struct {
	// patience, unless it is nil, makes the sweep thorough: it waits for owners until that is
	// closed, and visits every entry where there is no other way.
	patience <-chan struct{}

	announcing atomic.Int32  // calls of listeners in progress
	announced  atomic.Uint64 // and those that have ever begun
	seen       uint64        // announced at the last tick; only Tend uses it
}

// announce calls listeners through f.
func (sw *sweep) announce(f func()) {
	if sw != nil {
		sw.announced.Add(1)
		sw.announcing.Add(1)
		defer sw.announcing.Add(-1)
	}
	f()
}

// end follows the store of sw in current.
func (s *sweeper) end(sw *sweep) {
	if s.current.CompareAndSwap(sw, nil) {
		<-s.turn
	} else {
		s.stuck.Add(-1)
	}
}

// CleanUp sweeps thoroughly, and waits for the synchronous listeners.
func (x *Executor) CleanUp(ctx context.Context) error {
	if err := x.Usable(ctx); err != nil {
		return err
	}
	sw, nested := new(sweep), x.Nested(ctx)
	if !nested { // or the sweep in progress may be waiting for the caller
		select {
		case x.sweeper.turn <- struct{}{}:
			x.sweeper.current.Store(sw)
			defer x.sweeper.end(sw)
		case <-x.stopped:
			return x.Name.Closed()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	sw.announce(func() { x.AnnounceEvictions(ctx) })

	patience, cancel := context.WithTimeout(ctx, ownerPatience)
	defer cancel()
	sw.patience = patience.Done()
	err := x.sweep(ctx, sw)
	if err == nil && !nested {
		sw.announce(func() { err = x.Hub.Settle(ctx) })
	}
	return err
}

// Tend starts a sweep in the background, unless there is nothing to do or one is running. One
// goroutine calls it, at an interval.
func (x *Executor) Tend() {
	x.warnIfStuck()
	if sw := x.sweeper.current.Load(); sw != nil {
		x.leaveBehindIfStuck(sw)
	}
	if x.idle() {
		return
	}
	select {
	case x.sweeper.turn <- struct{}{}:
	default:
		return
	}
	sw := new(sweep)
	x.sweeper.current.Store(sw)
	go func() {
		defer x.sweeper.end(sw)
		if x.evictions.neglected() {
			sw.announce(func() { x.AnnounceEvictions(x.Life) })
		}
		if err := x.sweep(x.Life, sw); err != nil && !x.Closed() {
			x.Warn(x.Life, "the sweep failed", err)
		}
	}()
}

// warnIfStuck says what others are waiting for. A log handler must not hold up other caches, so
// it runs on a goroutine of its own.
func (x *Executor) warnIfStuck() {
	if x.Hub.Stalled() {
		go x.Warn(x.Life, "an asynchronous listener is stuck, so writes wait for room", errors.New("its queue is full, and one call has taken over a second"))
	}
	if x.Hub.Stuck(stuckTicks) {
		go x.Warn(x.Life, "a synchronous listener is stuck, so the events of its key wait", errors.New("one event has taken five seconds"))
	}
	if x.keys.Stuck(stuckTicks) {
		go x.Warn(x.Life, "an operation is stuck, so the writes of its key wait",
			errors.New("it has held the key for five seconds, in a writer, a processor or another callback, or in a wait for the store or the write-behind queue"))
	}
}

// leaveBehindIfStuck takes the turn from a sweep that has been in one call of a listener since the
// last tick. Its key has gone from the store, so only the events of that key wait.
func (x *Executor) leaveBehindIfStuck(sw *sweep) {
	s, announced := &x.sweeper, sw.announced.Load()
	stuck := sw.announcing.Load() > 0 && announced == sw.seen
	if sw.seen = announced; !stuck {
		return
	}
	why := errors.New("another sweep goes on beside it")
	if s.stuck.Load() >= maxStuckSweeps {
		why = errors.New("too many are, so expired entries are not freed until one returns")
	} else if s.current.CompareAndSwap(sw, nil) {
		s.stuck.Add(1)
		<-s.turn
	}
	go x.Warn(x.Life, "a sweep is stuck in a listener", why) // a log handler must not hold up other caches
}

// idle reports whether a sweep would find nothing to do. It takes no lock, since a manager asks
// every cache several times a second.
func (x *Executor) idle() bool {
	s := x.Settings()
	return !s.Weak && !s.Soft && x.evictions.length.Load() == 0 && x.writes.trimmed() && x.Stack.Idle() && s.Memory.Idle()
}

package loading

import (
	"context"
	"fmt"
	"time"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/spi"
)

const (
	// maxRejoins bounds how often a miss starts again because the result of a load that
	// it joined may be older than the miss itself. After that it takes the result.
	maxRejoins = 8

	// maxDisplaced bounds the loads of a key for a caller that wants the value stored.
	// After that it fails.
	maxDisplaced = 4
)

// A waiter is one caller's place on a load.
type waiter struct {
	key        store.Key
	load       *load // nil if there is nothing to wait for
	remembered error // the failure that stands in for a load

	kind    kind // of load that the caller wants, whatever it has joined
	nested  bool // see load.nested
	later   bool // it is a future's, which nobody need be waiting for
	joined  bool // another caller started the load
	retries int32
}

// alone is a load and its batch, in one allocation.
type alone struct {
	load  load
	batch batch
	loads [1]*load
}

// joinOrStart gives a miss its load.
func (l *Loader) joinOrStart(ctx context.Context, w *waiter, src Source) error {
	var a *alone
	err := l.join(ctx, w, src, func() *load {
		a = new(alone)
		return &a.load
	})
	switch s := l.settings.Load(); {
	case w.load == nil || w.joined:
	case s.BatchSize > 0 && !src.AdHoc:
		l.batcher.add(ctx, l, s, w.load)
	default:
		a.loads[0] = w.load
		l.workers.run(l.open(&a.batch, ctx, src.single(), a.loads[:]))
	}
	return err
}

// join is joinOrStart, but takes a new load from newLoad, and leaves it to the caller
// to start.
func (l *Loader) join(ctx context.Context, w *waiter, src Source, newLoad func() *load) error {
	w.load, w.joined, w.remembered = nil, true, nil
	if src.Exists() && !src.AdHoc {
		w.remembered = l.Failure(w.key)
	}
	mayStart := src.Exists() && w.remembered == nil
	if !mayStart {
		w.load = loadOf(l.x.ClaimOn(w.key))
	}
	switch {
	case w.load == nil && !src.Exists():
		return nil
	case l.x.OwnedByCaller(ctx, w.key): // so that no load could store
		w.load = nil
		return l.x.WaitError(waits.ErrCycle)
	case mayStart:
		mine := newLoad().init(w.key, miss)
		if w.load = l.stake(mine, w.nested); w.load == mine {
			w.joined = false
			return nil
		}
	case w.load == nil:
		return nil
	default:
		if w.load.waiters.Add(1); w.nested {
			w.load.nested.Store(true)
		}
	}
	l.hurry(w.load)
	return nil
}

// startsLoad reports whether a miss of key would call src now.
func (l *Loader) startsLoad(key store.Key, src Source) bool {
	return src.Exists() && l.x.ClaimOn(key) == nil && (src.AdHoc || l.Failure(key) == nil)
}

// wait returns the result of the load of w, or of a later one if that will not do.
func (l *Loader) wait(ctx context.Context, w *waiter, src Source) (exec.Answer, error) {
	for w.load != nil {
		if a, err := l.awaitDone(ctx, w); a.OK || err != nil {
			return a, err
		}
		switch {
		case !l.doubts(w) && w.accepts():
			return l.result(ctx, w)
		case w.kind == miss:
			if a, err := l.x.Read(ctx, w.key, exec.Access); a.OK || err != nil {
				return a, err
			}
			if err := l.joinOrStart(ctx, w, src); err != nil {
				return exec.Answer{}, err
			}
		case w.retries < maxDisplaced:
			w.load = l.enqueue(ctx, []store.Key{w.key}, w.kind, src, true)[0].load
		default:
			return exec.Answer{}, l.x.Name.Fail(fault.ErrStore, fmt.Errorf("%d loaded values could not be stored: %w", w.retries, spi.ErrLeased))
		}
	}
	return l.failed(ctx, w.key, w.remembered)
}

// awaitDone waits for the load of w, unless it returns a stale value.
func (l *Loader) awaitDone(ctx context.Context, w *waiter) (a exec.Answer, err error) {
	ld := w.load
	await := func(ctx context.Context) error {
		if w.later {
			return l.await(ctx, ld, &ld.finishing, &ld.done)
		}
		return l.attend(ctx, ld, &ld.finishing, &ld.done)
	}
	if w.kind != miss || ld.kind == promised || l.settings.Load().ServeStaleAfter == 0 {
		err = await(ctx)
	} else {
		a, err = l.staleAfter(ctx, w.key, l.x.Settings().Clock.Instant().Real-ld.staked, await)
	}
	if err != nil { // a load goes on for one who has taken a stale value
		l.leave(ld)
	}
	return a, err
}

// staleAfter calls wait. If that is still waiting at ServeStaleAfter, of which spent has passed,
// it returns the stale value of key instead, provided that there is one.
func (l *Loader) staleAfter(ctx context.Context, key store.Key, spent time.Duration, wait func(context.Context) error) (exec.Answer, error) {
	if patience := l.settings.Load().ServeStaleAfter; patience > 0 {
		brief, cancel := context.WithTimeout(ctx, patience-spent)
		defer cancel()
		if err := wait(brief); err == nil || ctx.Err() != nil || brief.Err() == nil {
			return exec.Answer{}, err
		}
		why := l.x.Name.Fail(fault.ErrLoader, fmt.Errorf("no answer within the serveStaleAfter of %v: %w", patience, context.DeadlineExceeded))
		if a := l.x.Stale(ctx, key, why); a.OK {
			return a, nil
		}
	}
	return exec.Answer{}, wait(ctx)
}

// doubts reports whether w may have joined its load after a tag of the value was invalidated. Its
// next load begins after w has come, so there is no doubt about that.
func (l *Loader) doubts(w *waiter) bool {
	wantsValue := w.kind == miss || w.kind == refresh
	if !wantsValue || !w.joined || w.retries > 0 || w.load.err != nil || !l.x.Stack.TagsMoved(&w.load.claim.Fill) {
		return false
	}
	w.retries++
	return true
}

// accepts reports whether the result of the load, which is done, will do for w.
func (w *waiter) accepts() bool {
	switch outcome := w.load.outcome; {
	case outcome == fetched:
		return true
	case outcome == abandoned:
		return false
	case w.kind == miss: // which wants a value that is no older than the miss
		w.retries++
		return !w.joined || w.retries > maxRejoins
	case outcome == displaced: // the other kinds want one in the store
		w.retries++
		return false
	default: // and a refresh wants the source asked
		return w.kind != refresh || outcome != found
	}
}

// result returns what the load of w has come to.
func (l *Loader) result(ctx context.Context, w *waiter) (a exec.Answer, err error) {
	ld, r := w.load, &w.load.receipt
	if err = r.Err; ld.tolerated && w.kind == miss {
		err = nil
	}
	switch {
	case ld.err != nil && w.kind == miss:
		return l.failed(ctx, w.key, ld.err)
	case ld.err != nil && !fault.Absent(ld.err):
		return a, ld.err
	case ld.err != nil || !fault.Succeeded(err), w.kind == warm || w.kind == reload: // no value, or none wanted
		return a, err
	}

	// In a cache that copies, each waiter gets a copy of its own.
	var failure error
	if r.Data != nil {
		a.Value, failure = l.x.Stack.Value(&store.Record{Data: r.Data})
		failure = l.x.StoreError(ctx, failure)
	} else {
		a.Value, failure = l.x.Copy(ld.value)
	}
	if failure != nil {
		return exec.Answer{}, failure
	}
	if a.OK, a.Written, a.Deadline = true, r.Written, r.Deadline; r.Deadline == 0 { // not stored, so good only now
		a.Written = l.x.Settings().Clock.Now()
		a.Deadline = a.Written
	}
	return a, err
}

// failed answers a miss for which there is no value: with a stale one, if the loader has
// failed and there is one to serve.
func (l *Loader) failed(ctx context.Context, key store.Key, failure error) (exec.Answer, error) {
	if failure == nil || fault.Absent(failure) {
		return exec.Answer{}, nil
	}
	if l.x.Settings().StaleFor > 0 && fault.Is(failure, fault.ErrLoader) {
		if a := l.x.Stale(ctx, key, failure); a.OK {
			return a, nil
		}
	}
	return exec.Answer{}, failure
}

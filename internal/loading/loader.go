package loading

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/gate"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
)

// bulkSize is how many keys background work gives a bulk loader at once, unless the
// settings have a batch size.
const bulkSize = 1000

// A Source is the functions that a load may call. Any of them can be nil.
type Source struct {
	// One is an interface since a function becomes one without an allocation.
	One interface {
		Load(ctx context.Context, key any) (any, error)
	}
	Many   func(ctx context.Context, keys []store.Key) (Values, error)
	Reload func(ctx context.Context, key, old any) (any, error)

	// AdHoc marks a function given at the call. It is not batched with others, and the
	// loader's remembered failures do not apply to it.
	AdHoc bool
}

// Values is the map that a bulk loader has returned.
type Values interface {
	Get(key any) (value any, ok bool)
	Len() int
	Each(func(key, value any))
}

// Exists reports whether there is anything to load from.
func (src Source) Exists() bool { return src.One != nil || src.Many != nil }

// single returns src for loading key by key.
func (src Source) single() Source {
	if src.One != nil {
		src.Many = nil
	}
	return src
}

// Settings are what can change while a cache is in use. They are replaced whole.
type Settings struct {
	Source      Source
	ReadThrough bool // a miss loads from Source

	Timeout     time.Duration // zero for none
	Concurrency int           // of background work, and of a GetAll without a bulk loader

	MaxCalls int // of sources at once; zero for any number

	// ServeStaleAfter, unless it is zero, is the age of a load from which a miss would
	// rather have a stale value.
	ServeStaleAfter time.Duration

	BatchSize int // zero unless single misses are gathered
	BatchWait time.Duration
}

// MissSource returns what a miss loads from, which may be nothing.
func (s *Settings) MissSource() Source {
	if !s.ReadThrough {
		return Source{}
	}
	return s.Source
}

// sizeFor returns how many keys background work gives src at once.
func (s *Settings) sizeFor(src Source) int {
	if src.Many == nil {
		return 1
	}
	return cmp.Or(s.BatchSize, bulkSize)
}

// A Loader runs the loads of one cache. It needs [Loader.Init] and [Loader.Configure].
type Loader struct {
	// Admit checks and hashes a key that a bulk loader gave unasked.
	Admit func(key any) (store.Key, error)

	// Trace, unless it is nil, is told of each call of a source, by the name "load" or
	// "refresh". It returns the context for the call, and a function for its result.
	Trace func(ctx context.Context, name string, keys int) (context.Context, func(error))

	x        *exec.Executor
	settings atomic.Pointer[Settings]
	calls    *gate.Gate // of sources

	running, backlog room
	places           places
	workers          workers
	batcher          batcher
	background       pool.Pool
}

// Init makes l the loader of x.
func (l *Loader) Init(x *exec.Executor) {
	l.x, l.calls, l.workers.life = x, gate.New(), x.Life
}

// Configure replaces the settings.
func (l *Loader) Configure(s *Settings) {
	l.settings.Store(s)
	l.background.SetLimit(s.Concurrency)
	l.places.setLimit(s.MaxCalls)
}

// Stop follows [exec.Executor.Stop]. It fails the loads that are waiting for others to
// fill their batch, and ends the idle workers.
func (l *Loader) Stop() {
	l.batcher.send(nil)
	l.workers.retireAll()
}

// Drain follows Stop, and waits for the calls of sources that have not heeded it.
func (l *Loader) Drain(ctx context.Context) error { return l.calls.Close(ctx) }

// Failure returns the result of the last load of key, while that stands in for another.
func (l *Loader) Failure(key store.Key) error {
	if memory := l.x.Settings().Memory; memory != nil {
		return memory.Failure(key, l.x.Stack.Epoch())
	}
	return nil
}

// Get reads key, and on a miss waits for its load, from src if none is under way. With a
// source that is not AdHoc, it starts the refresh of a value that is due.
func (l *Loader) Get(ctx context.Context, key store.Key, use exec.Use, src Source) (exec.Answer, error) {
	a, err := l.read(ctx, key, use, src)
	if a.OK || err != nil {
		return a, err
	}
	return l.Miss(ctx, key, src)
}

func (l *Loader) read(ctx context.Context, key store.Key, use exec.Use, src Source) (exec.Answer, error) {
	a, err := l.x.Read(ctx, key, use)
	if a.Aged && !src.AdHoc {
		l.refreshAged(ctx, key)
	}
	return a, err
}

// Miss is Get for a caller that has just missed key, and has counted that.
func (l *Loader) Miss(ctx context.Context, key store.Key, src Source) (exec.Answer, error) {
	w := waiter{key: key, kind: miss, nested: l.x.Nested(ctx)}
	if l.crowded() && l.startsLoad(key, src) {
		a, err := l.staleAfter(ctx, key, 0, func(ctx context.Context) error { return l.awaitRoom(ctx, w.nested) })
		if a.OK || err != nil {
			return a, err
		}
	}
	if err := l.joinOrStart(ctx, &w, src); err != nil {
		return exec.Answer{}, err
	}
	return l.wait(ctx, &w, src)
}

// ForOwner asks the source for the value of an absent key that o owns. If there is one,
// o stores it, unless it goes on to decide otherwise.
func (l *Loader) ForOwner(o *exec.Op) (value any, found bool, err error) {
	ld, err := l.answerForOwner(o.Context(), o.Key())
	switch {
	case fault.Absent(err):
		if ld != nil && ld.kind == owned { // and not a failure that is remembered
			o.FoundNone(&ld.claim)
		}
		return nil, false, nil
	case err != nil:
		return nil, false, err
	}
	if value, err = l.x.Copy(ld.value); err != nil {
		return nil, false, err
	}
	if ld.kind != promised { // which puts its value itself, through the writer
		o.Fill(ld.value, &ld.claim)
	}
	return value, true, nil
}

func (l *Loader) answerForOwner(ctx context.Context, key store.Key) (*load, error) {
	for {
		if err := l.Failure(key); err != nil {
			return nil, err
		}
		if l.crowded() && l.x.ClaimOn(key) == nil {
			if err := l.awaitRoom(ctx, waits.From(ctx).Parent != nil || waits.InListener(ctx)); err != nil {
				return nil, err
			}
		}
		mine := new(load).init(key, owned)
		ld := l.stake(mine, false)
		if ld == mine {
			l.start(ctx, l.settings.Load().Source.single(), ld)
		}
		l.hurry(ld)
		if err := l.attend(ctx, ld, &ld.answering, &ld.answered); err != nil {
			l.leave(ld)
			return nil, err
		}
		// What a load found in the store has gone since: the owner has seen the key absent.
		if !ld.done.isSet() || ld.outcome != found && ld.outcome != abandoned {
			return ld, ld.err
		}
	}
}

// attend is await for a caller of the user's, who makes the load an attended one.
func (l *Loader) attend(ctx context.Context, ld *load, holder *waits.Holder, state *latch) error {
	l.running.add(-1)
	defer l.running.add(1)
	return l.await(ctx, ld, holder, state)
}

// await waits for ld to reach a state, on which the task in holder is working.
func (l *Loader) await(ctx context.Context, ld *load, holder *waits.Holder, state *latch) error {
	if state.isSet() {
		return nil
	}
	l.offerPlace(ctx, ld)
	done, err := waits.From(ctx).Await(holder)
	if err != nil {
		return l.x.WaitError(err)
	}
	defer done()
	return state.wait(ctx)
}

// limited returns ctx with the cache's time limit for a load.
func (l *Loader) limited(ctx context.Context) (context.Context, context.CancelFunc) {
	limit := l.settings.Load().Timeout
	if limit == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, limit, timeoutError(limit))
}

// timeoutError is the time limit that a load has exceeded.
type timeoutError int64

func (e timeoutError) Error() string {
	return fmt.Sprintf("no answer within the loadTimeout of %v", time.Duration(e))
}

func (timeoutError) Unwrap() error { return context.DeadlineExceeded }

// errOf returns the error of a load for which the source gave err.
func (l *Loader) errOf(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fault.ErrNotFound):
		return fault.ErrNotFound
	case l.x.Closed():
		return l.x.Name.Closed()
	}
	return l.x.Name.Fail(fault.ErrLoader, err)
}

package exec

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/gate"
	"github.com/larder-cache/larder/internal/keylock"
	"github.com/larder-cache/larder/internal/lifetime"
	"github.com/larder-cache/larder/internal/resilience"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/writers"
)

// remoteWidth is how many calls of a shared store a bulk operation keeps in flight,
// for the client to pipeline.
const remoteWidth = 128

// Settings are what can change while a cache is in use. They are replaced whole, and
// an operation sees one.
type Settings struct {
	Clock  *clock.Source
	Life   lifetime.Rules
	Memory *resilience.Memory // nil without resilience

	RefreshAfter, StaleFor, NotFoundFor time.Duration

	// Changed, unless it is nil, is told of each key that a user has put, removed or invalidated.
	Changed func(store.Key)

	LeastRenewal time.Duration // a read does not renew an entry by less
	LastTier     uint8         // the position of the authority

	Loads    bool // the cache has a loader, so a value can be had again
	Shared   bool // other processes use the authority too
	Tolerant bool // a read takes a failure of the store for a miss
	Copies   bool // readers get copies of values
	Weak     bool // the garbage collector can take keys or values
	Soft     bool // entries are given up when memory is short
	Advised  bool // some tier has an advisor
	Timings  bool
}

// Aged reports whether a value that was written then is due for a refresh.
func (s *Settings) Aged(written, now int64) bool {
	return s.RefreshAfter > 0 && now-written >= int64(s.RefreshAfter)
}

// Tolerates reports whether a read goes on in spite of err.
func (s *Settings) Tolerates(err error) bool { return s.Tolerant && fault.Is(err, fault.ErrStore) }

// Width returns how many keys of a bulk operation go to the store at once.
func (s *Settings) Width() int {
	if s.Shared {
		return remoteWidth
	}
	return 1
}

// An Executor runs the operations of one cache, on boxed keys and values. It needs
// [Executor.Init] and then [Executor.Open]. Its errors have their kinds.
type Executor struct {
	Stats    stats.Counters
	settings atomic.Pointer[Settings]
	keys     keylock.Table[slot]
	claimed  atomic.Bool // a claim has been staked at some time
	closed   atomic.Bool

	// These do not change once the executor is open.
	Name   fault.Cache
	Log    *slog.Logger
	Life   context.Context // ends when closing starts
	Hub    *delivery.Hub[Event]
	Stack  *store.Stack
	Writer writers.Writer[any, any]      // or nil
	Queue  *writing.Queue[any, any]      // nil unless writing behind
	Tags   func(key, value any) []string // nil unless the stack is tagged

	end      context.CancelFunc
	stopped  <-chan struct{} // of Life
	applying *gate.Gate      // operations between their writer and their events
	sweeper  sweeper

	collections atomic.Uint64 // the garbage collections that sweeps have seen
	warned      sync.Map      // when each message was last logged
	writes      writeLog
	evictions   evictionList
}

// Init readies x for about that many writers at once, or for the machine if zero.
func (x *Executor) Init(name string, log *slog.Logger, writers int) {
	x.Name, x.Log = fault.Cache(name), log
	x.Life, x.end = context.WithCancel(context.Background())
	x.stopped = x.Life.Done() // made now, since a later caller may be in a testing/synctest bubble
	x.Hub = delivery.NewHub[Event](func(err error) { log.Error("a listener failed", "error", err) })
	x.applying, x.sweeper.turn = gate.New(), make(chan struct{}, 1)
	x.Stats.Init()
	x.keys.Init(writers)
	x.writes.keys.Keep = generation
}

// Open opens the store. It takes the evictions of env for itself.
func (x *Executor) Open(ctx context.Context, s *Settings, env store.Env, layout store.Layout) (err error) {
	x.Configure(s)
	env.Dropped, env.Unheard = x.dropped, x.unheard
	x.Stack, err = store.Open(ctx, env, layout)
	return x.StoreError(ctx, err)
}

// Configure replaces the settings.
func (x *Executor) Configure(s *Settings) { x.settings.Store(s) }

// Settings returns the present settings.
func (x *Executor) Settings() *Settings { return x.settings.Load() }

// Closed reports whether [Executor.Stop] has been called.
func (x *Executor) Closed() bool { return x.closed.Load() }

// Usable is the first check of every call of a user's.
func (x *Executor) Usable(ctx context.Context) error {
	switch {
	case x.Closed():
		return x.Name.Closed()
	case ctx == nil:
		return x.Name.Invalid("the context is nil")
	}
	return nil
}

// Stop refuses new operations, and ends the waits for keys.
func (x *Executor) Stop() {
	x.closed.Store(true)
	x.end()
}

// Drain follows Stop. It lets the operations whose writers have run change the
// store, empties that if erase is set, and delivers the events that are left.
func (x *Executor) Drain(ctx context.Context, erase bool) error {
	errs := []error{x.Name.Fail(fault.ErrWriter, x.applying.Close(ctx))}
	if erase {
		errs = append(errs, x.StoreError(ctx, x.Stack.Clear(ctx)))
	}
	errs = append(errs, x.finishRemovals(ctx))
	x.AnnounceEvictions(ctx)
	return errors.Join(append(errs, x.Name.Fail(fault.ErrListener, x.Hub.Close(ctx)))...)
}

// Clear empties the cache, which revokes every claim.
func (x *Executor) Clear(ctx context.Context) error {
	if err := x.Usable(ctx); err != nil {
		return err
	}
	err := x.Stack.Clear(ctx)
	x.Settings().Memory.Clear()
	x.withdrawPromises()
	return x.StoreError(ctx, err)
}

// Copy returns value, as a copy if the cache promises its readers one.
func (x *Executor) Copy(value any) (any, error) {
	if !x.Settings().Copies {
		return value, nil
	}
	value, err := x.Stack.Copy(value)
	return value, x.StoreError(x.Life, err)
}

// StoreError gives an error of the stack its kind, and counts it if it is the
// provider's.
func (x *Executor) StoreError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	return x.storeError(ctx, err)
}

func (x *Executor) storeError(ctx context.Context, err error) error {
	cancelled := x.Closed() && errors.Is(err, context.Canceled)
	if cancelled || errors.Is(err, store.ErrClosed) {
		return x.Name.Closed()
	}
	if known, ok := errors.AsType[*store.Error](err); ok {
		return x.Name.Fail(known.Kind, known.Err)
	}
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return ctx.Err()
	}
	x.Stats.Add(stats.StoreFailures, 1)
	return x.Name.Fail(fault.ErrStore, err)
}

// WaitError gives the error of a wait for a key, a load or room its kind.
func (x *Executor) WaitError(err error) error {
	switch {
	case err == nil:
	case errors.Is(err, waits.ErrCycle):
		return x.Name.Fail(fault.ErrDeadlock, errors.New("user code waits for a key that is held by itself, or by code that waits for it"))
	case errors.Is(err, keylock.ErrGaveUp), errors.Is(err, delivery.ErrGaveUp):
		return x.Name.Closed()
	}
	return err
}

// Warn logs a failure that can come with every request, so each message at most
// once a second. The statistics have the count.
func (x *Executor) Warn(ctx context.Context, message string, err error) {
	x.log(ctx, slog.LevelWarn, message, err)
}

func (x *Executor) log(ctx context.Context, level slog.Level, message string, err error) {
	now := time.Now()
	last, known := x.warned.LoadOrStore(message, now)
	if !known || now.Sub(last.(time.Time)) >= time.Second && x.warned.CompareAndSwap(message, last, now) {
		x.Log.Log(ctx, level, message, "error", err)
	}
}

// A Timing is an operation whose time goes to a counter. The zero one is not timed.
type Timing struct {
	x     *Executor
	which stats.Counter
	began clock.Instant
}

// Time starts to time an operation, if the cache keeps timings.
func (x *Executor) Time(which stats.Counter) Timing {
	if s := x.Settings(); s.Timings {
		return Timing{x, which, s.Clock.Instant()}
	}
	return Timing{}
}

// Stop counts the time.
func (t Timing) Stop() {
	if t.x != nil {
		t.x.Stats.Add(t.which, uint64(t.x.Settings().Clock.Instant().Sub(t.began)))
	}
}

package tck

import (
	"cmp"
	"context"
	"math"
	"sync/atomic"

	"github.com/larder-cache/larder/spi"
)

// A guard stands between a manager and the provider. It turns a panic into a
// failure on whichever goroutine the manager makes the call, and lets a case
// fail or pause calls.
type guard struct {
	t       *trial
	process process
	rename  string // if set, the name of every store

	open atomic.Int64              // stores that are not closed yet
	last atomic.Pointer[spi.Store] // the provider's own store, from the latest Open
	line atomic.Pointer[line]      // from the latest Watch
	hook atomic.Pointer[func(point) error]
}

func (t *trial) newGuard() *guard { return &guard{t: t, process: lasting(t.provider)} }

// A point is a moment in a store's call at which the hook runs.
type point int

const (
	beforeReading point = iota
	afterReading
	beforeWriting
	afterWriting
	beforeRanging
)

// intercept replaces the hook. An error that it returns before a call of a byte
// store is that call's result.
func (g *guard) intercept(hook func(point) error) { g.hook.Store(&hook) }

func (g *guard) restore() { g.hook.Store(nil) }

func (g *guard) at(p point) error {
	if hook := g.hook.Load(); hook != nil {
		return (*hook)(p)
	}
	return nil
}

// around makes a call between two points.
func (g *guard) around(before, after point, call func() error) (err error) {
	defer g.t.catch(&err)
	if err := g.at(before); err != nil {
		return err
	}
	if err := call(); err != nil {
		return g.t.noted(err)
	}
	return g.at(after)
}

func (g *guard) read(call func() error) error  { return g.around(beforeReading, afterReading, call) }
func (g *guard) write(call func() error) error { return g.around(beforeWriting, afterWriting, call) }

// listing fails the case if the manager asks an unlisted store for a listing.
func (g *guard) listing(call string) {
	if g.t.traits.Unlisted {
		g.t.errorf("the manager called %s of a store that declares Unlisted", call)
	}
}

// ranging makes a call that yields keys, which it passes through keep.
func (g *guard) ranging(name string, call func(keep func(string) string) error) error {
	g.listing(name)
	var given givenKeys
	defer given.check(g.t, name)
	return g.around(beforeRanging, afterReading, func() error { return call(given.keep) })
}

// writeKey is write for a call that may store under key.
func (g *guard) writeKey(key string, call func() error) error {
	g.t.know(key)
	return g.write(call)
}

func (g *guard) Traits() spi.Traits { return g.t.traits }

// Open returns a store with the same optional interfaces as the provider's, so
// that the manager takes the same paths. SizeLimiter, WeightReporter, EmptyKeeper,
// Restorer, Locator, Unwrapper and those about headers are always there, with the answers that their
// absence stands for.
func (g *guard) Open(ctx context.Context, cfg spi.Config) (_ spi.Store, err error) {
	defer g.t.catch(&err)
	cfg.Name = cmp.Or(g.rename, cfg.Name)
	raw, err := g.process.Open(ctx, cfg)
	if err != nil {
		return nil, err
	}
	g.open.Add(1)
	g.last.Store(&raw)
	base := guarded{g, raw}
	if g.t.objects() {
		s := guardedObjects{base, raw.(spi.ObjectStore)}
		if g.t.resizer {
			return struct {
				guardedObjects
				guardedResizer
			}{s, guardedResizer(base)}, nil
		}
		return s, nil
	}
	s := guardedBytes{base, raw.(spi.ByteStore)}
	if g.t.shared() {
		return extendShared(guardedShared{s, raw.(spi.SharedStore)}), nil
	}
	return extendBytes(s), nil
}

type guarded struct {
	g   *guard
	raw spi.Store
}

func (s guarded) Len(ctx context.Context) (_ int, err error) {
	defer s.g.t.catch(&err)
	s.g.listing("Len")
	n, err := s.raw.Len(ctx)
	return n, s.g.t.noted(err)
}

func (s guarded) Clear(ctx context.Context) error {
	return s.g.write(func() error { return s.raw.Clear(ctx) })
}

func (s guarded) Close() (err error) {
	defer s.g.t.catch(&err)
	s.g.open.Add(-1)
	return s.g.t.noted(s.raw.Close())
}

func (s guarded) Unwrap() any {
	if u, ok := s.raw.(spi.Unwrapper); ok {
		return u.Unwrap()
	}
	return s.raw
}

// guardedObjects ignores the hook's errors, since its methods cannot fail.
type guardedObjects struct {
	guarded
	objects spi.ObjectStore
}

func (s guardedObjects) Get(hash uint64) (e *spi.Entry) {
	_ = s.g.read(func() error { e = s.objects.Get(hash); return nil })
	return e
}

func (s guardedObjects) Set(e *spi.Entry) (old *spi.Entry) {
	_ = s.g.write(func() error { old = s.objects.Set(e); return nil })
	return old
}

func (s guardedObjects) Delete(hash uint64) (old *spi.Entry) {
	_ = s.g.write(func() error { old = s.objects.Delete(hash); return nil })
	return old
}

func (s guardedObjects) Range(yield func(*spi.Entry) bool) {
	_ = s.g.ranging("Range", func(func(string) string) error { s.objects.Range(yield); return nil })
}

type guardedBytes struct {
	guarded
	bytes spi.ByteStore
}

func (s guardedBytes) Get(ctx context.Context, key string) (value []byte, err error) {
	err = s.g.read(func() error { value, err = s.bytes.Get(ctx, key); return err })
	return value, err
}

func (s guardedBytes) Set(ctx context.Context, key string, item spi.Item) error {
	return s.g.writeKey(key, func() error { return s.bytes.Set(ctx, key, item) })
}

func (s guardedBytes) Delete(ctx context.Context, key string) error {
	return s.g.write(func() error { return s.bytes.Delete(ctx, key) })
}

func (s guardedBytes) Range(ctx context.Context, yield func(string, []byte) bool) error {
	return s.g.ranging("Range", func(keep func(string) string) error {
		return s.bytes.Range(ctx, func(key string, value []byte) bool { return yield(keep(key), value) })
	})
}

func (s guardedBytes) MaxEntryBytes() int64 {
	defer s.g.t.catch(nil)
	if l, ok := s.raw.(spi.SizeLimiter); ok {
		return l.MaxEntryBytes()
	}
	return math.MaxInt64
}

func (s guardedBytes) Weight() int64 {
	defer s.g.t.catch(nil)
	if scale, ok := s.raw.(spi.WeightReporter); ok {
		return scale.Weight()
	}
	return -1
}

type guardedShared struct {
	guardedBytes
	shared spi.SharedStore
}

func (s guardedShared) KeepsEmpty() bool { return s.g.t.emptyKeeper }

func (s guardedShared) Swap(ctx context.Context, key string, item spi.Item) (old []byte, err error) {
	err = s.g.writeKey(key, func() error { old, err = s.shared.Swap(ctx, key, item); return err })
	return old, err
}

func (s guardedShared) CompareAndSwap(ctx context.Context, key string, old []byte, item spi.Item) (ok bool, err error) {
	err = s.g.write(func() error { ok, err = s.shared.CompareAndSwap(ctx, key, old, item); return err })
	return ok, err
}

func (s guardedShared) Lease(ctx context.Context, key string, mode spi.LeaseMode) (_ spi.Lease, _ []byte, err error) {
	defer s.g.t.catch(&err)
	if err := s.g.at(beforeReading); err != nil {
		return nil, nil, err
	}
	s.g.t.know(key)
	l, value, err := s.shared.Lease(ctx, key, mode)
	if err != nil {
		return nil, nil, s.g.t.noted(err)
	}
	return guardedLease{s.g, l}, value, nil
}

type guardedLease struct {
	g     *guard
	lease spi.Lease
}

func (l guardedLease) Commit(ctx context.Context, item spi.Item) error {
	reached := false
	err := l.g.write(func() error { reached = true; return l.lease.Commit(ctx, item) })
	if !reached {
		_ = l.Release(ctx) // a commit ends its lease, even if it fails
	}
	return err
}

func (l guardedLease) Release(ctx context.Context) (err error) {
	defer l.g.t.catch(&err)
	return l.g.t.noted(l.lease.Release(ctx))
}

func (l guardedLease) Restore(ctx context.Context) (err error) {
	defer l.g.t.catch(&err)
	if restorer, ok := l.lease.(spi.Restorer); ok {
		return l.g.t.noted(restorer.Restore(ctx))
	}
	return l.g.t.noted(l.lease.Release(ctx))
}

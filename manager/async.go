package manager

import (
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
)

// loadAllBatch is how many keys LoadAll gives a bulk loader at once, unless
// loadBatch sets a size.
const loadAllBatch = 1000

// Async is the view of a cache whose loads are futures. It shares everything
// with the cache: a load that is in flight is one load for both.
//
// Its methods read the store, and then return without waiting for the source.
// The work keeps the values of their context, and not its cancellation. The
// future of a key that has no value fails with [ErrNotFound].
type Async[K comparable, V any] struct {
	c *Cache[K, V]
}

// Async returns the view with futures.
func (c *Cache[K, V]) Async() Async[K, V] { return Async[K, V]{c} }

// Get is [Cache.Get].
func (v Async[K, V]) Get(ctx context.Context, key K) *Future[V] {
	return v.get(ctx, key, asGet, v.c.setup.Load().missSource())
}

// GetFunc is Get with fn in place of the loader. As with any load, the value
// does not go to the writer, and a failure leaves no entry.
func (v Async[K, V]) GetFunc(ctx context.Context, key K, fn func(context.Context, K) (V, error)) *Future[V] {
	if fn == nil {
		return completed(*new(V), invalid(v.c.name, "the function is nil"))
	}
	return v.get(ctx, key, asPeek, source[K, V]{one: fn, adHoc: true})
}

func (v Async[K, V]) get(ctx context.Context, key K, use usage, src source[K, V]) *Future[V] {
	var a answer[V]
	k, err := v.c.admit(ctx, key)
	if err == nil {
		err = v.c.lookUp(ctx, k, use, &a)
	}
	if err != nil || a.ok {
		return completed(a.value, err)
	}
	ctx = unbound(ctx)
	b, err := v.c.board(ctx, v.c.setup.Load(), k, src)
	if err != nil {
		return completed(a.value, err)
	}
	return v.future(ctx, k, src, b)
}

// unbound returns a context for work that its caller does not wait for.
func unbound(ctx context.Context) context.Context {
	return waits.With(context.WithoutCancel(ctx), nil)
}

func (v Async[K, V]) future(ctx context.Context, key store.Key[K], src source[K, V], b boarding[K, V]) *Future[V] {
	result := func() (V, error) {
		var a answer[V]
		err := v.c.ride(ctx, key, src, b, &a)
		if err == nil && !a.ok {
			err = ErrNotFound
		}
		return a.value, err
	}
	if b.flight == nil && b.cached == nil {
		return completed(result())
	}
	f := later(result)
	if b.flight != nil {
		b.flight.nested.Store(true) // there is no telling who waits for f
		f.holder = &b.flight.holder
	}
	return f
}

// GetAll is [Cache.GetAll].
func (v Async[K, V]) GetAll(ctx context.Context, keys []K) *Future[map[K]V] {
	return v.getAll(ctx, keys, v.c.setup.Load().missSource())
}

// GetAllFunc is GetAll with fn in place of the loader, as a [BulkLoader].
func (v Async[K, V]) GetAllFunc(ctx context.Context, keys []K, fn func(context.Context, []K) (map[K]V, error)) *Future[map[K]V] {
	if fn == nil {
		return completed[map[K]V](nil, invalid(v.c.name, "the function is nil"))
	}
	return v.getAll(ctx, keys, source[K, V]{many: fn, adHoc: true})
}

func (v Async[K, V]) getAll(ctx context.Context, keys []K, src source[K, V]) *Future[map[K]V] {
	if err := v.c.usable(ctx); err != nil {
		return completed[map[K]V](nil, err)
	}
	wait := v.c.getAll(waits.With(ctx, nil), keys, asGet, src)
	return later(func() (map[K]V, error) { return wait(unbound(ctx)) })
}

// Peek is [Cache.Peek], but also finds a key whose value is pending.
func (v Async[K, V]) Peek(ctx context.Context, key K) (*Future[V], bool, error) {
	k, err := v.c.admit(ctx, key)
	if err != nil {
		return nil, false, err
	}
	pending := v.c.keys.flightOf(k.Hash) // first, since it may land during the read
	var a answer[V]
	if err = v.c.lookUp(ctx, k, asPeek, &a); a.ok {
		return completed(a.value, nil), true, err
	}
	if err != nil || pending == nil {
		return nil, false, err
	}
	return v.future(unbound(ctx), k, source[K, V]{}, boarding[K, V]{flight: pending}), true, nil
}

// All yields each entry as a completed future, and each key whose value is
// pending. A failure of the store ends it, with the zero key and a failed future.
func (v Async[K, V]) All(ctx context.Context) iter.Seq2[K, *Future[V]] {
	return func(yield func(K, *Future[V]) bool) {
		pending := map[K]*flight[K, V]{}
		for _, f := range v.c.keys.allFlights() {
			pending[f.key.Key] = f
		}
		for e, err := range v.c.Entries(ctx) {
			delete(pending, e.Key)
			if !yield(e.Key, completed(e.Value, err)) || err != nil {
				return
			}
		}
		for key, f := range pending {
			if !yield(key, v.future(unbound(ctx), f.key, source[K, V]{}, boarding[K, V]{flight: f})) {
				return
			}
		}
	}
}

// Put makes the result of f the value of key. The present value goes at once,
// without the writer, and Get waits for f. Its value is then put, through the
// writer, unless a later write has come first. If f fails, or outlasts the
// cache's loadTimeout, key is left with no value.
func (v Async[K, V]) Put(ctx context.Context, key K, f *Future[V]) error {
	if f == nil || f.done == nil {
		return invalid(v.c.name, "the future is nil")
	}
	var promise *flight[K, V]
	defer func() {
		if promise != nil {
			go v.c.keepPromise(ctx, promise, f)
		}
	}()
	_, err := v.c.execute(ctx, key, store.Write, func(o *op[K, V]) error {
		o.action = actDrop
		promise, _ = v.c.claim(ctx, o.key, flightPromise, false, nil)
		o.promise = promise
		return nil
	})
	return err
}

// Refresh loads key in the background, and stores the result unless a write
// comes first. The old value is served meanwhile, and stays if the load fails,
// which is logged. If the source has no such key, the entry is removed. A
// refresh joins a load of the key that is in flight.
func (v Async[K, V]) Refresh(ctx context.Context, key K) *Future[V] {
	all := v.RefreshAll(ctx, []K{key})
	return later(func() (V, error) {
		<-all.done
		value, ok := all.value[key]
		if bulk, is := errors.AsType[*BulkError[K]](all.err); is && kindOf(all.err) != nil && bulk.Failed[key] != nil {
			return value, bulk.Failed[key]
		} else if all.err == nil && !ok {
			return value, ErrNotFound
		}
		return value, all.err
	})
}

// RefreshAll is Refresh for many keys, with one call of a [BulkLoader] that is
// not a [Reloader]. If some keys fail, the future has the others beside a
// [*BulkError].
func (v Async[K, V]) RefreshAll(ctx context.Context, keys []K) *Future[map[K]V] {
	c, s := v.c, v.c.setup.Load()
	admitted, err := v.admitLoad(ctx, s, keys)
	if err != nil {
		return completed[map[K]V](nil, err)
	}
	src := s.source
	if src.reload != nil || len(admitted) == 1 {
		src = src.single()
	}
	nested := c.inUserCode(ctx)
	ctx = unbound(ctx)
	flights := c.loadSoon(ctx, admitted, flightRefresh, src, nested)

	return later(func() (map[K]V, error) {
		values := make(map[K]V, len(flights))
		var result outcomes[K]
		for _, f := range flights {
			var a answer[V]
			if result.add(f.key.Key, c.outcome(ctx, f, flightRefresh, src, &a)); a.ok {
				values[f.key.Key] = a.value
			}
		}
		return values, result.err()
	})
}

// LoadAll loads the keys that have no value, in the background, whether or not
// the cache reads through. It keeps to loadConcurrency, and gives a [BulkLoader]
// at most loadBatch.size keys at once, or else 1,000. If any key fails, the
// future fails with a [*BulkError].
func (v Async[K, V]) LoadAll(ctx context.Context, keys []K) *Future[struct{}] {
	return v.loadAll(ctx, keys, flightMiss)
}

// ReloadAll is LoadAll for every key, with a value or without. It does not rely
// on a load that began before the call.
func (v Async[K, V]) ReloadAll(ctx context.Context, keys []K) *Future[struct{}] {
	return v.loadAll(ctx, keys, flightReload)
}

func (v Async[K, V]) loadAll(ctx context.Context, keys []K, kind flightKind) *Future[struct{}] {
	c, s := v.c, v.c.setup.Load()
	admitted, err := v.admitLoad(ctx, s, keys)
	if err != nil {
		return completed(struct{}{}, err)
	}
	src, size := s.source, 1
	if src.reload = nil; src.many != nil {
		size = s.bulkSize()
	}
	batches := slices.Collect(slices.Chunk(admitted, size))
	nested := c.inUserCode(ctx)
	ctx = unbound(ctx)

	return later(func() (struct{}, error) {
		errs := make([]error, len(admitted))
		pool.Each(len(batches), s.def.LoadConcurrency, func(i int) {
			for j, f := range c.loadSoon(ctx, batches[i], kind, src, nested) {
				errs[i*size+j] = c.outcome(ctx, f, kind, src, nil)
			}
		})
		var result outcomes[K]
		for i, key := range admitted {
			result.add(key.Key, errs[i])
		}
		return struct{}{}, result.err()
	})
}

func (v Async[K, V]) admitLoad(ctx context.Context, s *setup[K, V], keys []K) ([]store.Key[K], error) {
	admitted, err := v.c.admitAll(ctx, keys)
	if err == nil && !s.source.exists() {
		err = invalid(v.c.name, "there is no loader")
	}
	return admitted, err
}

package manager

import (
	"context"
	"slices"
	"sync"

	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
)

// loadAllBatch is how many keys LoadAll gives a bulk loader at once, unless
// loadBatch sets a size.
const loadAllBatch = 1000

// asyncEngine is an [Async].
type asyncEngine struct {
	c *engine
}

func (v asyncEngine) Get(ctx context.Context, key any) *promise {
	return v.get(ctx, key, asGet, v.c.setup.Load().missSource())
}

func (v asyncEngine) GetFunc(ctx context.Context, key any, fn func(context.Context, any) (any, error)) *promise {
	if fn == nil {
		return completed(nil, v.c.errNilFunc())
	}
	return v.get(ctx, key, asPeek, source{one: fn, adHoc: true})
}

func (v asyncEngine) get(ctx context.Context, key any, use usage, src source) *promise {
	var a answer
	k, err := v.c.admit(ctx, key)
	if err == nil {
		err = v.c.lookUp(ctx, k, use, &a)
	}
	if err != nil || a.ok {
		return completed(a.value, err)
	}
	if v.c.startsLoad(v.c.setup.Load(), k, src) {
		if err := v.awaitRoom(ctx); err != nil {
			return completed(nil, err)
		}
	}
	ctx, src.forFuture = unbound(ctx), true
	b, err := v.c.board(ctx, v.c.setup.Load(), k, src)
	if err != nil {
		return completed(a.value, err)
	}
	return v.future(ctx, k, src, b)
}

// awaitRoom waits for the listeners' queues before a load, which cannot do so
// itself, since anybody may be waiting for its future.
func (v asyncEngine) awaitRoom(ctx context.Context) error { return v.c.hub.AwaitRoom(ctx) }

// unbound returns a context for work that its caller does not wait for.
func unbound(ctx context.Context) context.Context {
	return waits.With(context.WithoutCancel(ctx), nil)
}

// A job is the work behind a future of many keys. It is a task, so that user
// code which waits for the future can be told that it would wait for ever.
type job struct {
	ctx    context.Context
	task   waits.Task
	holder waits.Holder
}

func newJob(ctx context.Context) *job {
	j := new(job)
	j.ctx = waits.With(context.WithoutCancel(ctx), &j.task)
	j.holder.Store(&j.task)
	return j
}

func (j *job) run(fn func() (any, error)) *promise {
	p := later(func() (any, error) {
		defer j.task.End()
		return fn()
	})
	p.holder = &j.holder
	return p
}

func (v asyncEngine) future(ctx context.Context, key store.Key, src source, b boarding) *promise {
	result := func() (any, error) {
		var a answer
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

func (v asyncEngine) GetAll(ctx context.Context, keys []any) *promise {
	return v.getAll(ctx, keys, asGet, v.c.setup.Load().missSource())
}

func (v asyncEngine) GetAllFunc(ctx context.Context, keys []any, fn func(context.Context, []any) (map[any]any, error)) *promise {
	if fn == nil {
		return completed(nil, v.c.errNilFunc())
	}
	return v.getAll(ctx, keys, asPeek, source{many: fn, adHoc: true})
}

func (v asyncEngine) getAll(ctx context.Context, keys []any, use usage, src source) *promise {
	if err := v.c.usable(ctx); err != nil {
		return completed(nil, err)
	}
	j := newJob(ctx)
	room := sync.OnceValue(func() error { return v.awaitRoom(ctx) })
	wait := v.c.getAll(waits.With(ctx, &j.task), keys, use, src, room)
	return j.run(func() (any, error) {
		values, err := wait(j.ctx)
		return v.c.typing.valueMap(values), err
	})
}

func (v asyncEngine) Peek(ctx context.Context, key any) (*promise, bool, error) {
	k, err := v.c.admit(ctx, key)
	if err != nil {
		return nil, false, err
	}
	pending := v.c.pending(k) // first, since it may land during the read
	var a answer
	if err = v.c.lookUp(ctx, k, asPeek, &a); a.ok {
		return completed(a.value, nil), true, err
	}
	if err != nil || pending == nil {
		return nil, false, err
	}
	return v.future(unbound(ctx), k, source{}, boarding{flight: pending}), true, nil
}

func (v asyncEngine) All(ctx context.Context, yield func(any, *promise) bool) {
	pending := map[any]*flight{}
	for _, f := range v.c.keys.allFlights() {
		pending[f.key.Key] = f
	}
	more := true
	err := v.c.walk(ctx, false, func(e Entry[any, any]) bool {
		delete(pending, e.Key)
		more = yield(e.Key, completed(e.Value, nil))
		return more
	})
	if err != nil {
		yield(nil, completed(nil, err))
		return
	}
	for key, f := range pending {
		if more = more && yield(key, v.future(unbound(ctx), f.key, source{}, boarding{flight: f})); !more {
			return
		}
	}
}

func (v asyncEngine) Put(ctx context.Context, key any, f *promise) error {
	if f == nil {
		return invalid(v.c.name, "the future is nil")
	}
	select {
	case <-f.done:
		if f.err == nil {
			return v.c.Put(ctx, key, f.value)
		}
	default:
	}
	_, err := v.c.execute(ctx, key, store.Write, func(o *op) error {
		o.action = actDrop
		o.promise, _ = v.c.claim(ctx, o.key, flightPromise, false, nil)
		go v.c.keepPromise(ctx, o.promise, f) // now, since a listener may wait for it
		return nil
	})
	return err
}

func (v asyncEngine) Refresh(ctx context.Context, key any) *promise {
	flights, j, wait, err := v.refresh(ctx, []any{key})
	if err != nil {
		return completed(nil, err)
	}
	return j.run(func() (any, error) {
		var a answer
		err := wait(flights[0], &a)
		if err == nil && !a.ok {
			err = ErrNotFound
		}
		return a.value, err
	})
}

func (v asyncEngine) RefreshAll(ctx context.Context, keys []any) *promise {
	flights, j, wait, err := v.refresh(ctx, keys)
	if err != nil {
		return completed(nil, err)
	}
	return j.run(func() (any, error) {
		values := make(map[any]any, len(flights))
		var result outcomes
		for _, f := range flights {
			var a answer
			if result.add(f.key.Key, wait(f, &a)); a.ok {
				values[f.key.Key] = a.value
			}
		}
		return v.c.typing.valueMap(values), v.c.errorOf(&result)
	})
}

// refresh returns the flight of each key, their job, and the function that waits for one.
func (v asyncEngine) refresh(ctx context.Context, keys []any) ([]*flight, *job, func(*flight, *answer) error, error) {
	c, s := v.c, v.c.setup.Load()
	admitted, err := v.admitLoad(ctx, s, keys)
	if err != nil {
		return nil, nil, nil, err
	}
	src := s.source
	if src.reload != nil || len(admitted) == 1 {
		src = src.single()
	}
	nested, j := c.inUserCode(ctx), newJob(ctx)
	ctx = j.ctx
	wait := func(f *flight, a *answer) error { return c.outcome(ctx, f, flightRefresh, src, a) }
	return c.loadSoon(ctx, admitted, flightRefresh, src, nested), j, wait, nil
}

func (v asyncEngine) LoadAll(ctx context.Context, keys []any) *promise {
	return v.loadAll(ctx, keys, flightMiss)
}

func (v asyncEngine) ReloadAll(ctx context.Context, keys []any) *promise {
	return v.loadAll(ctx, keys, flightReload)
}

func (v asyncEngine) loadAll(ctx context.Context, keys []any, kind flightKind) *promise {
	c, s := v.c, v.c.setup.Load()
	admitted, err := v.admitLoad(ctx, s, keys)
	if err != nil {
		return completed(nil, err)
	}
	src, size := s.source, 1
	if src.reload = nil; src.many != nil {
		size = s.bulkSize()
	}
	batches := slices.Collect(slices.Chunk(admitted, size))
	nested, j := c.inUserCode(ctx), newJob(ctx)
	ctx = j.ctx

	return j.run(func() (any, error) {
		errs := make([]error, len(admitted))
		pool.Each(len(batches), s.def.LoadConcurrency, func(i int) {
			for n, f := range c.loadSoon(ctx, batches[i], kind, src, nested) {
				errs[i*size+n] = c.outcome(ctx, f, kind, src, nil)
			}
		})
		var result outcomes
		for i, key := range admitted {
			result.add(key.Key, errs[i])
		}
		return nil, c.errorOf(&result)
	})
}

func (v asyncEngine) admitLoad(ctx context.Context, s *setup, keys []any) ([]store.Key, error) {
	admitted, err := v.c.admitAll(ctx, keys)
	if err == nil && !s.source.exists() {
		err = invalid(v.c.name, "there is no loader")
	}
	return admitted, err
}

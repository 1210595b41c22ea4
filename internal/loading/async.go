package loading

import (
	"context"
	"slices"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
)

// GetLater is [Loader.Get] with a future for its result.
func (l *Loader) GetLater(ctx context.Context, key store.Key, src Source) *future.Future {
	a, err := l.read(ctx, key, exec.Peek, src)
	if a.OK || err != nil {
		return future.Of(a.Value, err)
	}
	if nested := l.x.Nested(ctx); l.startsLoad(key, src) {
		if a, err = l.staleAfter(ctx, key, 0, func(ctx context.Context) error { return l.awaitAllRoom(ctx, nested) }); a.OK {
			return future.Of(a.Value, nil)
		}
	}
	w := &waiter{key: key, nested: true, later: true}
	if ctx = unbound(ctx); err == nil {
		err = l.joinOrStart(ctx, w, src)
	}
	if err != nil {
		return future.Of(nil, err)
	}
	return l.futureOf(ctx, w, src)
}

// unbound returns a context for work that its caller does not wait for.
func unbound(ctx context.Context) context.Context {
	return waits.With(context.WithoutCancel(ctx), nil)
}

func (l *Loader) futureOf(ctx context.Context, w *waiter, src Source) *future.Future {
	ctx, awaited := l.lendOnWait(ctx)
	result := func() (any, error) { return valueOf(l.wait(ctx, w, src)) }
	ld := w.load
	switch {
	case ld != nil:
		f := future.Go(result)
		f.Holder, f.Awaited = &ld.finishing, awaited
		return f
	case w.remembered != nil: // a stale value may have to be waited for
		return future.Go(result)
	}
	return future.Of(result())
}

// valueOf returns the result of a read as a future has it.
func valueOf(a exec.Answer, err error) (any, error) {
	if err == nil && !a.OK {
		err = fault.ErrNotFound
	}
	return a.Value, err
}

// Pending returns the future of the load that has the claim c.
func (l *Loader) Pending(ctx context.Context, c *exec.Claim) *future.Future {
	ld := loadOf(c)
	ld.nested.Store(true)
	ld.waiters.Add(1)
	return l.futureOf(unbound(ctx), &waiter{key: c.Key, nested: true, later: true, load: ld, joined: true}, Source{})
}

// A Job is the work behind a future. It is a task, so that user code which
// waits for the future can be told that it would wait for ever.
type Job struct {
	ctx     context.Context
	task    waits.Task
	holder  waits.Holder
	awaited func(context.Context)

	// wait gives got each key that has a value, and returns the errors.
	wait func(got func(key, value any)) fault.Outcomes
}

func (l *Loader) newJob(ctx context.Context) *Job {
	j := new(Job)
	j.ctx, j.awaited = l.lendOnWait(waits.With(context.WithoutCancel(ctx), &j.task))
	j.holder.Store(&j.task)
	return j
}

// Future gives got each key that has a value, and then has the result that result makes
// of the errors.
func (j *Job) Future(got func(key, value any), result func(fault.Outcomes) (any, error)) *future.Future {
	return j.run(func() (any, error) { return result(j.wait(got)) })
}

func (j *Job) run(work func() (any, error)) *future.Future {
	f := future.Go(func() (any, error) {
		defer j.task.End()
		return work()
	})
	f.Holder, f.Awaited = &j.holder, j.awaited
	return f
}

// GetAllLater is [Loader.GetAll] as a job.
func (l *Loader) GetAllLater(ctx context.Context, keys []store.Key, src Source) (*Job, error) {
	j, bulk := l.newJob(ctx), Bulk{l: l, source: src, later: true, nested: l.x.Nested(ctx), rest: keys}
	err := bulk.advance(waits.With(ctx, &j.task))
	j.wait = func(got func(key, value any)) fault.Outcomes { return bulk.Wait(j.ctx, got) }
	return j, err
}

// Refresh loads key in the background, whether or not it has a value.
func (l *Loader) Refresh(ctx context.Context, key store.Key) *future.Future {
	j, src := l.newJob(ctx), l.settings.Load().Source.single()
	w := l.enqueue(j.ctx, []store.Key{key}, refresh, src, l.x.Nested(ctx))[0]
	return j.run(func() (any, error) { return valueOf(l.wait(j.ctx, &w, src)) })
}

// RefreshAll is Refresh for some distinct keys.
func (l *Loader) RefreshAll(ctx context.Context, keys []store.Key) *Job {
	j, src := l.newJob(ctx), l.settings.Load().Source
	if src.Reload != nil || len(keys) == 1 {
		src = src.single()
	}
	bulk := Bulk{l: l, source: src, later: true}
	for _, w := range l.enqueue(j.ctx, keys, refresh, src, l.x.Nested(ctx)) {
		bulk.items = append(bulk.items, item{waiter: w})
	}
	j.wait = func(got func(key, value any)) fault.Outcomes { return bulk.Wait(j.ctx, got) }
	return j
}

// LoadAll loads the keys that have no value or, with all, every one. Its job gives no values.
func (l *Loader) LoadAll(ctx context.Context, keys []store.Key, all bool) *Job {
	j, s, k, nested := l.newJob(ctx), l.settings.Load(), warm, l.x.Nested(ctx)
	if all {
		k = reload
	}
	src := s.Source
	src.Reload = nil

	// A batch is queued only as another ends, so that a long list takes no more memory.
	j.wait = func(func(_, _ any)) (out fault.Outcomes) {
		size, errs := s.sizeFor(src), make([]error, len(keys))
		batches := slices.Collect(slices.Chunk(keys, size))
		pool.Each(len(batches), s.Concurrency, func(i int) {
			for n, w := range l.enqueue(j.ctx, batches[i], k, src, nested) {
				_, errs[i*size+n] = l.wait(j.ctx, &w, src)
			}
		})
		for i, key := range keys {
			out.Add(key.Key, errs[i])
		}
		return out
	}
	return j
}

// Promise drops the value of key, and puts the result of f when that comes. Meanwhile a
// miss waits for it as for a load.
func (l *Loader) Promise(ctx context.Context, key store.Key, f *future.Future) error {
	_, err := l.x.Run(ctx, key, store.Exclusive, exec.Changes, func(o *exec.Op) error {
		ld := new(load).init(key, promised)
		b := l.open(new(batch), ctx, Source{AdHoc: true}, []*load{ld})
		o.Promise(&ld.claim)
		go b.keepPromise(f) // now, since a listener of the drop may wait for it
		return nil
	})
	return err
}

func (b *batch) keepPromise(f *future.Future) {
	defer b.end()
	limited, cancel := b.l.limited(b)
	defer cancel()

	var value any
	err := future.Await(limited, f.Done())
	switch {
	case b.l.x.Closed():
		err = fault.ErrClosed
	case err != nil:
		err = context.Cause(limited)
	default:
		value, err = f.Result()
	}
	b.loads[0].answer(value, b.l.errOf(err))
	b.conclude()
}

package loading

import (
	"context"
	"slices"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
)

// A Bulk is a read of many keys whose loads have started.
type Bulk struct {
	l      *Loader
	source Source
	items  []item
}

// An item is one key of a Bulk. It has a value or an error, or else is waited for.
type item struct {
	waiter
	value any
	ok    bool
	err   error
}

func (it *item) missing() bool { return !it.ok && it.err == nil }

// PeekAll reads some distinct keys, and leaves nothing to wait for.
func (l *Loader) PeekAll(ctx context.Context, keys []store.Key) (Bulk, error) {
	return l.readAll(ctx, keys, false)
}

func (l *Loader) readAll(ctx context.Context, keys []store.Key, refreshes bool) (Bulk, error) {
	items := make([]item, len(keys))
	err := l.x.ReadAll(ctx, keys, func(i int, a exec.Answer, err error) {
		if items[i] = (item{waiter{key: keys[i]}, a.Value, a.OK, err}); a.Aged && refreshes {
			l.refreshAged(ctx, keys[i])
		}
	})
	if err != nil {
		return Bulk{}, err
	}
	return Bulk{l: l, items: items}, nil
}

// GetAll is [Loader.Get] for some distinct keys, but leaves the waiting to [Bulk.Wait].
// mayLoad, unless it is nil, is asked before each new load, and can wait.
func (l *Loader) GetAll(ctx context.Context, keys []store.Key, src Source, mayLoad func() error) (Bulk, error) {
	bulk, err := l.readAll(ctx, keys, !src.AdHoc)
	items := bulk.items
	missing := 0
	for i := range items {
		it := &items[i]
		if mayLoad != nil && it.missing() && l.startsLoad(it.key, src) {
			it.err = mayLoad()
		}
		if it.missing() {
			missing++
		}
	}
	if missing > 0 {
		l.joinOrStartAll(ctx, items, missing, src)
	}
	return Bulk{l, src, items}, err
}

func (l *Loader) joinOrStartAll(ctx context.Context, items []item, missing int, src Source) {
	// Without a bulk loader the loads take turns, and whoever needs one sooner starts it.
	var r *request
	if src.Many == nil {
		r = &request{ctx, src}
	}
	var spare []load
	newLoad := func() (ld *load) {
		if spare == nil {
			spare = make([]load, missing)
		}
		if ld, spare = &spare[0], spare[1:]; r != nil {
			ld.queued.Store(r)
		}
		return ld
	}

	mine, nested := make([]*load, 0, missing), l.x.Nested(ctx)
	for i := range items {
		if it := &items[i]; it.missing() {
			it.nested = nested
			if it.err = l.join(ctx, &it.waiter, src, newLoad); !it.joined {
				mine = append(mine, it.load)
			}
		}
	}

	switch s := l.settings.Load(); {
	case len(mine) == 0:
	case r != nil:
		go pool.Each(len(mine), s.Concurrency, func(i int) { l.runQueued(r, mine[i:i+1:i+1]) })
	case s.BatchSize == 0 || src.AdHoc:
		l.start(ctx, src, mine...)
	default:
		for loads := range slices.Chunk(mine, s.BatchSize) {
			l.start(ctx, src, loads...)
		}
	}
}

// Wait gives got each key that has a value, and returns the errors.
func (b Bulk) Wait(ctx context.Context, got func(key, value any)) (out fault.Outcomes) {
	for i := range b.items {
		it := &b.items[i]
		if it.missing() {
			var a exec.Answer
			a, it.err = b.l.wait(ctx, &it.waiter, b.source)
			it.value, it.ok = a.Value, a.OK
		}
		if out.Add(it.key.Key, it.err); it.ok {
			got(it.key.Key, it.value)
		}
	}
	return out
}

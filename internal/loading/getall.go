package loading

import (
	"context"
	"slices"
	"sync"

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
	later  bool // see waiter.later

	rest []store.Key // which are read once the items are done
}

// window is how many keys a GetAll without a bulk loader has in hand at once. A load takes
// several times the memory of its result.
const window = 4096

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
	var rest []store.Key
	if size := max(window, l.settings.Load().Concurrency); src.One != nil && src.Many == nil && len(keys) > size {
		keys, rest = keys[:size], keys[size:]
	}
	if mayLoad == nil && l.room.crowded() {
		mayLoad = sync.OnceValue(func() error { return l.awaitRoom(ctx, l.x.Nested(ctx)) })
	}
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
	if err != nil {
		return Bulk{}, err
	}
	return Bulk{l: l, source: src, items: items, rest: rest}, nil
}

func (l *Loader) joinOrStartAll(ctx context.Context, items []item, missing int, src Source) {
	// Without a bulk loader the loads take turns, and whoever needs one sooner starts it.
	var r *request
	nested := l.x.Nested(ctx)
	if src.Many == nil {
		r = &request{ctx, src, nested}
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

	mine := make([]*load, 0, missing)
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
		go pool.Each(len(mine), s.Concurrency, func(i int) {
			if ld := mine[i]; s.MaxCalls > 0 && ld.unwanted() && ld.dequeue() != nil {
				b := l.open(new(batch), ctx, src, []*load{ld})
				b.dropUnwanted(true)
				b.end()
				return
			}
			l.runQueued(r, mine[i:i+1:i+1])
		})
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
	for b.waitForItems(ctx, got, &out); len(b.rest) > 0; b.waitForItems(ctx, got, &out) {
		var mayLoad func() error
		if ctx.Err() != nil { // the caller has left, and has a use only for the hits
			mayLoad = ctx.Err
		} else if b.later {
			mayLoad = sync.OnceValue(func() error { return b.l.awaitRoom(ctx, false) })
		}
		next, err := b.l.GetAll(ctx, b.rest, b.source, mayLoad)
		for i := 0; i < len(b.rest) && err != nil; i++ {
			out.Add(b.rest[i].Key, err)
		}
		next.later = b.later
		b = next
	}
	return out
}

func (b *Bulk) waitForItems(ctx context.Context, got func(key, value any), out *fault.Outcomes) {
	for i := range b.items {
		it := &b.items[i]
		if it.later = b.later; it.missing() {
			var a exec.Answer
			a, it.err = b.l.wait(ctx, &it.waiter, b.source)
			it.value, it.ok = a.Value, a.OK
		}
		if out.Add(it.key.Key, it.err); it.ok {
			got(it.key.Key, it.value)
		}
	}
}

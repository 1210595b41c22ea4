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
	later  bool // see waiter.later
	nested bool // the user's call was, so it does not wait for room

	items   []item
	backlog *backlog    // of their loads
	rest    []store.Key // which are read once the items are done
}

// window is how many keys a GetAll without a bulk loader has in hand at once. A load takes
// several times the memory of its result.
const window = 4096

// An item is one key of a Bulk. It has a value or an error, or else is waited for.
type item struct {
	waiter
	value any
	err   error
	ok    bool
}

func (it *item) missing() bool { return !it.ok && it.err == nil }

// PeekAll reads some distinct keys, and leaves nothing to wait for.
func (l *Loader) PeekAll(ctx context.Context, keys []store.Key) (Bulk, error) {
	return l.readAll(ctx, keys, false)
}

func (l *Loader) readAll(ctx context.Context, keys []store.Key, refreshes bool) (Bulk, error) {
	items := make([]item, len(keys))
	err := l.x.ReadAll(ctx, keys, func(i int, a exec.Answer, err error) {
		if items[i] = (item{waiter{key: keys[i]}, a.Value, err, a.OK}); a.Aged && refreshes {
			l.refreshAged(ctx, keys[i])
		}
	})
	if err != nil {
		return Bulk{}, err
	}
	return Bulk{l: l, items: items}, nil
}

// GetAll is [Loader.Get] for some distinct keys, but leaves the waiting to [Bulk.Wait].
func (l *Loader) GetAll(ctx context.Context, keys []store.Key, src Source) (Bulk, error) {
	b := Bulk{l: l, source: src, nested: l.x.Nested(ctx), rest: keys}
	if err := b.advance(ctx); err != nil {
		return Bulk{}, err
	}
	return b, nil
}

// advance reads the next keys of b.rest into b.items, and starts their loads.
func (b *Bulk) advance(ctx context.Context) error {
	l, src, size := b.l, b.source, len(b.rest)
	if src.One != nil && src.Many == nil {
		size = min(size, max(window, l.settings.Load().Concurrency))
	}
	read, err := l.readAll(ctx, b.rest[:size], !src.AdHoc)
	if err != nil {
		return err
	}
	abandoned := b.items != nil && ctx.Err() != nil // the caller has a use only for the hits
	b.items, b.backlog, b.rest = read.items, nil, b.rest[size:]
	if abandoned || b.later || l.crowded() {
		b.awaitRoom(ctx, abandoned)
	}
	missing := 0
	for i := range b.items {
		if b.items[i].missing() {
			missing++
		}
	}
	if missing > 0 {
		b.joinOrStartAll(ctx, missing)
	}
	return nil
}

// awaitRoom waits until the items may start their loads. Those that get no room fail, unless
// they take a stale value.
func (b *Bulk) awaitRoom(ctx context.Context, abandoned bool) {
	l, clock := b.l, b.l.x.Settings().Clock
	began, admitted := clock.Instant().Real, false
	wait := func(ctx context.Context) (err error) {
		switch {
		case abandoned:
			err = ctx.Err()
		case b.later:
			err = l.awaitAllRoom(ctx, b.nested)
		default:
			err = l.awaitRoom(ctx, b.nested)
		}
		admitted = err == nil
		return err
	}
	for i := 0; i < len(b.items) && !admitted; i++ {
		if it := &b.items[i]; it.missing() && l.startsLoad(it.key, b.source) {
			var a exec.Answer
			a, it.err = l.staleAfter(ctx, it.key, clock.Instant().Real-began, wait)
			it.value, it.ok = a.Value, a.OK
		}
	}
}

func (b *Bulk) joinOrStartAll(ctx context.Context, missing int) {
	l, src, items := b.l, b.source, b.items

	// Without a bulk loader the loads take turns, and whoever needs one sooner starts it.
	var r *request
	if src.Many == nil {
		r = &request{ctx, src, b.nested}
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
			it.nested = b.nested || b.later
			if it.err = l.join(ctx, &it.waiter, src, newLoad); !it.joined {
				mine = append(mine, it.load)
			}
		}
	}

	switch s := l.settings.Load(); {
	case len(mine) == 0:
	case r != nil:
		b.backlog = &backlog{room: &l.backlog, weight: len(mine) / backlogShare}
		go l.runInTurn(r, mine, b.backlog)
	case s.BatchSize == 0 || src.AdHoc:
		l.start(ctx, src, mine...)
	default:
		for loads := range slices.Chunk(mine, s.BatchSize) {
			l.start(ctx, src, loads...)
		}
	}
}

// runInTurn runs the queued loads of a GetAll.
func (l *Loader) runInTurn(r *request, loads []*load, all *backlog) {
	defer all.finish()
	s := l.settings.Load()
	pool.Each(len(loads), s.Concurrency, func(i int) {
		if ld := loads[i]; s.MaxCalls > 0 && ld.unwanted() && ld.dequeue() != nil {
			b := l.open(new(batch), r.ctx, r.source, []*load{ld})
			b.dropUnwanted(true)
			b.end()
			return
		}
		l.runQueued(r, loads[i:i+1:i+1])
	})
}

// Wait gives got each key that has a value, and returns the errors.
func (b Bulk) Wait(ctx context.Context, got func(key, value any)) (out fault.Outcomes) {
	for b.waitForItems(ctx, got, &out); len(b.rest) > 0; b.waitForItems(ctx, got, &out) {
		if err := b.advance(ctx); err != nil {
			for _, key := range b.rest {
				out.Add(key.Key, err)
			}
			break
		}
	}
	return out
}

func (b *Bulk) waitForItems(ctx context.Context, got func(key, value any), out *fault.Outcomes) {
	if b.later {
		b.backlog.abandon()
	}
	defer b.backlog.abandon() // which counts only if the caller leaves before the loads are done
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

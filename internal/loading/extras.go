package loading

import (
	"errors"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// A bulkCall is what was so when a bulk loader was called.
type bulkCall struct {
	keys   int
	since  exec.Watch
	behind bool // the source had yet to hear of some write

	fill *store.Fill // of one of the keys
}

// keepExtras stores the values that a bulk loader gave unasked, where a key is absent
// and this process has left it alone since the call began. Nothing can tell that of a
// key which another process has removed.
func (b *batch) keepExtras(values Values) {
	if b.call.bulk.behind {
		return
	}
	asked := make(map[any]bool, len(b.loads))
	for _, ld := range b.loads {
		asked[ld.claim.Key.Key] = true
	}
	values.Each(func(key, value any) {
		if k, err := b.l.Admit(key); err == nil && !asked[key] {
			b.keepExtra(k, value, b.call.bulk.fill)
		}
	})
}

// keepExtra makes a load of an extra. Its claim keeps out the writes from now on, and the
// write log those before. It waits for nothing.
func (b *batch) keepExtra(key store.Key, value any, with *store.Fill) {
	x, ld := b.l.x, new(load).init(key, warm)
	ld.claim.Fill.Inherit(with)
	ld.finishing.Store(&b.Task)
	if b.l.stake(ld, false) != ld {
		return
	}
	var r exec.Receipt
	defer func() {
		b.settle(ld, abandoned, nil, nil) // whoever has joined it reads the store again
		x.Hub.Dispatch(b, r.Tickets...)
	}()
	if x.WrittenSince(b.call.bulk.since, key) {
		return
	}

	err := x.Stack.BeginFill(b, &ld.claim.Fill, key, 0, new(store.Record))
	if errors.Is(err, spi.ErrLeased) {
		return
	}
	if err = x.StoreError(b, err); err == nil {
		r = x.Store(b, &ld.claim, exec.Loaded{Value: value}, false)
		err = r.Err
	}
	if err != nil && !x.Closed() {
		x.Warn(b, "a value that the loader gave unasked is not cached", err)
	}
}

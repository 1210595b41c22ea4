package tck

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/spi"
)

type (
	guardedResizer guarded
	guardedBatch   guarded
	guardedWatcher guarded
)

func (s guardedResizer) Resize(ctx context.Context, limit int64) (err error) {
	defer s.g.t.catch(&err)
	return s.g.t.noted(s.raw.(spi.Resizer).Resize(ctx, limit))
}

func (s guardedBatch) GetMany(ctx context.Context, keys []string) (values [][]byte, err error) {
	err = s.g.read(func() error { values, err = s.raw.(spi.BatchGetter).GetMany(ctx, keys); return err })
	return values, err
}

func (s guardedWatcher) Watch(feed spi.Feed) {
	defer s.g.t.catch(nil)
	l := &line{feed: feed}
	s.g.line.Store(l)
	s.raw.(spi.Watcher).Watch(l)
}

func (s guardedBytes) RangeHeaders(ctx context.Context, n int, yield func(string, []byte, int) bool) error {
	ranger, ok := s.raw.(spi.HeaderRanger)
	if !ok {
		return errors.ErrUnsupported
	}
	return s.g.ranging("RangeHeaders", func(keep func(string) string) error {
		return ranger.RangeHeaders(ctx, n, func(key string, header []byte, size int) bool { return yield(keep(key), header, size) })
	})
}

func (s guardedShared) SwapHeader(ctx context.Context, key string, old []byte, item spi.Item) (swapped bool, err error) {
	swapper, ok := s.raw.(spi.HeaderSwapper)
	if !ok {
		return false, errors.ErrUnsupported
	}
	err = s.g.write(func() error { swapped, err = swapper.SwapHeader(ctx, key, old, item); return err })
	return swapped, err
}

func (s guardedShared) Location() string {
	defer s.g.t.catch(nil)
	if locator, ok := s.raw.(spi.Locator); ok {
		return locator.Location()
	}
	return ""
}

// Go cannot add a method at run time, so each combination is a type.

func extendBytes(s guardedBytes) spi.Store {
	r, b := guardedResizer(s.guarded), guardedBatch(s.guarded)
	switch has := s.g.t.optional; {
	case has.resizer && has.batchGetter:
		return struct {
			guardedBytes
			guardedResizer
			guardedBatch
		}{s, r, b}
	case has.resizer:
		return struct {
			guardedBytes
			guardedResizer
		}{s, r}
	case has.batchGetter:
		return struct {
			guardedBytes
			guardedBatch
		}{s, b}
	}
	return s
}

func extendShared(s guardedShared) spi.Store {
	if s.g.t.watcher {
		return extendWatched(watchedShared{s, guardedWatcher(s.guarded)})
	}
	r, b := guardedResizer(s.guarded), guardedBatch(s.guarded)
	switch has := s.g.t.optional; {
	case has.resizer && has.batchGetter:
		return struct {
			guardedShared
			guardedResizer
			guardedBatch
		}{s, r, b}
	case has.resizer:
		return struct {
			guardedShared
			guardedResizer
		}{s, r}
	case has.batchGetter:
		return struct {
			guardedShared
			guardedBatch
		}{s, b}
	}
	return s
}

type watchedShared struct {
	guardedShared
	guardedWatcher
}

func extendWatched(s watchedShared) spi.Store {
	r, b := guardedResizer(s.guarded), guardedBatch(s.guarded)
	switch has := s.g.t.optional; {
	case has.resizer && has.batchGetter:
		return struct {
			watchedShared
			guardedResizer
			guardedBatch
		}{s, r, b}
	case has.resizer:
		return struct {
			watchedShared
			guardedResizer
		}{s, r}
	case has.batchGetter:
		return struct {
			watchedShared
			guardedBatch
		}{s, b}
	}
	return s
}

// A guardedBus is to a bus what a [guard] is to a store.
type guardedBus struct {
	t   *trial
	bus spi.Bus
}

func (guardedBus) Traits() spi.Traits { return spi.Traits{} }

func (guardedBus) Open(context.Context, spi.Config) (spi.Store, error) {
	return nil, errors.ErrUnsupported
}

func (g guardedBus) Join(ctx context.Context, cfg spi.Config, r spi.Receiver) (_ spi.Channel, err error) {
	defer g.t.catch(&err)
	channel, err := g.bus.Join(ctx, cfg, r)
	if err != nil {
		return nil, err
	}
	return guardedChannel{g.t, channel}, nil
}

type guardedChannel struct {
	t       *trial
	channel spi.Channel
}

func (c guardedChannel) Publish(ctx context.Context, message []byte) (err error) {
	defer c.t.catch(&err)
	return c.t.noted(c.channel.Publish(ctx, message))
}

func (c guardedChannel) Close() (err error) {
	defer c.t.catch(&err)
	return c.t.noted(c.channel.Close())
}

package manager

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/writers"
)

// loaderGrace is how long closing waits for loaders that ignore their context.
const loaderGrace = time.Second

func (c *engine) Close() error {
	if c.ownsManager {
		return c.m.Close()
	}
	ctx, cancel := c.m.shutdownContext()
	defer cancel()
	return c.shutdown(ctx)
}

// closeAll closes caches side by side, so that each has the whole of the time.
func closeAll(ctx context.Context, declarations []declaration) []error {
	var caches []*engine
	for _, d := range declarations {
		if d.cache != nil {
			caches = append(caches, d.cache)
		}
	}
	width := len(caches)
	if delivery.InListener(ctx) { // which other goroutines could not tell
		width = 1
	}
	errs := make([]error, len(caches))
	pool.Each(len(caches), width, func(i int) { errs[i] = caches[i].shutdown(ctx) })
	return errs
}

// awaitClosing waits for a closing that another call started, unless that may
// be waiting for the caller.
func awaitClosing(ctx context.Context, first *promise) error {
	if delivery.InListener(ctx) || closedBefore(ctx, first.done) {
		return nil
	}
	return ctx.Err()
}

func (c *engine) shutdown(ctx context.Context) error {
	done, finished := newPromise()
	c.mu.Lock()
	first := c.closing
	if first == nil {
		c.closing = done
		c.closed.Store(true)
		slow := *c.setup.Load()
		slow.slowDown()
		c.setup.Store(&slow)
	}
	c.mu.Unlock()
	if first != nil {
		return awaitClosing(ctx, first)
	}
	defer finished(nil, nil)
	defer c.m.free(c.name, c)

	c.end()
	c.batcher.send(nil)

	var errs []error
	if c.queue != nil {
		errs = append(errs, c.queueError(c.queue.Close(ctx)))
	}
	// An operation whose writer has run still gets to change the store.
	errs = append(errs, c.fail(ErrWriter, c.applying.Close(ctx)))
	if c.destroyed.Load() { // of what those have stored
		errs = append(errs, c.storeError(ctx, c.stack.Clear(ctx)))
	}
	if err := c.settleDoubts(ctx); err != nil {
		errs = append(errs, err)
	}
	c.announceDrops(ctx)
	errs = append(errs, c.fail(ErrListener, c.hub.Close(ctx)))

	grace, cancel := context.WithTimeout(ctx, loaderGrace)
	defer cancel()
	if c.loading.Close(grace) != nil {
		c.log.Warn("a loader has not heeded its context, and is still running")
	}
	errs = append(errs, c.fail(ErrStore, c.stack.Close(ctx)))
	c.setup.Load().setbacks.clear()
	if err := c.m.closers.release(c.components); err != nil {
		errs = append(errs, fmt.Errorf("cache %q: %w", c.name, err))
	}
	return errors.Join(errs...)
}

// flush is [Admin.Flush].
func (c *engine) flush(ctx context.Context) error {
	if err := c.usable(ctx); err != nil || c.queue == nil {
		return err
	}
	err := c.queue.Flush(ctx)
	if err == writing.ErrClosed { //nolint:errorlint // a writer's own error may wrap it
		return c.errClosed()
	}
	return c.queueError(err)
}

// queueError gives the writes in an error of the queue their types.
func (c *engine) queueError(err error) error {
	if err == waits.ErrCycle { //nolint:errorlint // a writer's own error may wrap it
		return c.fail(ErrDeadlock, errors.New("the write-behind writer is waiting for the caller"))
	}
	if unwritten, ok := errors.AsType[*writers.UnwrittenError[any, any]](err); ok {
		err = c.typing.unwritten(unwritten)
	}
	return c.fail(ErrWriter, err)
}

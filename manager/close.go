package manager

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/internal/store"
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
	drain(ctx, c.alone)
	return c.shutdown(ctx)
}

func (c *engine) alone() []*engine { return []*engine{c} }

// drain empties the write-behind queues of caches that still work, since a writer can use any
// of them, and fill another queue.
func drain(ctx context.Context, caches func() []*engine) {
	var again atomic.Bool
	for again.Store(true); again.Swap(false); {
		queued := slices.DeleteFunc(slices.Clone(caches()), func(c *engine) bool { return c.x.Queue == nil })
		pool.Each(len(queued), len(queued), func(i int) {
			if queued[i].x.Queue.Drain(ctx) {
				again.Store(true)
			}
		})
	}
}

// closeAll closes caches side by side, so that each has the whole of the time.
func closeAll(ctx context.Context, caches []*engine) []error {
	width := len(caches)
	if waits.InListener(ctx) { // which other goroutines could not tell
		width = 1
	}
	errs := make([]error, len(caches))
	pool.Each(len(caches), width, func(i int) { errs[i] = caches[i].shutdown(ctx) })
	return errs
}

// awaitClosing waits for a closing that another call started, unless that may
// be waiting for the caller.
func awaitClosing(ctx context.Context, first *future.Future) error {
	if waits.InListener(ctx) {
		return nil
	}
	return future.Await(ctx, first.Done())
}

func (c *engine) shutdown(ctx context.Context) error {
	done := future.New()
	c.mu.Lock()
	first := c.closing
	if first == nil {
		c.closing = done
		slow := *c.setup.Load()
		slow.Direct = store.Direct{}
		c.setup.Store(&slow)
		c.x.Stop()
	}
	c.mu.Unlock()
	if first != nil {
		return awaitClosing(ctx, first)
	}
	defer done.Complete(nil, nil)
	defer c.m.free(c.name(), c)

	c.loader.Stop()
	errs := []error{
		c.closeQueue(ctx), c.x.Drain(ctx, c.destroyed.Load()), c.fail(ErrStore, c.leaveBus(ctx)), c.closeJournal(ctx), c.saveSnapshot(ctx),
	}

	grace, cancel := context.WithTimeout(ctx, loaderGrace)
	defer cancel()
	if c.loader.Drain(grace) != nil {
		c.x.Log.Warn("a loader has not heeded its context, and is still running")
	}
	errs = append(errs, c.fail(ErrStore, c.x.Stack.Close(ctx)))
	c.x.Settings().Memory.Close()
	if err := c.m.closers.release(c.components); err != nil {
		errs = append(errs, fmt.Errorf("cache %q: %w", c.name(), err))
	}
	return errors.Join(errs...)
}

// flush is [Admin.Flush].
func (c *engine) flush(ctx context.Context) error {
	if err := c.x.Usable(ctx); err != nil || c.x.Queue == nil {
		return err
	}
	err := c.x.Queue.Flush(ctx)
	if err == writing.ErrClosed { //nolint:errorlint // a writer's own error may wrap it
		return c.x.Name.Closed()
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

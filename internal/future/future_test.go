package future_test

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"testing/synctest"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/waits"
)

func TestWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx := t.Context()
		ended, cancel := context.WithCancel(ctx)
		cancel()
		twice := future.Of("first", nil)
		twice.Complete("second", fault.ErrClosed)
		task, held := new(waits.Task), future.New()
		held.Holder = new(waits.Holder)
		held.Holder.Store(task)

		for name, c := range map[string]struct {
			f    *future.Future
			ctx  context.Context
			want any
			err  error
		}{
			"a function's result":    {future.Go(func() (any, error) { return "v", fault.ErrListener }), ctx, "v", fault.ErrListener},
			"a function that exits":  {future.Go(func() (any, error) { runtime.Goexit(); return "v", nil }), ctx, nil, panics.ErrGoexit},
			"a second result":        {twice, ctx, "first", nil},
			"too late for no result": {future.New(), ended, nil, context.Canceled},
			"too late for a result":  {twice, ended, "first", nil},
			"its own task":           {held, waits.With(ctx, task), nil, fault.ErrDeadlock},
			"another task":           {held, waits.With(ended, new(waits.Task)), nil, context.Canceled},
			"no future":              {nil, ctx, nil, fault.ErrInvalid},
			"no context":             {twice, nil, nil, fault.ErrInvalid},
		} {
			for range 20 { // a select picks at random between a result and an ended context
				if got, err := c.f.Wait(c.ctx); got != c.want || !errors.Is(err, c.err) {
					t.Errorf("%s: got %v and %v, want %v and %v", name, got, err, c.want, c.err)
					break
				}
			}
		}
	})
}

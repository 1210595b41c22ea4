package loading

import (
	"context"

	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/unsafex"
)

// A latch is set once, and can be waited for. It has a channel only if somebody waits.
type latch struct {
	state unsafex.AtomicChan // which is passed once it is set
}

var passed = make(chan struct{})

func (t *latch) isSet() bool { return t.state.Load() == passed }

func (t *latch) set() {
	if waited := t.state.Swap(passed); waited != nil && waited != passed {
		close(waited)
	}
}

// wait fails only if ctx ends first.
func (t *latch) wait(ctx context.Context) error {
	if t.state.Load() == nil {
		t.state.SetIfNil(make(chan struct{}))
	}
	if c := t.state.Load(); c != passed {
		return future.Await(ctx, c)
	}
	return nil
}

package exec

import (
	"context"
	"time"

	"github.com/larder-cache/larder/internal/keylock"
	"github.com/larder-cache/larder/internal/store"
)

// This file drops what another process has outdated. That is no event, calls no writer and is not
// passed on. It waits for no user code, and what it cannot do in time is left pending.

// discardPatience is how long the store is given.
const discardPatience = time.Second

// Discard drops a key. A promised value stays, as a later write.
func (x *Executor) Discard(key store.Key) {
	var hold keylock.Hold[slot]
	removed := false
	if x.keys.TryOwn(&hold, key.Hash) {
		removed = x.Stack.Delete(x.Life, key) == nil
		defer func() {
			if tickets := release(&hold); tickets != nil {
				go x.Hub.Dispatch(x.Life, tickets...)
			}
		}()
	}
	if !removed {
		x.Stack.RemoveLater(key, x.Settings().Clock.Precise(), store.Announced, true)
	}
	x.outdate(key, false)
}

// DiscardTags drops the entries that have any of the tags.
func (x *Executor) DiscardTags(names []string) {
	ctx, cancel := context.WithTimeout(x.Life, discardPatience)
	defer cancel()
	_ = x.InvalidateTags(ctx, names) // it is pending, or the cache is closed
}

// DiscardAll drops every entry.
func (x *Executor) DiscardAll() {
	ctx, cancel := context.WithTimeout(x.Life, discardPatience)
	defer cancel()
	if x.Stack.Clear(ctx) != nil && !x.Closed() {
		x.Stack.ClearLater()
	}
	x.Settings().Memory.Clear()
}

package exec

import (
	"context"

	"github.com/larder-cache/larder/internal/store"
)

// LoneCopy returns what a load can find of its key when the store has failed: the copy that
// an earlier load has left in a tier that serves alone, if a read would take that.
func (x *Executor) LoneCopy(ctx context.Context, key store.Key) store.Record {
	if !x.Settings().trustsNear() {
		return store.Record{}
	}
	return x.Stack.LoneCopy(ctx, key)
}

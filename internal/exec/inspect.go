package exec

import (
	"context"
	"time"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// An Inspection is what is known of a key. Package manager documents the fields.
type Inspection struct {
	Tiers []store.Finding
	Stale *store.Finding // or nil

	Failure error
	RetryAt int64

	Loading, QueuedWrite bool
}

// Inspect describes a key. It waits for no owner, and counts nothing, not even a failure of the
// store, after which it goes on with the rest. staleFor is apart from the settings, which in a
// stand-in lack it.
func (x *Executor) Inspect(ctx context.Context, key store.Key, staleFor time.Duration) (in Inspection, err error) {
	if in.Tiers, err = x.Stack.Inspect(ctx, key, staleFor); x.Closed() {
		return Inspection{}, x.Name.Closed()
	}
	if err != nil && ctx.Err() != nil {
		err = ctx.Err()
	} else {
		err = x.Name.Fail(fault.ErrStore, err)
	}

	s, epoch := x.Settings(), x.Stack.Epoch()
	if r := s.Memory.Stale(key, epoch); r != nil {
		in.Stale = new(x.Stack.Describe(key, r, spi.UnitEntries))
		in.Stale.State = store.StateStale
	}
	in.RetryAt, in.Failure = s.Memory.FailureUntil(key, epoch)
	if err == nil && fault.Absent(in.Failure) && x.leavesBlanks(s) && in.Tiers[len(in.Tiers)-1].State != store.StateNotFound {
		in.RetryAt, in.Failure = 0, nil // another process has changed the key, as the next read will see
	}
	if in.Loading = x.ClaimOn(key) != nil; x.Queue != nil {
		_, in.QueuedWrite = x.Queue.Pending(key.Key)
	}
	return in, err
}

package snapshot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/tags"
)

// maxMisfits is how many entries can be too heavy for the room that is left, before that counts as none.
const maxMisfits = 100

// Restore uses up the snapshot, if there is one, for a cache that has no users yet. One that is of
// no use is passed over with a log line. It fails only if it could not make sure that no later run
// finds the snapshot.
func (k *Keeper) Restore(ctx context.Context, x *exec.Executor, types string, maxAge time.Duration) (err error) {
	defer explain(&err)
	refill := x.Refill()
	defer refill.End()
	defer record.Remove(k.temporary()) //nolint:errcheck // No run reads it, and the next saving starts it anew.

	// It goes first, so that one which kills the process does so only once. If it seems to have gone,
	// a run that was killed may not have synced that.
	err = record.Rename(k.path, k.temporary())
	none := errors.Is(err, fs.ErrNotExist)
	if err == nil || none {
		err = record.SyncDir(filepath.Dir(k.path))
	}
	if err != nil || none {
		return err
	}

	r := &restoring{ctx: ctx, x: x, refill: refill}
	why := panics.Isolate(func() error {
		return read(k.temporary(), os.O_RDONLY, func(_ *record.File, saved *reader) error { return r.from(saved, types, maxAge) })
	})
	if r.refused > 0 {
		x.Log.WarnContext(ctx, "some entries of the snapshot are passed over", "refused", r.refused, "error", r.refusal)
	}
	if why != nil {
		x.Log.WarnContext(ctx, "the snapshot is passed over", "file", k.path, "entries", len(r.restored), "error", why)
	} else {
		x.Log.InfoContext(ctx, "the snapshot has been restored", "entries", len(r.restored), "age", r.age)
	}
	return nil
}

// A restoring is the reading of one snapshot into a cache.
type restoring struct {
	ctx    context.Context
	x      *exec.Executor
	refill *exec.Refill

	age         time.Duration
	shift       int64 // from the clock of the entries to the cache's
	invalidated map[string]bool

	record           store.Record // of the entry in hand
	restored         []uint64     // hashes, the most valuable first
	misfits, refused int
	refusal          error // the first
}

func (r *restoring) from(saved *reader, types string, maxAge time.Duration) (err error) {
	now, lag := wallTime(r.x)
	r.age, r.shift = time.Unix(0, now).Sub(time.Unix(0, saved.saved)), saved.lag-lag
	switch {
	case r.age > maxAge:
		return fmt.Errorf("it is %v old, and snapshot.maxAge is %v", r.age.Round(time.Millisecond), maxAge)
	case r.age < -maxAge:
		return fmt.Errorf("it is from %v in the future, so its age is not known", r.age.Abs().Round(time.Millisecond))
	case saved.types != types:
		return fmt.Errorf("it is of other types: %s, and the cache has %s", saved.types, types)
	case saved.tagged != r.x.Stack.Tagged():
		return errors.New("the cache has gained or lost Options.Tags")
	}
	if r.invalidated, err = saved.verify(); err != nil {
		return err
	}

	var storeErr error
	err = saved.entries(func(key string, envelope []byte) bool {
		if r.refill.Room <= 0 || r.misfits == maxMisfits {
			return false
		}
		storeErr = r.add(key, envelope)
		return storeErr == nil
	})
	if err = cmp.Or(err, storeErr); err != nil {
		return err
	}
	// The best came first, which would make them the first to be evicted.
	return r.x.Stack.Favour(r.ctx, r.restored[:len(r.restored)/2])
}

// add fails only if the store does.
func (r *restoring) add(name string, envelope []byte) error {
	key, err := r.x.Stack.Unpack(name, envelope, r.shift, &r.record)
	if now := r.x.Settings().Clock.Now(); err == nil && r.record.Live(now) && !r.hasInvalidated(r.record.Tags) {
		var stored bool
		if stored, err = r.refill.Store(r.ctx, key, &r.record, now); stored {
			r.restored = append(r.restored, key.Hash)
		}
	}
	if err == nil {
		return nil
	}
	switch _, ofEntry := errors.AsType[*store.Error](err); {
	case errors.Is(err, exec.ErrNoRoom), errors.Is(err, fault.ErrTooLarge):
		r.misfits++
	case ofEntry:
		r.refused, r.refusal = r.refused+1, cmp.Or(r.refusal, err)
	default:
		return err
	}
	return nil
}

func (r *restoring) hasInvalidated(set tags.Set) bool {
	for _, name := range set.All() {
		if r.invalidated[name] {
			return true
		}
	}
	return false
}

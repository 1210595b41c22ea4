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

	restored         []uint64 // hashes, the most valuable first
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

	if err := r.storeAll(saved); err != nil {
		return err
	}
	// The best came first, which would make them the first to be evicted.
	return r.x.Stack.Favour(r.ctx, r.restored[:len(r.restored)/2])
}

// storeAll stores one block while another goroutine decodes the next, which takes about as long.
func (r *restoring) storeAll(saved *reader) error {
	inUse, spare := new(chunk), new(chunk)
	if err := r.decode(saved, inUse); err != nil {
		return err
	}
	for ; len(inUse.block) > 0 && r.hasRoom(); inUse, spare = spare, inUse {
		decoded := make(chan error, 1)
		go func() { decoded <- panics.Isolate(func() error { return r.decode(saved, spare) }) }()
		stored := panics.Isolate(func() (err error) { // so that the wait below is never skipped
			for i := 0; i < len(inUse.entries) && err == nil && r.hasRoom(); i++ {
				err = r.store(&inUse.entries[i])
			}
			return err
		})
		if err := cmp.Or(stored, <-decoded); err != nil {
			return err
		}
	}
	return nil
}

func (r *restoring) hasRoom() bool { return r.refill.Room > 0 && r.misfits < maxMisfits }

// A chunk is a block, and those of its entries that are still good.
type chunk struct {
	block   []byte // empty after the last
	entries []entry
}

type entry struct {
	key    store.Key
	record store.Record
	err    error
}

// decode makes c the next chunk. It changes nothing in r.
func (r *restoring) decode(saved *reader, c *chunk) error {
	block, err := saved.block()
	c.block, c.entries = append(c.block[:0], block...), c.entries[:0]
	stack, s := r.x.Stack, r.x.Settings()
	for rest, now := c.block, s.Clock.Now(); len(rest) > 0; {
		name, envelope, after, ok := cutEntry(rest)
		if rest = after; !ok {
			return record.ErrDamaged
		}
		var e entry
		if e.key, e.err = stack.Unpack(string(name), envelope, r.shift, &e.record); e.err == nil {
			if !e.record.Live(now) || r.hasInvalidated(e.record.Tags) {
				continue
			}
			if !s.Copies {
				e.record.Value, e.err = stack.Value(&e.record)
				e.record.Data = nil
			}
		}
		c.entries = append(c.entries, e)
	}
	return err
}

// store fails only if the store does.
func (r *restoring) store(e *entry) error {
	stored, err := false, e.err
	if err == nil {
		stored, err = r.refill.Store(r.ctx, e.key, &e.record, r.x.Settings().Clock.Now())
	}
	if stored {
		r.restored = append(r.restored, e.key.Hash)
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

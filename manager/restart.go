package manager

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/journal"
	"github.com/larder-cache/larder/internal/keycodec"
	"github.com/larder-cache/larder/internal/snapshot"
	"github.com/larder-cache/larder/internal/writing"
)

// This file joins a cache to what it keeps for the next run: its journal and its snapshot.

// journalGrace is how long closing a journal is given when the time for closing has run out,
// as it has if the source is away.
const journalGrace = 2 * time.Second

// encoding names what the cache's codec makes of its values. That is stored beside them, since
// one codec can take the bytes of another for a wrong value.
func (c *engine) encoding() string {
	switch t := c.types.value; {
	case c.given.codecAsGiven != nil:
		return "custom"
	case t.Kind() == reflect.String:
		return "text"
	case t.Kind() == reflect.Slice && t.Elem() == reflect.TypeFor[byte]():
		return "bytes"
	}
	return cmp.Or(c.setup.Load().def.Codec, "cbor")
}

// openJournal returns the cache's journal, and what earlier runs have left in it.
func (c *engine) openJournal(def config.Writer) (_ writing.Journal[any, any], left []writing.Change[any, any], err error) {
	if def.Journal == "" {
		return nil, nil, nil
	}
	c.journal, left, err = journal.Open(journal.Options{
		Directory: def.Journal, Cache: c.name(), Codec: c.x.Stack, Encoding: c.encoding(), KeyFields: keycodec.Fields(c.types.key),
		Coalesces: !def.NoCoalescing, Logger: c.x.Log,
	})
	return c.journal, left, c.fail(ErrWriter, err)
}

// closeQueue returns what the queue could not write.
func (c *engine) closeQueue(ctx context.Context) error {
	if c.x.Queue == nil {
		return nil
	}
	err := c.queueError(c.x.Queue.Close(ctx))
	if err != nil && c.journal != nil {
		return fmt.Errorf("%w; the journal keeps what was not written for the next run", err)
	}
	return err
}

// closeJournal follows the last operation.
func (c *engine) closeJournal(ctx context.Context) error {
	if c.journal == nil {
		return nil
	}
	graced, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(journalGrace, cancel) })()
	return c.fail(ErrWriter, c.journal.Close(graced))
}

func (c *engine) snapshotTypes() string {
	return fmt.Sprintf("[%v%s, %v] as %s", c.types.key, keycodec.Fields(c.types.key), c.types.value, c.encoding())
}

// restoreSnapshot comes before the cache has users.
func (c *engine) restoreSnapshot(ctx context.Context, def config.Snapshot) (err error) {
	key := strings.ToLower(c.name())
	c.snapshot, err = c.openSnapshot(def, func(k *snapshot.Keeper) error {
		if _, outdated := c.m.outdatedSnapshots.Load(key); outdated {
			c.x.Log.WarnContext(ctx, "the snapshot is passed over", "error", "it has missed an invalidation")
			return k.Discard()
		}
		return k.Restore(ctx, &c.x, c.snapshotTypes(), def.MaxAge)
	})
	if c.snapshot != nil {
		c.m.outdatedSnapshots.Delete(key)
	}
	return err
}

// reachSnapshot runs an errand on the snapshot of a cache that is not in use. The caller has reserved the name.
func (m *Manager) reachSnapshot(d declaration, e errand) error {
	err := e.onSnapshot(d.def.Snapshot.Directory, d.name)
	if err != nil {
		m.outdatedSnapshots.Store(strings.ToLower(d.name), nil)
	}
	return fault.Cache(d.name).Fail(ErrStore, err)
}

// openSnapshot returns nil if def has no snapshot. use has to take one that is there off the disk.
func (c *engine) openSnapshot(def config.Snapshot, use func(*snapshot.Keeper) error) (*snapshot.Keeper, error) {
	if def.Directory == "" {
		return nil, nil
	}
	k, err := snapshot.Open(def.Directory, c.name())
	if err != nil {
		return nil, c.fail(ErrStore, err)
	}
	if err := use(k); err != nil {
		return nil, c.fail(ErrStore, errors.Join(err, k.Close()))
	}
	return k, nil
}

// planSnapshot readies a cache in use for another snapshot, and returns what ends that, by
// taking it or not. One that is found in a new directory has missed this run's writes.
func (c *engine) planSnapshot(def config.Snapshot) (end func(take bool) error, _ error) {
	c.mu.Lock()
	same := c.snapshot.Keeps(def.Directory, c.name())
	c.mu.Unlock()
	if same {
		return func(bool) error { return nil }, nil
	}
	k, err := c.openSnapshot(def, (*snapshot.Keeper).Discard)
	return func(take bool) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		if take && c.closing == nil {
			c.snapshot, k = k, c.snapshot
		}
		return k.Close()
	}, err
}

// saveSnapshot follows the last change, and comes before the store closes.
func (c *engine) saveSnapshot(ctx context.Context) error {
	if c.snapshot == nil || c.destroyed.Load() {
		return c.fail(ErrStore, c.snapshot.Close())
	}
	return c.fail(ErrStore, c.snapshot.SaveAndClose(ctx, &c.x, c.snapshotTypes()))
}

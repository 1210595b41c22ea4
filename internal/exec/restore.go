package exec

import (
	"bytes"
	"context"
	"errors"
	"reflect"
	"slices"

	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/writing"
)

// This file takes in what an earlier run has left, before the cache has users. Other processes
// can be changing it already.

// ErrNoRoom says that an entry would have evicted others.
var ErrNoRoom = errors.New("the entry does not fit")

// A Refill stores the entries of a snapshot. It is like one long load: a write, a removal, a Clear or
// an invalidation of a tag that has come since it began wins. It calls no writer, and makes no event.
type Refill struct {
	// Room is how much more weight the store can take.
	Room int64

	x     *Executor
	watch Watch
	fill  store.Fill
}

// Refill begins one. [Refill.End] must follow.
func (x *Executor) Refill() *Refill {
	f := &Refill{Room: x.Stack.Capacity(), x: x, watch: x.Watch()}
	x.Stack.Stamp(&f.fill)
	return f
}

// End ends f.
func (f *Refill) End() { f.x.Unwatch() }

// Store gives key the record as it is, unless the key has something newer.
func (f *Refill) Store(ctx context.Context, key store.Key, r *store.Record, now int64) (stored bool, err error) {
	x := f.x
	x.tryOwning(ctx, key.Hash, func() {
		if x.WrittenSince(f.watch, key) || x.Stack.Hides(key) {
			return
		}
		var t store.Txn
		defer t.End(ctx)
		if err = x.Stack.Begin(ctx, &t, key, store.Exclusive, 0); err != nil || t.Old.Present {
			return
		}
		t.Follow(&f.fill)
		if err = t.Prepare(r); err == nil && r.Weight > f.Room {
			err = ErrNoRoom
		}
		if err != nil {
			return
		}
		var verdict store.Verdict
		if verdict, err = t.Commit(ctx, r, now); verdict == store.Committed {
			stored, f.Room = true, f.Room-r.Weight
		}
	})
	return stored, err
}

// Reconcile drops the entries that the changes in a journal have outdated. A change goes to the
// journal before the store, so after a crash in between, a store that outlives the process has a
// value which the source is about to lose. The changes are oldest first.
func (x *Executor) Reconcile(ctx context.Context, changes []writing.Change[any, any], hash func(any) uint64) {
	newest := make(map[any]writing.Change[any, any], len(changes))
	var keys []store.Key
	for _, change := range changes {
		if _, seen := newest[change.Key]; !seen {
			keys = append(keys, store.Key{Key: change.Key, Hash: hash(change.Key)})
		}
		newest[change.Key] = change
	}

	var away error // once the store has failed, it is not waited for again
	for batch := range slices.Chunk(keys, readAheadEntries) {
		var records []store.Record
		if away == nil {
			records, away = x.Stack.ReadMany(ctx, batch, false)
		}
		for i, key := range batch {
			switch change := newest[key.Key]; {
			case away != nil:
				x.removeLater(key, change.At-1, store.Invalidated) // which spares the change's own value
			case x.outdatedBy(change, &records[i]):
				if _, err := x.Invalidate(ctx, key); err != nil { // it is pending
					away = err
				}
			}
		}
	}
}

func (x *Executor) outdatedBy(change writing.Change[any, any], r *store.Record) bool {
	switch {
	case !r.Present, x.Settings().Shared && !r.Predates(change.At): // another process has written since
		return false
	case change.Delete:
		return true
	}
	// Neither test is enough: a map has many encodings, and a NaN is not equal to itself.
	if data, err := x.Stack.AppendValue(nil, change.Value); err == nil && r.Data != nil && bytes.Equal(data, r.Data) {
		return false
	}
	value, err := x.Stack.Value(r)
	return err != nil || !reflect.DeepEqual(value, change.Value)
}

package store

import (
	"context"
	"sync/atomic"
	"weak"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/percpu"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/spi"
)

// entryOverhead is the estimate of what an entry costs beside its key and its
// value: its header, and its places in the table, the policy and the timers.
const entryOverhead = 80

// Objects is the leaf over an [spi.ObjectStore].
//
// The store knows only hashes. Two keys with one 64-bit hash therefore cannot
// be cached together, and the later one evicts the earlier.
type Objects struct {
	objects spi.ObjectStore
	words   unsafex.Words // of a value

	// inline says that values lie in their entries, and overwrites that they are
	// small enough to be replaced there.
	inline, overwrites bool

	*leafBase
	timers timers
	index  *tags.Index[*Entry]        // nil without tags
	weight percpu.Cells[atomic.Int64] // of all entries, unless spec.Unit is spi.UnitEntries

	keySize   func(any) int64
	valueSize func(any) int64

	uses atomic.Int64  // counts the uses of soft entries
	era  atomic.Uint64 // see [Hint]
}

func newObjects(b *leafBase, cfg *spi.Config) *Objects {
	o := &Objects{leafBase: b, words: b.env.Form.words()}
	o.era.Store(eras.Add(1))
	o.inline = !b.spec.ByValue && !b.spec.WeakValues
	o.overwrites = o.inline && o.words.Valid()
	if cfg.OnEvictEntry = o.evicted; b.Tagged() {
		o.index = new(tags.Index[*Entry])
	}
	if b.spec.Unit != spi.UnitEntries {
		o.weight = percpu.New[atomic.Int64]()
		cfg.Weigh = func(head *spi.Entry) int64 { return o.richOf(entryOf(head)).weight }
	}
	if b.spec.Unit == spi.UnitBytes {
		o.keySize, o.valueSize = b.env.Form.sizers()
	}
	return o
}

func (o *Objects) attach(context.Context) error {
	var ok bool
	if o.objects, ok = o.store.(spi.ObjectStore); !ok {
		return wrongKind(o.store, "spi.ObjectStore")
	}
	return nil
}

// plain reports whether the keys and values lie in the entries as they are.
func (o *Objects) plain() bool {
	s := &o.spec
	return !s.ByValue && !s.WeakKeys && !s.WeakValues && !s.Soft
}

func (o *Objects) insert(e *Entry, now int64) (replaced *Entry) {
	if e.deadline.Load() != clock.Never {
		o.timers.enable()
	}
	old := entryOf(o.objects.Set(&e.head))
	if old != nil {
		old.deadline.Or(leftBit)
	}
	o.timers.replace(old, e, now)
	o.untag(old)
	if o.spec.Unit != spi.UnitEntries {
		o.weight.Local().Add(o.richOf(e).weight)
		o.unweigh(old)
	}
	return old
}

func (o *Objects) evicted(head *spi.Entry) {
	if head != nil {
		o.forget(entryOf(head))
		o.displaced(entryOf(head))
	}
}

// forget undoes the bookkeeping of an entry that has left the store.
func (o *Objects) forget(e *Entry) {
	e.deadline.Or(leftBit)
	o.timers.remove(e)
	o.untag(e)
	o.unweigh(e)
}

func (o *Objects) unweigh(e *Entry) {
	if e != nil && o.spec.Unit != spi.UnitEntries {
		o.weight.Local().Add(-o.richOf(e).weight)
	}
}

// displaced reports an entry that has left the store as evicted.
func (o *Objects) displaced(e *Entry) {
	if o.unheard(e.Deadline()) {
		return
	}
	var r Record
	key := o.KeyOf(e)
	o.load(e, &r, true)
	o.dropped(key, r)
}

// answersTo reports whether e is the entry of key. One whose key was collected
// answers to its hash alone, so that it can be removed, also by a new key at the
// same address.
func (o *Objects) answersTo(e *Entry, key Key) bool {
	if !o.spec.WeakKeys {
		return o.env.Form.hasKey(e, key.Key)
	}
	target := o.richOf(e).extras.weakKey.Value()
	return target == nil || target == unsafex.Target(key.Key)
}

func (o *Objects) get(_ context.Context, key Key) (r Record, _ error) {
	o.find(key, &r, true)
	return r, nil
}

func (o *Objects) find(key Key, r *Record, withValue bool) {
	w := o.watchTags()
	if e := entryOf(o.objects.Get(key.Hash)); e != nil && o.answersTo(e, key) {
		o.load(e, r, withValue)
		o.hideTagged(w, r)
	}
}

func (o *Objects) prepare(key Key, r *Record) error {
	if o.spec.ByValue || r.Data != nil {
		if err := o.convert(r); err != nil {
			return err
		}
	}
	if r.Renewable != o.spec.Renewable || r.Span != o.spec.Span {
		r.fitBounds(o.spec.Shape)
	}
	if o.spec.Unit == spi.UnitEntries {
		r.Weight, r.Weighed = 1, false
		return nil
	}
	if err := o.weigh(key.Key, r); err != nil {
		return err
	}
	return o.settleWeight(r, func() int64 {
		size := entryOverhead + tags.Overhead(r.Tags) + o.keySize(key.Key)
		if r.Data != nil {
			return size + int64(len(r.Data))
		}
		return size + o.valueSize(r.Value)
	})
}

// convert encodes or decodes the value of r, whichever the store holds.
func (o *Objects) convert(r *Record) (err error) {
	if o.spec.ByValue {
		r.Data, err = o.appendValue(nil, r)
	} else if r.Value, err = o.Value(r); err == nil {
		r.Data = nil
	}
	r.envelope, r.private = nil, false
	return err
}

func (o *Objects) newEntry(key Key, r *Record) *Entry {
	var x *extras
	if !o.plain() || r.Bounded() || r.Tags != "" {
		x = &extras{data: r.Data}
		x.setBounds(r.Bounds)
	}

	boxedKey, value := key.Key, r.Value
	if o.spec.WeakKeys {
		x.weakKey, boxedKey = weak.Make(unsafex.Target(key.Key)), nil
	}
	if o.spec.WeakValues {
		x.weakValue = weak.Make(unsafex.Target(value))
	}
	if o.spec.WeakValues || r.Data != nil {
		value = nil
	}

	withRich := x != nil || o.spec.Unit != spi.UnitEntries
	e := o.env.Form.newEntry(boxedKey, value, withRich)
	e.head.Hash = key.Hash
	e.written.Store(uint64(max(r.Written, 1)))
	e.deadline.Store(r.Deadline)
	if withRich {
		e.written.Or(richBit)
		*o.richOf(e) = rich{r.Weight, x}
	}
	if r.Tags != "" { // before the store has it, and can evict it
		x.tags = o.index.Add(e, r.Tags)
	}
	o.used(e)
	return e
}

// used notes a use of e, where entries are given up coldest first.
func (o *Objects) used(e *Entry) {
	if o.spec.Soft {
		o.richOf(e).extras.used.Store(o.uses.Add(1))
	}
}

func (o *Objects) set(_ context.Context, key Key, r *Record, now int64) error {
	if r != nil {
		e := o.newEntry(key, r)
		r.ID = ID{entry: &e.head}
		if old := o.insert(e, now); old != nil && !o.answersTo(old, key) {
			o.displaced(old)
		}
	} else if e := entryOf(o.objects.Get(key.Hash)); e == nil || o.answersTo(e, key) {
		// Even an absent key is deleted, to wait for the report of its eviction.
		if head := o.objects.Delete(key.Hash); head != nil {
			o.forget(entryOf(head))
		}
	}
	return nil
}

func (o *Objects) touch(_ context.Context, _ Key, old Record, deadline, _ int64) error {
	if old.ID.entry != nil {
		entryOf(old.ID.entry).Renew(old.Written, deadline)
	}
	return nil
}

func (o *Objects) totalWeight() (total int64) {
	for cell := range o.weight.All() {
		total += cell.Load()
	}
	return max(total, 0)
}

// scan visits every entry. visit does not call the store.
func (o *Objects) scan(visit func(Key, *Record)) {
	var r Record
	o.objects.Range(func(head *spi.Entry) bool {
		r = Record{}
		key := o.KeyOf(entryOf(head)) // first, which keeps a weak key alive
		o.load(entryOf(head), &r, true)
		visit(key, &r)
		return true
	})
}

func (o *Objects) list(_ context.Context, yield func(Listed)) error {
	if err := o.listable(); err != nil {
		return err
	}
	o.scan(func(key Key, r *Record) {
		if !r.KeyCollected {
			yield(Listed{Key: key})
		}
	})
	return nil
}

func (o *Objects) count(ctx context.Context, now int64) (live, overdue int, _ error) {
	if o.spec.WeakKeys || o.spec.WeakValues {
		hashes := map[uint64]struct{}{}
		o.scan(func(key Key, r *Record) {
			if r.Live(now) {
				hashes[key.Hash] = struct{}{}
			}
		})
		return len(hashes), 0, nil
	}
	overdue = o.timers.overdue(o.now)
	n, err := o.objects.Len(ctx)
	return max(n-overdue, 0), overdue, err
}

func (o *Objects) due(yield func([]Key) (int, bool)) {
	o.timers.due(o.now, o.KeyOf, yield)
}

func (o *Objects) clear(ctx context.Context) error {
	defer func() { o.era.Store(eras.Add(1)) }() // the entries are not marked as left
	if err := o.objects.Clear(ctx); err != nil {
		return err
	}
	if o.timers.reset(); o.index != nil {
		o.index.Reset()
	}
	for cell := range o.weight.All() {
		cell.Store(0)
	}
	return nil
}

package store

import (
	"context"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/sizeof"
	"github.com/larder-cache/larder/spi"
)

// entryOverhead is the estimate of what an entry costs beside its key and its
// value: its header, and its places in the table, the policy and the timers.
const entryOverhead = 80

// Objects is the leaf over an [spi.ObjectStore].
//
// The store knows only hashes. Two keys with one 64-bit hash therefore cannot
// be cached together, and the later one evicts the earlier.
type Objects[K comparable, V any] struct {
	objects spi.ObjectStore
	*leafBase[K, V]
	timers timers[K, V]

	keySize   func(K) int64
	valueSize func(V) int64

	uses atomic.Int64 // counts the uses of soft entries
}

func newObjects[K comparable, V any](b *leafBase[K, V], cfg *spi.Config) *Objects[K, V] {
	o := &Objects[K, V]{leafBase: b}
	cfg.OnEvictEntry = o.evicted
	if b.spec.Unit != spi.UnitEntries {
		cfg.Weigh = func(head *spi.Entry) int64 { return entryOf[K, V](head).rich().weight }
	}
	if b.spec.Unit == spi.UnitBytes {
		o.keySize, o.valueSize = sizeof.For[K](), sizeof.For[V]()
	}
	return o
}

func (o *Objects[K, V]) attach(context.Context) error {
	var ok bool
	if o.objects, ok = o.store.(spi.ObjectStore); !ok {
		return wrongKind(o.store, "spi.ObjectStore")
	}
	return nil
}

// plain reports whether the keys and values lie in the entries as they are.
func (o *Objects[K, V]) plain() bool {
	s := o.spec
	return !s.ByValue && !s.WeakKeys && !s.WeakValues && !s.Soft
}

// Hit returns the value and deadline of key, or a deadline of zero if it is
// absent. It takes no lock and passes no gate: after the leaf has been replaced
// or closed, a value is still one that the key had, but absence means nothing.
func (o *Objects[K, V]) Hit(hash uint64, key K) (value V, deadline int64) {
	if head := o.objects.Get(hash); head != nil {
		if e := entryOf[K, V](head); e.key == key {
			return e.value, e.deadline.Load()
		}
	}
	return value, 0
}

// Put stores an entry of weight one with no bounds, and returns the deadline
// of the one that it replaced, or zero. The caller holds a pass from
// [Stack.TryEnter].
func (o *Objects[K, V]) Put(hash uint64, key K, value V, now, deadline int64) (replaced int64) {
	e := &entry[K, V]{written: uint64(now), key: key, value: value}
	e.head.Hash = hash
	e.deadline.Store(deadline)

	old := o.insert(e, now)
	switch {
	case old == nil:
		return 0
	case old.key != key:
		o.report(old)
		return 0
	}
	return old.deadline.Load()
}

func (o *Objects[K, V]) insert(e *entry[K, V], now int64) (replaced *entry[K, V]) {
	if e.deadline.Load() != clock.Never {
		o.timers.enable()
	}
	old := entryOf[K, V](o.objects.Set(&e.head))
	o.timers.replace(old, e, now)
	if o.spec.Unit != spi.UnitEntries {
		o.weight.Add(e.rich().weight)
		o.unweigh(old)
	}
	return old
}

func (o *Objects[K, V]) evicted(head *spi.Entry) {
	if head != nil {
		e := entryOf[K, V](head)
		o.forget(e)
		o.report(e)
	}
}

// forget undoes the bookkeeping of an entry that has left the store.
func (o *Objects[K, V]) forget(e *entry[K, V]) {
	o.timers.remove(e)
	o.unweigh(e)
}

func (o *Objects[K, V]) unweigh(e *entry[K, V]) {
	if e != nil && o.spec.Unit != spi.UnitEntries {
		o.weight.Add(-e.rich().weight)
	}
}

func (o *Objects[K, V]) report(e *entry[K, V]) {
	var r Record[V]
	key := e.load(&r)
	o.dropped(Key[K]{key, e.head.Hash}, r)
}

func (o *Objects[K, V]) get(_ context.Context, key Key[K]) (r Record[V], _ error) {
	head := o.objects.Get(key.Hash)
	if head == nil {
		return r, nil
	}
	// An entry whose key was collected answers to its hash alone, so that it
	// can be removed, also by a new key at the same address.
	if entryOf[K, V](head).load(&r) != key.Key && !r.KeyCollected {
		return Record[V]{}, nil
	}
	return r, nil
}

func (o *Objects[K, V]) prepare(key Key[K], r *Record[V]) (err error) {
	if o.spec.ByValue {
		r.Data, err = o.appendValue(nil, r)
	} else if r.Value, err = o.Value(r); err == nil {
		r.Data = nil
	}
	if err != nil {
		return err
	}
	r.envelope, r.private = nil, false

	err = o.weigh(key.Key, r, func() int64 {
		if r.Data != nil {
			return entryOverhead + o.keySize(key.Key) + int64(len(r.Data))
		}
		return entryOverhead + o.keySize(key.Key) + o.valueSize(r.Value)
	})
	if err != nil {
		return err
	}
	r.ID = ID{entry: &o.newEntry(key, r).head}
	return nil
}

func (o *Objects[K, V]) newEntry(key Key[K], r *Record[V]) *entry[K, V] {
	var x *extras
	if !o.plain() || r.Bounds != nil {
		x = &extras{bounds: r.Bounds, data: r.Data}
	}

	var e *entry[K, V]
	if x == nil && o.spec.Unit == spi.UnitEntries {
		e = new(entry[K, V])
	} else {
		e = &(&richEntry[K, V]{weight: r.Weight, extras: x}).entry
		e.written = richBit
	}
	e.head.Hash, e.key = key.Hash, key.Key
	e.written |= uint64(r.Written)
	e.deadline.Store(r.Deadline)

	if r.Data == nil {
		e.value = r.Value
	}
	if o.spec.WeakKeys {
		x.weakKey = weaken(&e.key)
	}
	if o.spec.WeakValues {
		x.weakValue = weaken(&e.value)
	}
	o.used(e)
	return e
}

// used notes a use of e, where entries are given up coldest first.
func (o *Objects[K, V]) used(e *entry[K, V]) {
	if o.spec.Soft {
		e.rich().extras.used.Store(o.uses.Add(1))
	}
}

func (o *Objects[K, V]) set(ctx context.Context, key Key[K], r *Record[V], now int64) error {
	if r == nil {
		if old, _ := o.get(ctx, key); old.Present {
			if head := o.objects.Delete(key.Hash); head != nil {
				o.forget(entryOf[K, V](head))
			}
		}
		return nil
	}
	if old := o.insert(entryOf[K, V](r.ID.entry), now); old != nil {
		var was Record[V]
		if old.load(&was) != key.Key && !was.KeyCollected {
			o.report(old)
		}
	}
	return nil
}

func (o *Objects[K, V]) touch(_ context.Context, _ Key[K], old Record[V], deadline, _ int64) error {
	if old.ID.entry == nil {
		return nil
	}
	for e := entryOf[K, V](old.ID.entry); ; {
		was := e.deadline.Load()
		if was >= deadline || e.deadline.CompareAndSwap(was, deadline) {
			return nil
		}
	}
}

// scan visits every entry. visit does not call the store.
func (o *Objects[K, V]) scan(visit func(Key[K], *Record[V])) {
	var r Record[V]
	o.objects.Range(func(head *spi.Entry) bool {
		r = Record[V]{}
		key := entryOf[K, V](head).load(&r)
		visit(Key[K]{key, head.Hash}, &r)
		return true
	})
}

func (o *Objects[K, V]) keys(_ context.Context, yield func(K)) error {
	o.scan(func(key Key[K], r *Record[V]) {
		if !r.KeyCollected {
			yield(key.Key)
		}
	})
	return nil
}

func (o *Objects[K, V]) count(ctx context.Context, now int64) (int, error) {
	if o.spec.WeakKeys || o.spec.WeakValues {
		live := map[uint64]struct{}{}
		o.scan(func(key Key[K], r *Record[V]) {
			if r.Live(now) {
				live[key.Hash] = struct{}{}
			}
		})
		return len(live), nil
	}
	n, err := o.objects.Len(ctx)
	return max(n-o.timers.overdue(o.now), 0), err
}

func (o *Objects[K, V]) due(yield func([]Key[K]) (int, bool)) {
	o.timers.due(o.now, yield)
}

func (o *Objects[K, V]) clear(ctx context.Context) error {
	if err := o.objects.Clear(ctx); err != nil {
		return err
	}
	o.timers.reset()
	o.weight.Store(0)
	return nil
}

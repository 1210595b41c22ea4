package store

import (
	"math/bits"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/spi"
)

// A Key is a user's key with its hash. The key may be boxed where it lies in an
// entry, and whoever keeps it then keeps that entry's memory too.
type Key struct {
	Key  any
	Hash uint64
}

// Clone returns a key that keeps nothing else alive. form is that of its cache.
func (k Key) Clone(form Form) Key { return Key{form.cloneKey(k.Key), k.Hash} }

// Distinct removes the repeats from keys, and keeps the order of the rest.
func Distinct(keys []Key) []Key {
	// An open-addressed set of positions, counted from one. A map of the keys would
	// hash each again, at several times the cost.
	seen := make([]int, 2<<bits.Len(uint(len(keys))))
	mask, kept := uint64(len(seen)-1), keys[:0]
	for _, key := range keys {
		i := key.Hash & mask
		for seen[i] != 0 && (kept[seen[i]-1].Hash != key.Hash || kept[seen[i]-1].Key != key.Key) {
			i = (i + 1) & mask
		}
		if seen[i] == 0 {
			kept = append(kept, key)
			seen[i] = len(kept)
		}
	}
	return kept
}

// A Record is an entry as any leaf holds it. The zero value is an absent one.
type Record struct {
	// Value is set unless Data is. Get it through [Stack.Value].
	Value any

	// Data is the encoded value, in a leaf that copies. It can be empty, but
	// is nil only if there is no encoding.
	Data []byte

	Written, Deadline int64

	// Bounds is zero if the cache's settings imply it.
	Bounds Bounds

	// Span, if not zero, stands in for the Bounds of a Renewable record whose only
	// bound is that long after Written.
	Span time.Duration

	Weight int64
	ID     ID
	Tags   tags.Set

	// envelope is the stored form, of which Data is the tail.
	envelope []byte

	Present bool

	// Renewable says that the record was written under settings by which a read
	// can move its deadline. If not, only its Bounds can allow that: a change of
	// settings must not turn a hard deadline into an idle one.
	Renewable bool

	// Weighed says that Weight is the answer of the user's weigher.
	Weighed bool

	// Collected says that the garbage collector has taken the value or, with
	// KeyCollected, the key.
	Collected, KeyCollected bool

	// Age is for a value that is about to be stored.
	Age Age

	// Outdated says that the record's removal is pending.
	Outdated bool

	// Invalidated says that the record is absent on account of a tag, and still in its store.
	Invalidated bool

	// Blank says that the record is absent, and that nothing has changed the key since a
	// loader found no value for it. See [spi.EmptyKeeper].
	Blank bool

	// Damaged says that there are stored bytes which are no envelope. The
	// record is absent.
	Damaged bool

	// Copy says that the record is from a near tier, and has that copy's
	// deadline. Tier is the position of the tier that it is from.
	Copy bool
	Tier uint8

	// private says that nothing else refers to Data.
	private bool

	// tagged says that the envelope is from a cache with tags, though it may have none.
	tagged bool
}

// Live reports whether the record is visible at the time now.
func (r *Record) Live(now int64) bool {
	return r.Present && !r.Collected && !r.Outdated && now < r.Deadline
}

// Bounded reports whether the record stores its bounds.
func (r *Record) Bounded() bool { return r.Bounds != Bounds{} }

// Bounds are the separate limits whose earliest is an entry's deadline, apart
// from the idle limit, which is worked out afresh each time.
type Bounds struct {
	Create, Write, Policy int64
}

// Earliest returns the bound that comes first.
func (b Bounds) Earliest() int64 { return min(b.Create, b.Write, b.Policy) }

// Unbound has no limit at all.
var Unbound = Bounds{clock.Never, clock.Never, clock.Never}

// Fixed returns the bounds of a deadline whose reason is not known, and which
// therefore holds whatever the settings are.
func Fixed(deadline int64) Bounds { return Bounds{deadline, deadline, deadline} }

// Spanning returns the bounds that a [Record.Span] stands for.
func Spanning(written int64, span time.Duration) Bounds {
	b := Unbound
	if span != 0 {
		b.Write = clock.After(written, span)
	}
	return b
}

// fitBounds spells out the bounds of r where a store of that shape would
// otherwise imply others.
func (r *Record) fitBounds(shape Shape) {
	switch {
	case r.Bounded():
	case r.Renewable && r.Span != shape.Span:
		r.Bounds = Spanning(r.Written, r.Span)
	case !r.Renewable && shape.Renewable && (r.Deadline != clock.Never || shape.Span != 0):
		r.Bounds = Fixed(r.Deadline)
	}
}

// An ID tells one stored entry of a key from the next. An overwrite in place
// keeps the ID, and changes the time of writing.
type ID struct {
	entry *spi.Entry
	stamp uint32
}

// An Error is a failure that is not the provider's, with one of package fault's kinds.
type Error struct {
	Kind, Err error
}

func (e *Error) Error() string { return e.Kind.Error() + ": " + e.Err.Error() }

// Unwrap returns the kind and the cause.
func (e *Error) Unwrap() []error { return []error{e.Kind, e.Err} }

package store

import (
	"github.com/larder-cache/larder/internal/keycodec"
	"github.com/larder-cache/larder/internal/sizeof"
	"github.com/larder-cache/larder/internal/unsafex"
)

// A Form is all that a stack knows of its cache's key and value types. A nil
// key or value stands for the zero one.
//
// This and the fast paths are the package's only generic code. Go compiles generic code anew
// for each pair of types, in each package that uses them, so there is little.
type Form interface {
	newEntry(key, value any, withRich bool) *Entry
	rich(*Entry) *rich
	key(*Entry) any
	hasKey(e *Entry, key any) bool
	cloneKey(any) any

	value(*Entry) any
	setValue(e *Entry, value any) // under the entry's lock
	words() unsafex.Words

	// These two are for types that are pointers.
	keyAt(*byte) any
	valueAt(*byte) any

	sizers() (key, value func(any) int64)
	keyCodec() (*keyCodec, error)
}

type keyCodec struct {
	Encode func(any) string
	Decode func(string) (any, error)
	Size   func(any) int
}

// FormOf returns the form for keys of type K and values of type V.
func FormOf[K comparable, V any]() Form {
	return &form[K, V]{unsafex.BoxerOf[K](), keycodec.Cloner[K](), unsafex.WordsOf[V]()}
}

type form[K comparable, V any] struct {
	keys       unsafex.Boxer[K]
	clone      func(K) K
	valueWords unsafex.Words
}

type typedEntry[K comparable, V any] struct {
	entry Entry // first, for unsafex.Outer
	key   K     // never changes, so that it can be boxed where it lies
	value V
}

type richEntry[K comparable, V any] struct {
	typed typedEntry[K, V] // first, for unsafex.Outer
	rich  rich
}

// Find returns the entry of key, or nil. It takes no lock and passes no gate:
// after the leaf has been replaced or closed, a value is still one that the key
// had, but absence means nothing.
func Find[K comparable, V any](o *Objects, hash uint64, key K) *Entry {
	if e := unsafex.Outer[typedEntry[K, V]](o.objects.Get(hash)); e != nil && e.key == key {
		return &e.entry
	}
	return nil
}

// A Sighting is an entry, and its times as they were for the value that was read.
type Sighting struct {
	Entry             *Entry // nil if there is none
	Written, Deadline int64
}

// Fetch is Find, and also returns the entry's value.
func Fetch[K comparable, V any](o *Objects, hash uint64, key K) (_ Sighting, value V) {
	e := unsafex.Outer[typedEntry[K, V]](o.objects.Get(hash))
	if e == nil || e.key != key {
		return Sighting{}, value
	}
	for written := e.entry.written.Load(); ; written = e.entry.settled() {
		value = unsafex.Load(o.words, &e.value)
		deadline := e.entry.Deadline()
		if !isLocked(written) && e.entry.written.Load() == written {
			return Sighting{&e.entry, int64(written &^ richBit), deadline}, value
		}
	}
}

// NewEntry returns an entry for [Stack.Insert].
func NewEntry[K comparable, V any](hash uint64, key K, value V) *Entry {
	e := &typedEntry[K, V]{key: key, value: value}
	e.entry.head.Hash = hash
	return &e.entry
}

// OldValue returns t.Old.Value without boxing it.
func OldValue[K comparable, V any](t *Txn) V {
	if t.boxing { // nobody overwrites a key that has an owner
		return unsafex.Outer[typedEntry[K, V]](t.Old.ID.entry).value
	}
	return Unbox[V](t.Old.Value)
}

func (*form[K, V]) newEntry(key, value any, withRich bool) *Entry {
	var e *typedEntry[K, V]
	if withRich {
		e = &new(richEntry[K, V]).typed
	} else {
		e = new(typedEntry[K, V])
	}
	e.key, _ = key.(K)
	e.value, _ = value.(V)
	return &e.entry
}

func (*form[K, V]) rich(e *Entry) *rich { return &unsafex.Outer[richEntry[K, V]](e).rich }
func (*form[K, V]) keyAt(p *byte) any   { return unsafex.As[K](p) }
func (*form[K, V]) valueAt(p *byte) any { return unsafex.As[V](p) }

func (f *form[K, V]) key(e *Entry) any { return f.keys.Box(&unsafex.Outer[typedEntry[K, V]](e).key) }

func (f *form[K, V]) cloneKey(key any) any { return f.clone(Unbox[K](key)) }

func (*form[K, V]) hasKey(e *Entry, key any) bool {
	return unsafex.Outer[typedEntry[K, V]](e).key == Unbox[K](key)
}

func (f *form[K, V]) value(e *Entry) any {
	for {
		written := e.settled()
		value := unsafex.Load(f.valueWords, &unsafex.Outer[typedEntry[K, V]](e).value)
		if e.written.Load() == written {
			return value
		}
	}
}

func (f *form[K, V]) setValue(e *Entry, value any) {
	unsafex.Store(f.valueWords, &unsafex.Outer[typedEntry[K, V]](e).value, Unbox[V](value))
}

func (f *form[K, V]) words() unsafex.Words { return f.valueWords }

func (*form[K, V]) sizers() (key, value func(any) int64) {
	keySize, valueSize := sizeof.For[K](), sizeof.For[V]()
	return func(k any) int64 { return keySize(Unbox[K](k)) }, func(v any) int64 { return valueSize(Unbox[V](v)) }
}

func (*form[K, V]) keyCodec() (*keyCodec, error) {
	c, err := keycodec.For[K]()
	return &keyCodec{
		Encode: func(key any) string { return c.Encode(Unbox[K](key)) },
		Decode: func(name string) (any, error) { return c.Decode(name) },
		Size:   func(key any) int { return c.Size(Unbox[K](key)) },
	}, err
}

// Unbox returns the T in x, or the zero T if x is nil.
func Unbox[T any](x any) T {
	t, _ := x.(T)
	return t
}

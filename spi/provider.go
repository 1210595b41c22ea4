package spi

import (
	"context"
	"log/slog"
)

// A Provider opens the stores of one backend. It is safe for concurrent use.
type Provider interface {
	// Traits describes every store that Open returns. It connects to nothing.
	Traits() Traits

	// Open returns a store of the kind that Traits names. The context covers
	// the call, not the life of the store.
	//
	// A byte store may open with the entries that the last store of its name
	// held when it was closed, and a [Traits.Persistent] one does. They count
	// towards Len and the limit.
	//
	// While a cache is being resized or moved, two stores with the same name are
	// open at once. Unless they are shared, they hold separate entries.
	Open(ctx context.Context, cfg Config) (Store, error)
}

// Kind says which interface a provider's stores implement.
type Kind int

// The kinds of store.
const (
	KindBytes   Kind = iota // a [ByteStore]
	KindObjects             // an [ObjectStore]
	KindShared              // a [SharedStore]
)

// Traits is what a provider declares about its stores. The zero value is a
// byte store that keeps to its limit and reports what it evicts.
type Traits struct {
	Kind Kind

	// Unbounded declares that the store ignores [Config.Limit]. A cache that
	// sets a limit is then refused, or warned about if the store is shared.
	Unbounded bool

	// FixedLimit declares that the store is no [Resizer], so that a file which gives it
	// maxBytes: auto is refused when it is read, and not only when the cache is bound.
	FixedLimit bool

	// SilentEvictions declares that entries can go without a call of
	// [Config.OnEvict], as they do when a server runs out of memory.
	SilentEvictions bool

	// NoPinning declares that the store cannot spare entries of weight zero.
	// It is given a weight of one for them instead.
	NoPinning bool

	// Unlisted declares that the store cannot list or count its keys, as memcached cannot.
	// Len and Range are then never called, and what needs them fails with
	// [errors.ErrUnsupported]. Clear must still work.
	Unlisted bool

	// Persistent declares that entries outlive the process: a byte store opens with the
	// entries that the last store of its name held when it was closed. A shared store
	// does so anyway, and need not declare it.
	Persistent bool
}

// Unit says what weights and limits count.
type Unit int

// The units of a limit.
const (
	UnitEntries Unit = iota // every entry weighs one
	UnitBytes               // an entry weighs its size
	UnitWeight              // an entry weighs what the user's weigher says
)

// Config describes the store that one cache needs.
type Config struct {
	// Name is the cache's name, as it was spelled. It can hold any character.
	Name string

	// Limit is the most that the weights of all entries add up to. Zero means
	// no limit. An entry of weight zero is never evicted. No single entry is heavier
	// than the limit, but in a [Resizer] whose limit has been lowered, which evicts it.
	Limit int64

	// Unit says what Limit counts. A store needs it only to size itself, and to
	// tell whether the weights that it kept from an earlier run still hold.
	Unit Unit

	// InitialCapacity is how many entries the user expects, or zero.
	InitialCapacity int

	// StartEmpty says that the manager is about to clear the store, so a persistent
	// one need not read the entries of an earlier run. It is only a hint.
	StartEmpty bool

	// OnEvict is how a byte store reports an entry that it dropped or refused
	// to admit: once, with the key and the value as they were set. It is not
	// for Delete, Clear, Close, or a value that Set replaced.
	//
	// The report comes before the Set that caused it returns, and before any
	// later Set or Delete of the same key returns. OnEvict may be called from
	// any goroutine and under any lock: it only takes a note. It owns value.
	OnEvict func(key string, value []byte)

	// OnEvictEntry is OnEvict for an object store.
	OnEvictEntry func(*Entry)

	// Weigh gives an object store the weight of an entry, which never
	// changes. It is cheap, and nil if Unit is UnitEntries.
	Weigh func(*Entry) int64

	// Logger is never nil.
	Logger *slog.Logger
}

// Configurable is a provider that takes options from the providers section of
// a file. The manager stores through the provider that Configure returns, and
// closes it after its caches if it is an [io.Closer].
//
// The manager configures every Configurable, with the defaults if the file has no
// entry for it. So let Configure return another type, which users can then also
// make in code and give to a manager as it is.
//
// When a reload changes the options, the new provider opens its stores before
// the old one is closed.
type Configurable interface {
	Provider

	// Options returns a pointer to a new struct that holds the defaults. Its
	// fields are named by yaml tags, described by doc tags, and checked by
	// the validate tags of github.com/go-playground/validator and then by the
	// struct's own Validate() error method, if it has one.
	Options() any

	// Configure returns a provider that uses options, which has the type that
	// Options returns. It connects to nothing.
	Configure(options any) (Provider, error)
}

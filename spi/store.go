package spi

import (
	"context"
	"time"
)

// A Store holds the entries of one cache. It is safe for concurrent use, and
// a change is visible to every call that starts after the change returns.
//
// Unless the store is shared, the manager never has two writes of one key in
// progress, and calls Clear only while no write is. It calls Close
// once, when every other call has returned; [ObjectStore.Get] is the one
// exception.
//
// A call that waits, for a server, a disk or a lock that is held across those, returns
// soon after its context ends, with an error that wraps the context's.
type Store interface {
	// Len returns the number of entries.
	Len(ctx context.Context) (int, error)

	// Clear removes every entry, and reports none as evicted.
	Clear(ctx context.Context) error

	// Close releases what the store holds, and stops its goroutines.
	Close() error
}

// A ByteStore keeps encoded keys and values. A key is any sequence of at most
// [MaxKeyBytes] bytes, the empty one too. A value is never empty, but
// in an [EmptyKeeper].
type ByteStore interface {
	Store

	// Get returns the value of key, or nil if there is none. The caller owns
	// the slice and may change it.
	Get(ctx context.Context, key string) ([]byte, error)

	// Set stores an item, and evicts until the store is within its limit. It
	// may evict the item itself. If it fails, the key keeps its old value.
	Set(ctx context.Context, key string, item Item) error

	// Delete removes key. An absent key is no error.
	Delete(ctx context.Context, key string) error

	// Range calls yield for each entry until it returns false. An entry that
	// is present throughout comes at least once. yield does not call the
	// store, and does not change or keep value. It may keep key.
	Range(ctx context.Context, yield func(key string, value []byte) bool) error
}

// MaxKeyBytes is the length of the longest encoded key, on every provider.
const MaxKeyBytes = 65000

// An Item is a value on its way into a byte store.
type Item struct {
	// Value may be kept by the store. Nobody changes it afterwards.
	Value []byte

	// Weight counts towards [Config.Limit].
	Weight int64

	// TTL is how long the manager has a use for the item, or zero for ever.
	// A shared store discards the item some time after that, and not before, since no
	// manager may be left to do so. Every write replaces the TTL that its key had.
	// Other stores ignore it.
	TTL time.Duration
}

// A Resizer is a store whose limit can change. Without it, the manager changes
// a limit by moving the entries to a new store.
type Resizer interface {
	// Resize replaces [Config.Limit], and evicts down to it before returning.
	// It may run at the same time as reads and writes.
	Resize(ctx context.Context, limit int64) error
}

// A SizeLimiter is a byte store that cannot take entries of every size. The
// manager refuses larger ones before they reach the writer or the store.
type SizeLimiter interface {
	// MaxEntryBytes returns the most that len(key)+len(value) may be.
	MaxEntryBytes() int64
}

// A WeightReporter is a byte store that knows how full it is, for the status page and
// the metrics.
type WeightReporter interface {
	// Weight returns the sum of the weights of the entries.
	Weight() int64
}

// A BatchGetter is a byte store that reads many keys faster than one by one.
type BatchGetter interface {
	// GetMany returns what Get would for each key, in the order of keys.
	GetMany(ctx context.Context, keys []string) ([][]byte, error)
}

// An Unwrapper is a store that lets users reach the backend's own object.
// Without it, they get the store.
type Unwrapper interface {
	Unwrap() any
}

package spi

import (
	"context"
	"errors"
	"time"
)

var (
	// ErrLeased means that another caller's lease on the key is in the way.
	// Nothing has changed, and the manager tries again.
	ErrLeased = errors.New("key is leased")

	// ErrLeaseLost means that a lease ran out or was revoked before its
	// commit. Nothing has changed.
	ErrLeaseLost = errors.New("lease was lost")
)

// A SharedStore is a byte store that several processes use at once. Stores
// opened with the same [Config.Name] hold the same entries, and Close leaves
// the entries in place.
//
// Every method is atomic across processes, and none waits for a lease. A lease
// does not hide the key's value from Get or Range. Set and Delete act as Swap
// does. Clear revokes every fill lease; a write lease outlasts it, but if
// its key had a value then its commit succeeds without storing anything, as if
// it had come just before the Clear.
type SharedStore interface {
	ByteStore

	// Swap stores item, or removes the key if item.Value is nil, and returns
	// the value that the key had, or nil. It revokes a fill lease, and fails
	// with ErrLeased while there is a write lease.
	Swap(ctx context.Context, key string, item Item) (old []byte, err error)

	// CompareAndSwap stores item, or removes the key if item.Value is nil,
	// provided that the key's value equals old. It neither heeds nor disturbs
	// leases: the manager uses it only to renew and to discard entries.
	CompareAndSwap(ctx context.Context, key string, old []byte, item Item) (bool, error)

	// Lease takes a lease on key, and returns the key's value or nil, as Get does. A fill
	// lease fails with ErrLeased while there is any other lease. A write lease
	// fails so while there is another write lease, and revokes a fill lease.
	//
	// The store keeps the lease alive until it is committed or released, and
	// lets it run out soon if this process dies.
	Lease(ctx context.Context, key string, mode LeaseMode) (Lease, []byte, error)
}

// LeaseMode says what a lease is for.
type LeaseMode int

// The modes of a lease.
const (
	// LeaseWrite is the sole right to change a key.
	LeaseWrite LeaseMode = iota

	// LeaseFill is the right to store a loaded value, unless a write comes first.
	LeaseFill
)

// A Lease is a right to one key of a shared store. The manager ends it with
// one call of either method, even if the store has been closed meanwhile.
type Lease interface {
	// Commit stores item, or removes the key if item.Value is nil, and ends
	// the lease. It fails with ErrLeaseLost if the lease is no longer held.
	Commit(ctx context.Context, item Item) error

	// Release ends the lease, and leaves the key's value as it is.
	Release(ctx context.Context) error
}

// An EmptyKeeper is a shared store that takes an [Item] whose Value is empty and not nil, and
// returns it so from all but Range and Len, which may pass over it. The manager stores one
// where a loader has found no such key, and sees from its going that another process has
// invalidated the key. Without it, notFoundFor heeds only its own process.
type EmptyKeeper interface {
	// KeepsEmpty reports whether it does. The answer never changes.
	KeepsEmpty() bool
}

// A HeaderRanger is a byte store that can list its entries without fetching their values.
// The manager keeps an entry's deadline in the first bytes of the value, its header. Without
// it, to count the entries, list their keys or reopen a persistent store reads every value.
type HeaderRanger interface {
	// RangeHeaders is Range, but yields only the first n bytes of each value, or all of a
	// shorter one, and the length of the whole. n is positive. If it fails at once with
	// [errors.ErrUnsupported], the manager calls Range.
	RangeHeaders(ctx context.Context, n int, yield func(key string, header []byte, size int) bool) error
}

// A HeaderSwapper is a shared store that can change the first bytes of a value without being
// sent the rest. Without it, to renew an entry sends the value twice.
type HeaderSwapper interface {
	// SwapHeader is CompareAndSwap for a value that starts with old, which is not empty.
	// item.Value takes the place of those bytes, whatever its length, and the rest of the
	// value stays; if it is nil, the key is removed. The weight and the TTL are for the whole
	// value. If it fails at once with [errors.ErrUnsupported], the manager calls CompareAndSwap.
	SwapHeader(ctx context.Context, key string, old []byte, item Item) (bool, error)
}

// A Restorer is a write lease that can give back the fill lease that it has revoked. Without
// it, an operation that changes nothing discards the load of an absent key.
type Restorer interface {
	// Restore is Release, after which that fill lease is held again, if the key has no
	// value. It is not if its holder has ended it meanwhile, or there has been a Clear.
	Restore(ctx context.Context) error
}

// A Locator is a shared store that can say where its entries are without calling its server.
// Without it, every change of the provider's options counts as a move, and is refused while the
// server is away.
type Locator interface {
	// Location is the same for two stores of one name only if they hold the same entries. It
	// leaves out what does not bear on that, such as time limits and credentials. The answer
	// never changes, and is empty if it is not known.
	Location() string
}

// A ClockReporter is a shared store that compares the system clock with its server's. Processes
// whose clocks differ disagree about what has expired.
type ClockReporter interface {
	// ClockOffset returns how far the system clock was ahead when they were last compared,
	// or false if they have not been. It does not call the server.
	ClockOffset() (time.Duration, bool)
}

// A Watcher is a shared store that reports changes, so that copies in nearer
// tiers can be dropped. Without it, such tiers must set keepFor.
type Watcher interface {
	// Watch starts to report to feed, until the store is closed. It is called
	// at most once, and does not fail if the server is away.
	Watch(feed Feed)
}

// A Feed receives the changes of a shared store. Its methods are quick, do not
// call the store, and may be called from any goroutine. A feed starts broken.
type Feed interface {
	// Live says that every change from now on will be reported. Calling it
	// again says that any key may have changed.
	Live()

	// Broken says that changes may go unreported until Live is called.
	Broken()

	// Changed says that the value of key may have changed or gone, whichever
	// process caused that.
	Changed(key string)
}

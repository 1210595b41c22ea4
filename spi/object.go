package spi

import "sync/atomic"

// An ObjectStore keeps entries by reference, in this process. It is a map
// from hash to entry: the manager hashes and compares the keys.
//
// Its methods neither fail nor wait for anything slow.
type ObjectStore interface {
	Store

	// Get returns the entry with that hash, or nil. It is the whole of a
	// cache hit, so the manager takes no lock around it: it can run during
	// Clear and Close, and afterwards.
	Get(hash uint64) *Entry

	// Set stores e, and evicts until the store is within its limit. It may
	// evict e itself. It returns the entry that e replaced, or nil.
	//
	// An entry leaves a store in exactly one way: it is returned by Set or
	// Delete, or reported to [Config.OnEvictEntry], or cleared.
	Set(e *Entry) (replaced *Entry)

	// Delete removes and returns the entry with that hash, or returns nil.
	Delete(hash uint64) *Entry

	// Range calls yield for each entry until it returns false. An entry that
	// is present throughout, or is only replaced, comes at least once. yield
	// does not call the store.
	Range(yield func(*Entry) bool)
}

// An Entry is the part of a cached key and value that an object store sees.
// The manager allocates it as the head of a larger object, so a store keeps
// the pointer and never copies what it points to. An Entry is set only once.
// The manager may overwrite the value behind it, after a Get and with no Set.
type Entry struct {
	// Hash identifies the key. It is seeded, and all 64 bits are well mixed.
	Hash uint64

	// State is the store's to use, for its eviction policy. It starts as zero.
	State atomic.Uint32

	// Reserved is the manager's. A store neither reads nor writes it.
	Reserved uint32
}

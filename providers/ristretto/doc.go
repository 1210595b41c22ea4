// Package ristretto stores a cache's entries, by reference, in
// github.com/dgraph-io/ristretto. Importing it registers the provider
// "ristretto", which has no options.
//
// Ristretto decides which entries a full cache admits and evicts. An entry
// that it refuses is reported as evicted. Unlike the bare library, a write is
// visible when it returns and is never dropped, the limit also holds when an
// overwrite grows, and entries of weight zero are spared.
//
// The price is on writes: they take turns, and adding a key waits for
// ristretto's worker goroutine. Reads wait for no writer.
//
// Ristretto's frequency counters grow with the number of entries, not with the
// limit. Each time that number grows fourfold, one write moves the entries to
// a new instance. The initialCapacity setting spares a cache those moves.
//
// A cache's Unwrap returns the current instance, a
// *ristretto.Cache[uint64, *spi.Entry] keyed by hash. Only read from it, and
// do not keep it.
package ristretto

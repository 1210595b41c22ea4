// Package tags finds the entries that have a tag, and tells whether a tag has been
// invalidated. Package store joins it to the stores of a cache.
//
// # In this process
//
// Each store has an [Index] from tags to its entries, and to invalidate a tag removes them.
// So a hit has nothing to check.
//
// # On a shared store
//
// An index there would leak, and race with its own removal. Each tag has a random token
// instead, in a [Ledger], as in Symfony's cache. An entry records the tokens of its tags, and is
// valid while they are the ledger's. To invalidate a tag deletes its token. Whatever the
// server loses can therefore only make an entry invalid, and no clock takes part.
//
// # Work in flight
//
// A load learns its tags only at its end, when it would be given new tokens or a new place in
// the index. So invalidations are also logged: in a [Log] for this process, and in the ledger for
// all. There is one rule: a value is not stored if one of its tags has been invalidated since
// the work that made it began, or if the log no longer reaches back to then.
//
// In the ledger the rule holds because the two sides go in opposite orders:
//
//	invalidation   append to the log, and then delete the tokens
//	load           take the tokens, and then read the log
//
// A load that does not see the invalidation in the log has a token that is yet to be deleted.
//
// # Locks
//
// Every mutex here is innermost, and none is held across a call of a store.
package tags

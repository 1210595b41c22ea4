// Package exec reads and changes the keys of one cache. Every change, be it a put,
// a processor, a finished load or an expiry, only decides what should become of the
// entry, and the [Executor] does the rest.
//
// # Steps
//
// An [Op] goes through these steps in order. After a failure it skips to count.
//
//	reserve   wait for room in the queues of the asynchronous listeners
//	own       take the right to change the key, and then the cache's settings
//	read      read the old entry; on a shared store, as its [store.Mode] says
//	decide    the caller's function sets an action: keep, put, remove and so on
//	plan      turn the action into an effect on the store; the expiry policy, the weigher
//	          and the codec run here, so that none of them can fail after the writer
//	write     call the writer, or queue the change
//	commit    change the store
//	count     keep the statistics, and tell the write log and the resilience memory
//	release   revoke a claim that is outdated, fix the events' order, and give up the key
//	announce  call the listeners, holding nothing
//
// A read owns nothing, unless it has to remove a dead entry or shorten a live one.
//
// # A write beats a load
//
// A load does not own its key while the loader runs, so only an operation that has
// asked for the load waits for it. It has a [Claim] instead, which it stakes before it
// looks at the store or asks the source. A claim never goes back to its first state:
//
//	standing  it is in its key's slot, and the store is in the epoch in which it was staked
//	revoked   otherwise
//
// There is one rule. A put, removal or invalidation that succeeds, or whose writer has,
// revokes the claim as it gives up the key; and [Executor.Store] stores a value only while
// it owns the key and the claim stands. So a write either comes before the claim, and the
// load finds it, or after, and then revokes the claim or replaces the stored value.
// Between processes, the lease in the claim's [store.Fill] does the same.
//
// # A removal is not lost
//
// If the source has moved on and the value cannot be removed, for want of the store or of
// the key, its removal is pending. That hides the value and revokes the claim at once,
// without owning the key. Each sweep then tries to remove it, until that succeeds or a
// later write takes its place. See removal.go, and pending.go in package store.
//
// # Tags
//
// To invalidate a tag owns no key and revokes no claim, since the tags of a load are not yet
// known. The commit refuses the value instead: package tags has the rule.
//
// # Locks
//
// Owning a key comes first. It lasts across user code, which may own further keys:
// package waits refuses the cycles. Under it come the store's gates and the provider's
// locks, and under those a stripe of the key table, since that is where an eviction
// is recorded. The hub's shards, the list of evictions, the write log and the pending
// removals are innermost. The write-behind queue's mutex comes before a stripe.
// No user code runs under a stripe, and no listener while its key is owned.
//
// # Glossary
//
//	owner     the one operation that may change a key at present
//	source    the system behind the cache, which the loader reads and the writer changes
//	stripe    one separately locked part of the table of owners and slots
//	gate      what each call of a store passes, so that a Clear or a move can pause them
//	epoch     the time between two calls of Clear
//	slot      what is recorded about a key beside its owner: a claim, and evictions
//	claim     a load's right to store its value
//	action    what an operation wants; its effect is what that comes to in the store
//	term      a deadline, with the bounds behind it
//	hub       what delivers events to listeners
//	ticket    an event's place in the order of its key
//	eviction  an entry that the store has dropped, whose event has no ticket yet
//	hint      the entry that a key had just before it was owned
//	write log the keys written lately, for a load that learns of a key only at its end
package exec

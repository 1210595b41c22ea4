// Package exec reads and changes the keys of one cache. Every change, be it a put,
// a processor, a finished load or an expiry, only decides what should become of the
// entry, and the [Executor] does the rest.
//
// # Steps
//
// An [Op] goes through these steps in order. After a failure it skips to count.
//
//	own       take the right to change the key, and then the cache's settings
//	read      read the old entry; on a shared store, under a lease if the mode asks for one
//	decide    the caller's function sets an action: keep, put, remove and so on
//	plan      turn the action into an effect on the store; the expiry policy, the weigher
//	          and the codec run here, so that none of them can fail after the writer
//	write     call the writer, or queue the change
//	commit    change the store
//	count     keep the statistics, and tell the write log and the resilience memory
//	release   revoke the key's claim, fix the events' place in order, and give up the key
//	announce  call the listeners, holding nothing
//
// A read owns nothing, unless it has to remove a dead entry or shorten a live one.
//
// # A write beats a load
//
// A load does not own its key while the loader runs, so no write waits for it. It
// has a [Claim] instead, which it stakes before it looks at the store or asks the
// source. A claim is in one of two states, and never goes back:
//
//	standing  it is in its key's slot, and no Clear has come since it was staked
//	revoked   otherwise
//
// There is one rule. An owner that outdates what the source said before, revokes the
// claim as it gives up the key; and [Executor.Store] stores a value only while it owns
// the key and the claim stands. So a write either comes before the claim, and the
// loader sees it, or after, and then revokes the claim or replaces the stored value.
// Between processes, the lease in the claim's [store.Fill] does the same.
//
// # Locks
//
// Owning a key comes first. It lasts across user code, which may own further keys:
// package waits refuses the cycles. Under it come the store's gates and the provider's
// locks, and under those a stripe of the key table, since that is where an eviction
// is recorded. The hub's shards, the list of evictions and the write log are leaves.
// No user code runs under a stripe, and no listener while its key is owned.
//
// # Glossary
//
//	owner     the one operation that may change a key at present
//	slot      what is recorded about a key beside its owner: a claim, and evictions
//	claim     a load's right to store its value
//	action    what an operation wants; its effect is what that comes to in the store
//	term      a deadline, with the bounds behind it
//	ticket    an event's place in the order of its key
//	eviction  an entry that the store has dropped, whose event has no ticket yet
package exec

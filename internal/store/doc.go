// Package store presents the provider stores of one cache as a single
// [Stack]: an authority, and the near tiers in front of it. While the cache changes
// provider, the authority is a leaf that wraps the old store and the new.
//
// A leaf adapts one spi store. It hides the store's kind, and keeps the timers
// of its entries. The stack keeps the leaves coherent. Neither decides
// anything: what an operation does, and what it announces, is the business of
// package exec, which also sees to it that a key has one writer at a time.
//
// Keys and values are boxed here, and a [Form] knows their types.
//
// Every call of a leaf passes one of the stack's two gates, which a change of
// layout pauses and Close closes. The exceptions are [Find], and those of sole.go.
//
// Locks are taken in this order, and a provider's own can come anywhere before
// the last two: the authority's, a tier guard, a near store's, an entry's, a timer shard. Those of
// an index of tags are innermost too.
package store

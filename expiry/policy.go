package expiry

import (
	"math"
	"time"
)

// Two answers of a [Policy] that are not durations.
const (
	// Forever means that the policy sets no deadline.
	Forever time.Duration = math.MaxInt64

	// Unchanged keeps the deadline that the policy last gave. For a new entry
	// it means Forever.
	Unchanged time.Duration = math.MinInt64
)

// A Policy gives each entry its lifetime, counted from the moment of the call.
// A nil function answers [Unchanged], and costs nothing. A negative answer
// counts as zero.
//
// The functions may be called concurrently, and must not use the cache. One
// that panics fails the operation, and the entry stays as it was.
type Policy[K comparable, V any] struct {
	// Create is asked when a key gets its first value. After an answer of
	// zero the writer is still called, and nothing is cached.
	Create func(key K, value V) time.Duration

	// Update is asked when value replaces another, which had remaining left
	// of the lifetime that this policy gave it. After an answer of zero the
	// writer is still called, and the old entry expires.
	Update func(key K, value V, remaining time.Duration) time.Duration

	// Access is asked when an entry is read. After an answer of zero that
	// read still gets the value.
	Access func(key K, value V, remaining time.Duration) time.Duration
}

// Eternal returns a policy under which nothing expires.
func Eternal[K comparable, V any]() *Policy[K, V] {
	return &Policy[K, V]{}
}

// Created returns a policy under which an entry lives for d from its creation.
func Created[K comparable, V any](d time.Duration) *Policy[K, V] {
	return &Policy[K, V]{Create: func(K, V) time.Duration { return d }}
}

// Modified returns a policy under which an entry lives for d from its creation
// or its last update.
func Modified[K comparable, V any](d time.Duration) *Policy[K, V] {
	p := Created[K, V](d)
	p.Update = func(K, V, time.Duration) time.Duration { return d }
	return p
}

// Accessed returns a policy under which an entry lives for d from its creation
// or its last read. An update does not restart it: the file's afterAccess is
// [Touched].
func Accessed[K comparable, V any](d time.Duration) *Policy[K, V] {
	p := Created[K, V](d)
	p.Access = func(K, V, time.Duration) time.Duration { return d }
	return p
}

// Touched returns a policy under which an entry lives for d from its creation,
// its last update or its last read.
func Touched[K comparable, V any](d time.Duration) *Policy[K, V] {
	p := Modified[K, V](d)
	p.Access = p.Update
	return p
}

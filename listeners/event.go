package listeners

import "strconv"

// An Event is one change to one entry.
type Event[K comparable, V any] struct {
	Type Type
	Key  K

	// Value is the new value of a Created or Updated entry. For the other
	// types it is the value that left.
	Value V

	// OldValue is the value that was replaced or that left. It is zero for
	// Created.
	OldValue V

	// Cause says why an entry was Evicted.
	Cause Cause

	// Cache is the name of the cache.
	Cache string
}

// Type says what happened to an entry. No type is zero.
type Type int

// The types of event.
const (
	Created Type = iota + 1 // an absent key was given a value
	Updated                 // a value was replaced
	Removed                 // an operation removed the entry
	Expired                 // the entry reached its deadline
	Evicted                 // the cache gave the entry up, for a [Cause]
)

// String returns the name of the constant, such as "Created".
func (t Type) String() string {
	if t < Created || t > Evicted {
		return "Type(" + strconv.Itoa(int(t)) + ")"
	}
	return [...]string{"Created", "Updated", "Removed", "Expired", "Evicted"}[t-Created]
}

// Cause says why an entry was evicted.
type Cause int

// The causes of eviction.
const (
	CauseNone         Cause = iota // the event is not Evicted
	CauseSize                      // the cache was at its limit
	CauseCollected                 // a weak key or value was garbage collected
	CauseMemory                    // a soft value was given up as the heap neared its limit
	CauseStoreFailure              // the store refused a change that the writer had made
)

// String returns the name of the constant without its prefix, such as "Size".
func (c Cause) String() string {
	if c < CauseNone || c > CauseStoreFailure {
		return "Cause(" + strconv.Itoa(int(c)) + ")"
	}
	return [...]string{"None", "Size", "Collected", "Memory", "StoreFailure"}[c]
}

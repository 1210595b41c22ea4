// Package expiry decides how long entries live, and what time it is.
//
// Fixed lifetimes belong in the file, as afterCreate, afterWrite and
// afterAccess. A [Policy] is for lifetimes that depend on the key or the value.
// Where several limits apply to an entry, the earliest wins.
//
// Every deadline is read from the manager's [Clock], never from a backend, so
// a test can expire entries on any provider with a [ManualClock].
package expiry

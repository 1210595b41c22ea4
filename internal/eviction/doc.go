// Package eviction decides which entries a full cache gives up. It knows
// nothing of tables or locks.
//
// Each entry has a [State], which a hit updates. [Queues] picks victims by those
// states, following a plan, and [Ghosts] keeps the states of keys that have left.
// A [Race] finds out which [Plan] suits the workload. The essay in
// providers/native/design.go tells how they work together.
package eviction

// Package budget divides one amount of memory among stores, and moves it to where it saves
// the most.
//
// # Shares
//
// A [Share] is the part of the budget that one tier of a cache has. It is in the budget while a
// store is attached to it. Usually that is one store, but the memory of resilience is another, and
// so is the store that a cache is moving to. They divide the share in fixed parts.
//
// The invariant is that the limits of all attached stores never add up to more than the total.
// Every change goes through fitLocked, which lowers limits before it raises any, and raises
// them only by what is then free. A store that fails to shrink thus keeps others from growing,
// and each step tries again.
//
// # Steps
//
// A step reads from each store how many lookups would have missed at several sizes (see package
// advice), and works out what a little more memory would save and a little less would cost.
// Memory then goes from those that would lose the least to those that would gain the most, as in
// Cliffhanger (Cidon and others, 2016). Three things make that settle:
//
//   - The gain must be clearly more than the loss.
//   - No share is valued more for growing than for not shrinking, so no two can swap back and forth.
//   - A share that changes direction halves its pace, as in Rprop (Riedmiller and Braun, 1993).
//
// # Locks
//
// The budget's lock is held while it calls stores, so Attach and Detach must be called under no
// lock that a Resize needs. A Resize that has to wait is given up after a while.
package budget

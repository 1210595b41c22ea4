// Package advice estimates the hit ratio that a store would have at other sizes.
//
// # Miniatures
//
// An [Advisor] replays the traffic of a sample of the keys to five native stores, whose limits
// are a quarter, a half, one, two and four times the real one, scaled down to the sample
// (miniature simulations: Waldspurger and others, 2017). A key is in the sample if its hash is
// below a threshold. That starts at every key, and falls whenever the miniatures outgrow their
// memory, as in fixed-size SHARDS (Waldspurger and others, 2015). So a small cache is simulated
// in full, and nobody has to know beforehand how many entries a limit in bytes comes to.
//
// A miniature misses where the store hits, and the other way round, so each keeps deadlines of
// its own. The write that follows a real miss is a fill, which only the miniatures that lack
// the key take. Any other write is an update, for all. A miniature that misses where the store
// hits fills itself, unless the cache's callers have been seen to leave their misses unfilled.
//
// # Estimates
//
// One hot key can be a tenth of the traffic, and is in the sample or out of it by chance. So the
// sample never gives a ratio. It gives only how many more or fewer misses each size has than
// the miniature of the real size, and those are added to the misses that the cache has
// really counted. A key that hits at every size, or misses at every size, then drops out.
//
// # Rest
//
// A simulated lookup costs several real hits. An advisor therefore works on credit, which real
// lookups earn slowly and real misses quickly. Without credit it rests: it follows writes and
// removals, passes over hits, and takes the traffic to be as it was. Only a cache that is very
// busy and hardly misses gets that far, and its contents are not changing.
//
// # Locks
//
// An advisor's lock comes after every lock of the store that it follows. Under it, the advisor
// calls only the clock and [Settings.Counts].
package advice

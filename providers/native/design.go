package native

// # Concurrency
//
// A store is a directory of shards, found by the top bits of a hash (extendible
// hashing: Fagin and others, 1979). It starts as one shard. A shard splits at about
// 7,000 entries and merges again when most have gone, so a small cache has one
// undivided policy, a large one has many locks, and nobody waits for more than one
// shard's entries to move. A shard's lock covers its table and its policy, so
// an insertion and the eviction that it causes usually take one lock between them.
//
// Get takes no lock. Nor does an overwrite of the same weight: it copies the old
// entry's state and swaps one pointer. That is enough because the queues hold
// fragments of hashes, not pointers, and all that can change in a state is advice.
// Eviction and resizing empty a slot atomically, so a swap that races with them
// either wins, and its entry is the one that they take, or fails and falls back on
// the lock. An eviction is reported under that lock, which puts the report before
// any later write of the key.
//
// The limit is one counter for all shards. Set evicts first, and keeps what it has
// freed counted until its entry is in, so the total never passes the limit, and a
// full cache of equal weights never writes the counter. The victim comes from the
// same shard, unless that has none or another has more than its share. Only a merge
// holds two shards' locks, the lower first.
//
// # Eviction
//
// Time is counted in insertions: 16 ticks pass while the cache takes in as many
// entries as it holds. An entry's first hit in a tick updates its state; the others
// only read. With no misses there are no ticks, and hits write nothing at all.
//
// A new entry waits in a FIFO window, as in W-TinyLFU (Einziger, Friedman and Manes)
// and S3-FIFO (Yang and others). At the end of it, it meets the victim of the main
// queue, a CLOCK, and one of them goes. The candidate wins if it has been used twice
// since the victim was used once, which is the test of LIRS (Jiang and Zhang): a scan
// never passes it, and neither does the part of a loop that does not fit. Where
// popularity is steady it must also be the more frequent, as in TinyLFU. A ghost table
// keeps the last use and the frequency of departed keys, so no sketch is needed.
//
// No one window size and rule suits every workload, and climbing towards the best
// stalls where the hit ratio is flat. So six plans, from a tiny window with the
// strictest rule to a plain CLOCK, race in miniature caches on a sample of the keys
// (Waldspurger and others, 2017), and the store follows the one that misses least.
// The first shard keeps the time and runs the race for all. Hits on sampled keys reach
// it through a lossy buffer, at most four for a key in a tick. Ghosts and the race are
// allocated at the first eviction.

package disk

// # Design
//
// A store appends entries to large files and finds them through an index in memory, as CacheLib and
// foyer do. It has no log of removals. An entry that is replaced, removed or evicted is marked dead
// where it lies, before the call returns. So no segment depends on another, any of them can be
// lost or given up without bringing a value back, and a removal needs no space.
//
// # Glossary
//
//	home        the directory of one cache: a lock, a manifest and segments
//	generation  the number of one store in a home; there are two during a reload
//	segment     a file of entries; the active one takes those that are new or moved
//	mark        the first bytes of an entry, which say whether it is live
//	head        an entry up to the front of its value, under one checksum
//	garbage     dead entries
//	measured    weighed by its length, and so covered by the bound on the files
//	hand        how far eviction has come through the segments
//	credit      how many more times the hand passes an entry by
//	compact     to copy the live entries of a segment, and retire it
//	retire      to remove a segment that has no live entry
//	discard     to evict all entries of a segment that has failed, and retire it
//	leftover    the file of a retired segment, whose removal has failed
//
// # Invariants
//
//  1. When a change is acknowledged, the entries that are marked live in the store's files are
//     those in its index. What cannot be marked or cut back is discarded, and while there is a
//     leftover no change is acknowledged.
//  2. In between, a key can have two live entries. They are the same value, or the later one
//     has not been acknowledged. Opening keeps one, and marks the other.
//  3. Only the mark of an entry ever changes, and readers go by the index and not by the mark.
//  4. Under a limit in bytes, room is made before an append. See space.go.
//
// # What the next run trusts
//
// Nothing is synced but the manifest, before the first change of a run. It is then in one of
// three states:
//
//	closed                 It lists a fingerprint of the live entries of each segment. One that has
//	                       lost a write, or is not listed, is dropped.
//	open, in this boot     The process was killed, and the operating system has all that it wrote.
//	                       A torn entry is cut off. A segment that is damaged, or fails to sync, is dropped.
//	open, in another boot  Any mark may be lost, so all is dropped. So it is without a sound manifest.
//
// # Locks
//
// In order: store.writing, home.mu, store.mu. A store that is being opened is not yet shared, and
// needs no turn to write. A reader holds store.mu only to look in the index, and looks again if
// its segment has been closed since. homes.mu and mapping.mu are held with no other taken.

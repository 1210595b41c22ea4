// Package snapshot saves a cache in memory when it closes, and restores it when it is next bound.
//
// # One rule
//
// A snapshot is on disk only while nothing in this process can outdate it unseen. So it is
//
//   - taken off the disk, durably, before the cache has users, whether or not it is of any use;
//   - saved only after the store has refused writes for good;
//   - told of the tags that are invalidated, and removed by Destroy, while its cache is not bound.
//
// # Files
//
//	NAME.snapshot       the snapshot, which has this name only when it is whole
//	NAME.snapshot.tmp   one that is being saved, or being restored. No later run reads it
//	NAME.snapshot.lock  held by a [Keeper], from before the restoring until after the saving
//
// A snapshot that has run out of time is whole too: it has the most valuable entries, and says
// where they end. One with any damage is not used at all, since what is lost could be a tag's
// invalidation. format.go has the layout.
package snapshot

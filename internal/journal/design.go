// Package journal keeps the changes of a write-behind queue on disk until the source has them.
// A [Journal] is the [writing.Journal] of one cache.
//
// # The file
//
// It is a log, in the records of package record: a change when one is queued, and a note when one
// has ended. format.go has the layout. What waits is each change that no note ends.
//
// A note that a change is done ends the earlier ones of its key too. So whichever records
// damage takes, no change can follow a later one that is known to be done.
//
// # Committing
//
// Changes and notes gather in a batch while the one before is being written, and each batch costs
// one write and one fsync, as in HashiCorp's raft-wal. One goroutine, the committer, does that. It
// exists only while there are batches, and only it touches the file, so a caller can leave a disk
// that hangs.
//
// The journal has the waiting changes in memory too. When the file is over twice their size and
// some slack, the committer writes them to a new file, syncs that, and renames it over the old
// one. A kill at any point leaves one file or the other, and both hold all that waits. When
// nothing waits, it just cuts the file back to its start.
//
// # Failures
//
//	a write fails    the file is cut back to the last commit, and the batch fails. The next may work
//	an fsync fails   the journal is broken, and refuses changes from then on: the system may have
//	                 dropped what was written, and a later fsync would not say so
//
// Either loses the notes of the batch, which leaves the file outdated: it has changes that
// have ended. That is mended by the next rewrite, or by Close. A crash before then repeats them.
//
// # Locks
//
// The journal's mutex comes after the queue's, and is never held across a call of the disk.
//
// # Glossary
//
//	change     a put or a removal, with a number that grows
//	note       a record that a change has ended: it is done, or its operation failed
//	waiting    on disk, and not ended
//	set aside  moved to a file that is for people, and is never delivered
package journal

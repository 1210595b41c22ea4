// Package record holds what Larder's files have in common: the segments of the
// disk provider, journals and snapshots.
//
// A file is a header and then any number of records. Numbers are big-endian, and
// a checksum is a CRC-32C.
//
//	header  "LARDER", kind (1), version (1), salt (8), checksum of those (4)
//	record  length (4), checksum of the length (4), checksum of the payload (4), payload
//
// The header has this layout in every version, so that a newer file can be told
// from a damaged one. The salt is random, and its halves seed the two checksums
// of a record. So bytes that a user stores cannot pose as a record when a
// reader looks for the next one after damage.
//
// Every change to a file goes through this package, which is how package
// recordtest makes a disk fail.
package record

// Package bigcache stores a cache's entries, as bytes, in
// github.com/allegro/bigcache. Importing it registers the provider "bigcache",
// which has no options. It suits large caches: there is no pointer per entry
// for the garbage collector to follow.
//
// A full cache evicts the entry that was written longest ago, whether or not
// it is read. Unlike the bare library, it keeps exactly to its limit in any
// unit, evicts nothing while there is room, and spares entries of weight zero.
//
// Memory follows use. Bigcache does not reuse the space of an overwritten or
// deleted entry, so a cache is split over 16 to 256 instances, and one that has
// run out of space is copied without its dead entries. The writer that finds
// it full does that, and reads go on meanwhile. The instances of a full cache
// take up to 2.6 times the size of their entries with large values, or a little
// more with only a few dozen. Each entry also takes about 100 bytes of headers
// and indexes. A limit in bytes counts neither.
//
// A key and its value can take up to 256 MiB, and one instance holds up to
// 2 GiB. A write beyond either fails and changes nothing.
//
// A cache's Unwrap returns the instances in use, a []*bigcache.BigCache. Only
// read from them, and do not keep them.
package bigcache

// Package native is Larder's own store, and the default provider. It is always
// there, under the name "native", and has no options.
//
// It keeps entries by reference. A hit takes no lock and allocates nothing, and
// an overwrite of the same weight takes no lock either.
//
// The limit is exact: room is made before an entry goes in, and nothing is
// evicted while there is room. An entry of weight zero is never evicted. The
// eviction policy weighs recency against frequency by itself, and withstands
// scans and loops. It aims at the most hits, whatever the entries weigh.
//
// Memory follows use rather than the limit, and is given back after removals. A
// store runs no goroutine. An initial capacity sizes the first table, up to 6,000
// entries; beyond that, growth moves only a few thousand entries at a time.
package native

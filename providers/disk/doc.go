// Package disk stores a cache's entries in files, where they outlive the process.
// Importing it registers the provider "disk", unless the program has one of that name.
//
//	providers:
//	  ssd: {type: disk, directory: /var/cache/shop}
//	caches:
//	  pages: {provider: ssd, maxBytes: 10GiB}
//
// Many caches can share a directory. Each has a subdirectory, which is private to the user
// and which one process uses at a time.
//
// A write or a removal has reached the operating system when it returns, so it stands if the
// process is killed. It is not synced. After a power cut, or damage to its files, a store can
// forget entries, even all of them, but does not serve one that was overwritten or removed.
//
// A full cache evicts the oldest entries that are not being read. Under a limit in bytes of
// 64 MiB or more, and with no weigher, its files stay within 1.25 times the limit. Under any
// other they take up to two to four times the size of the entries.
//
// Memory holds an index of some 20 bytes for each entry, and neither keys nor values.
// A key and its value can take up to 256 MiB.
package disk

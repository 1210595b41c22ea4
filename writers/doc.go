// Package writers carries a cache's changes to the source of its data.
//
// Implement [Writer], or [BulkWriter] if the source takes many keys at once, and
// give it to the cache. With write-through, the default, an operation calls the
// writer and fails if the writer does. With write-behind, it adds to a queue
// and returns; the queue writes later, in batches, and retries what fails.
//
// The queue is in memory, and a crash loses it unless the cache has writer.journal.
// It may repeat a write whose outcome it does not know, so writes and deletes should
// be idempotent.
//
// A loaded value never goes to the writer, and neither does an expiry or an
// eviction.
package writers

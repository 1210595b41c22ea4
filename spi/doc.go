// Package spi is what a cache backend implements.
//
// A provider only stores. Loading, writing, expiry, entry processors, events
// and statistics belong to package manager, so a store never reads a clock to
// decide what is present and never calls user code.
//
// A [Provider] opens one [Store] per cache, of one of three kinds:
//
//   - A [ByteStore] keeps encoded keys and values. Most providers are this kind.
//   - An [ObjectStore] keeps references to entries on the Go heap.
//   - A [SharedStore] is a byte store that several processes use at once.
//
// Further abilities are optional interfaces, looked for once when a cache is
// built: [Configurable], [Resizer], [SizeLimiter], [WeightReporter], [BatchGetter],
// [Watcher], [EmptyKeeper], [ClockReporter] and [Unwrapper].
// A lease can be a [Restorer], and a provider a [Bus].
//
// Package tck checks a provider against this contract.
package spi

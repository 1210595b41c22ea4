// Package manager builds the caches that a file declares, and gives each the
// same loaders, writers, expiry, entry processors, events and statistics,
// whichever provider stores it.
//
// [Open] a file, then bind each cache to its types with [GetCache]. For one
// cache and no file there is [NewCache]. The provider "native" is always there;
// import github.com/larder-cache/larder/providers/all for the others.
//
// A [Manager] and its caches are safe for concurrent use. Operations on one key
// are linearizable. A miss is never an error.
//
// # User code
//
// Loaders, writers, processors and listeners may use the cache. They should
// pass on the context that they are given: through it, a wait that could never
// end, such as a processor's for its own key, fails with [ErrDeadlock]. A panic
// in user code comes back as an error that holds a [*PanicError].
//
// # Values
//
// An object store, such as native, keeps the value that it is given, so neither
// the caller nor a reader may change it afterwards. A byte store keeps a copy,
// and "storeByValue: true" makes every store do so.
package manager

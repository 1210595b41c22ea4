// Package tck checks that a provider keeps the contract of package spi, and
// that a cache behaves on it as it does on every other.
//
// A provider needs one test:
//
//	func TestConformance(t *testing.T) {
//		tck.Run(t, myprovider.Provider{})
//	}
//
// Each case is a subtest, and its failure states the rule that was broken. The
// groups store, limit, bytes, objects, shared, watcher, optional and bus call the
// provider directly, so fix their failures first. The others go through a
// manager with a manual clock.
//
// A provider over a server or a disk should also be given [WithAnother], without
// which the kit cannot tell the backend from the memory of one instance.
//
// A case is skipped only for what the provider's [spi.Traits] say, or for want of an
// [Option]. Run ends by logging what it checked, what it skipped, and how to check more.
//
// A call of the provider that hangs or panics fails its case, and the run goes
// on. Go cannot recover from a panic on a goroutine that the provider itself
// started, or from a fatal error such as concurrent writes to a map.
package tck

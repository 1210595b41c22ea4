// Package all registers every provider that comes with Larder:
//
//	import _ "github.com/larder-cache/larder/providers/all"
//
// A program that imports only the providers it uses links fewer libraries.
package all

//go:build !linux && !darwin && !windows

package disk

// bootID is not known here, so a store that was not closed opens empty.
func bootID() string { return "" }

//go:build !linux && !darwin

package disk

// A mapping does nothing here, and every entry is read.
type mapping struct{}

func (*mapping) copyOut(location) []byte { return nil }
func (*mapping) close()                  {}

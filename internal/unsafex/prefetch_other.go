//go:build !amd64

package unsafex

// Prefetch does nothing here, where it has not been measured.
func Prefetch[T any](*T) {}

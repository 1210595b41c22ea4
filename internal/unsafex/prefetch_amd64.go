package unsafex

import "unsafe"

//go:noescape
func prefetch(p unsafe.Pointer)

// Prefetch starts to fetch the cache line of *p for writing, and does not wait
// for it. It has no effect that a program can see.
//
// An atomic write waits for its line and holds up all that follows, so several in
// a row would fetch their lines from another core one after the other.
func Prefetch[T any](p *T) { prefetch(unsafe.Pointer(p)) }

package unsafex

import _ "unsafe" // for go:linkname

// The runtime keeps these two linkable for outside use: see go.dev/issue/67401.

//go:linkname procPin runtime.procPin
func procPin() int

//go:linkname procUnpin runtime.procUnpin
func procUnpin()

// Processor returns the index of the scheduler's processor that ran the call.
// The goroutine can have moved since, so the answer only serves to spread
// atomic operations over cache lines.
func Processor() int {
	id := procPin()
	procUnpin()
	return id
}

// Package soak holds one long test, and no code for others to use. TestSoak
// runs mixed operations on every provider, with user code that fails, stalls,
// panics and exits its goroutine, while caches are reconfigured, closed and
// opened again.
//
// It lasts three seconds among the other tests, and ten minutes in "make soak".
// Its flags are -duration, -patience and -seed. The seed fixes the choices,
// and not how the goroutines interleave.
package soak

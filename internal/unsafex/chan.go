package unsafex

import "sync/atomic"

// An AtomicChan holds a channel in one word, where an [atomic.Value] takes two and more time.
// That is sound because a channel is a pointer.
type AtomicChan struct {
	p atomic.Pointer[byte]
}

// Load returns the channel, or nil.
func (a *AtomicChan) Load() chan struct{} { return As[chan struct{}](a.p.Load()) }

// Swap stores c, and returns what was there.
func (a *AtomicChan) Swap(c chan struct{}) chan struct{} {
	return As[chan struct{}](a.p.Swap(As[*byte](c)))
}

// SetIfNil stores c unless there is a channel.
func (a *AtomicChan) SetIfNil(c chan struct{}) { a.p.CompareAndSwap(nil, As[*byte](c)) }

// Package percpu gives each processor its own copy of a value, so that atomic
// counters on a hot path do not share a cache line.
package percpu

import (
	"iter"
	"math/bits"
	"runtime"

	"github.com/larder-cache/larder/internal/unsafex"
)

// maxCells bounds the memory of a set on large machines.
const maxCells = 64

// Cells is a set of T. Goroutines can share a cell, so T's fields are atomic.
type Cells[T any] struct {
	cells []cell[T]
}

type cell[T any] struct {
	value T
	_     [64]byte
}

// New returns zeroed cells.
func New[T any]() Cells[T] {
	n := 1 << bits.Len(uint(runtime.GOMAXPROCS(0)-1))
	return Cells[T]{make([]cell[T], min(n, maxCells))}
}

// Local returns the cell of the processor that runs the caller.
func (c *Cells[T]) Local() *T {
	return &c.cells[unsafex.Processor()&(len(c.cells)-1)].value
}

// All yields every cell.
func (c *Cells[T]) All() iter.Seq[*T] {
	return func(yield func(*T) bool) {
		for i := range c.cells {
			if !yield(&c.cells[i].value) {
				return
			}
		}
	}
}

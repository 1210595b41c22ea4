//go:build amd64 && !race

package unsafex

// ordered says that a plain copy is as good as one of atomic words: the
// processor keeps loads in order and stores in order, the compiler moves neither
// across an atomic operation, and a pointer is always copied whole.
const ordered = true

package unsafex

import "unsafe"

// eface is the layout of an empty interface.
type eface struct {
	typ, data unsafe.Pointer
}

// A Boxer puts values of type T in interfaces without copying them.
type Boxer[T any] struct {
	typ unsafe.Pointer // nil if a T is boxed for free, as pointers and interfaces are
}

// BoxerOf returns the boxer for T.
func BoxerOf[T any]() Boxer[T] {
	var zero T
	if boxed := As[eface](any(zero)); boxed.data != nil { // so it points to a copy
		return Boxer[T]{boxed.typ}
	}
	return Boxer[T]{}
}

// Box returns any(*p), and allocates nothing. The result refers to *p, and so
// keeps alive the object that it is part of.
//
// It is sound if *p is on the heap, and never changes again.
func (b Boxer[T]) Box(p *T) any {
	if b.typ == nil {
		return *p
	}
	return As[any](eface{b.typ, unsafe.Pointer(p)})
}

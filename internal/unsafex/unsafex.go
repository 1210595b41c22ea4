// Package unsafex holds every use of package unsafe in the module. Each
// function says what its caller must ensure for it to be sound.
package unsafex

import "unsafe"

// Outer returns the struct whose first field is *head.
//
// It is sound if head was taken from a value allocated as a T, or as a struct
// that itself starts with a T: the two then have one address.
func Outer[T, Head any](head *Head) *T {
	return (*T)(unsafe.Pointer(head))
}

// As returns the bits of v as a To.
//
// It is sound if both types have the same underlying type, or are both
// pointers and the result is only used for its identity or converted back.
func As[To, From any](v From) To {
	return *(*To)(unsafe.Pointer(&v))
}

// Address returns p as a number, to hash a pointer without keeping its target
// alive. The collector does not move objects on the heap.
func Address[T any](p *T) uintptr {
	return uintptr(unsafe.Pointer(p))
}

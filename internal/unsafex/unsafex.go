// Package unsafex holds every use of package unsafe in the module. Each
// function says what its caller must ensure for it to be sound.
package unsafex

import (
	"reflect"
	"unsafe"
)

// Outer returns the struct whose first field is *head.
//
// It is sound if head was taken from a value allocated as a T, or as a struct
// that itself starts with a T: the two then have one address.
func Outer[T, Head any](head *Head) *T {
	return (*T)(unsafe.Pointer(head))
}

// As returns the bits of v as a To.
//
// It is sound if both types have the same layout, or are both
// pointers and the result is only used for its identity or converted back.
func As[To, From any](v From) To {
	return *(*To)(unsafe.Pointer(&v))
}

// Target returns the pointer in x, for its identity alone: the byte that it
// points to must not be read. x must hold a pointer.
func Target(x any) *byte {
	return (*byte)(reflect.ValueOf(x).UnsafePointer())
}

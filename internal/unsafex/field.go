package unsafex

import "unsafe"

// Field returns a pointer to the part of *base that starts offset bytes in.
// Unlike package reflect, it can set an unexported field.
//
// It is sound if reflection on Base shows a field or element at that offset
// with the same underlying type as T, or a number of T's size and sort.
func Field[T, Base any](base *Base, offset uintptr) *T {
	return (*T)(unsafe.Add(unsafe.Pointer(base), offset))
}

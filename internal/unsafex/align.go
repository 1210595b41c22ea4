package unsafex

import (
	"reflect"
	"unsafe"
)

// Realign moves the struct that a pointer refers to, so that its field at the
// given offset is aligned to 8 bytes, as 64-bit atomic operations need on
// 32-bit platforms. The pointer must be addressable, and may be unexported.
//
// It is sound if nothing else refers to the struct and nobody is using it. The
// copy lies in an allocation of the right type, so the collector sees its
// pointers, and the first word of an allocation is aligned to 8 bytes.
func Realign(pointer reflect.Value, offset uintptr) {
	if (pointer.Pointer()+offset)%8 == 0 {
		return
	}
	t := pointer.Type().Elem()
	moved := reflect.New(reflect.StructOf([]reflect.StructField{
		{Name: "Padding", Type: reflect.ArrayOf(8-int(offset%8), reflect.TypeFor[byte]())},
		{Name: "Value", Type: t},
	})).Elem().Field(1)
	moved.Set(reflect.NewAt(t, pointer.UnsafePointer()).Elem())
	reflect.NewAt(pointer.Type(), unsafe.Pointer(pointer.UnsafeAddr())).Elem().Set(moved.Addr())
}

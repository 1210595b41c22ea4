package unsafex

import (
	"reflect"
	"sync/atomic"
	"unsafe"
)

const (
	wordSize = unsafe.Sizeof(uintptr(0))

	// maxWords keeps a copy short, since readers repeat one that a write overlaps.
	maxWords = 8
)

// Words says which words of a type are pointers, so that a value can be copied
// word by word while another goroutine overwrites it. The zero Words is for a
// type that cannot be copied so.
//
// Such a copy can mix the words of two values. Each word is still one that was
// written, which is all that the garbage collector needs. Nothing else may look
// at the copy until a sequence lock has shown that no write overlapped it.
type Words struct {
	valid    bool
	pointers uint8
}

// WordsOf returns the Words of T, if T is a few whole, aligned words.
func WordsOf[T any]() Words { return wordsOf(reflect.TypeFor[T]()) }

func wordsOf(t reflect.Type) Words {
	if t.Size() > maxWords*wordSize || t.Size() > 0 && uintptr(t.Align()) != wordSize {
		return Words{}
	}
	return Words{true, pointerWords(t)}
}

// Valid reports whether the type can be copied word by word.
func (w Words) Valid() bool { return w.valid }

func pointerWords(t reflect.Type) (mask uint8) {
	if t.Size() == 0 {
		return 0
	}
	switch t.Kind() {
	case reflect.Pointer, reflect.UnsafePointer, reflect.Map, reflect.Chan, reflect.Func, reflect.String, reflect.Slice:
		return 0b1
	case reflect.Interface:
		return 0b11
	case reflect.Array:
		for i := range uintptr(t.Len()) {
			mask |= pointerWords(t.Elem()) << (i * t.Elem().Size() / wordSize)
		}
	case reflect.Struct:
		for field := range t.Fields() {
			mask |= pointerWords(field.Type) << (field.Offset / wordSize)
		}
	}
	return mask
}

// Load returns *src, which [Store] may be overwriting if w is valid.
func Load[T any](w Words, src *T) T {
	if ordered || !w.valid {
		return *src
	}
	var v T
	w.load(unsafe.Pointer(&v), unsafe.Pointer(src), unsafe.Sizeof(v))
	return v
}

// Store overwrites *dst, which [Load] may be reading. w must be valid.
func Store[T any](w Words, dst *T, v T) {
	if ordered {
		*dst = v
		return
	}
	w.store(unsafe.Pointer(dst), unsafe.Pointer(&v), unsafe.Sizeof(v))
}

// load and store are apart because the target of an atomic store of a pointer
// has to be on the heap, and the target of a load must not be.
func (w Words) load(dst, shared unsafe.Pointer, size uintptr) {
	for i := range size / wordSize {
		to, from := unsafe.Add(dst, i*wordSize), unsafe.Add(shared, i*wordSize)
		if w.pointers>>i&1 != 0 {
			*(*unsafe.Pointer)(to) = atomic.LoadPointer((*unsafe.Pointer)(from))
		} else {
			*(*uintptr)(to) = atomic.LoadUintptr((*uintptr)(from))
		}
	}
}

func (w Words) store(shared, src unsafe.Pointer, size uintptr) {
	for i := range size / wordSize {
		if w.pointers>>i&1 != 0 {
			atomic.StorePointer((*unsafe.Pointer)(unsafe.Add(shared, i*wordSize)), *(*unsafe.Pointer)(unsafe.Add(src, i*wordSize)))
		} else {
			atomic.StoreUintptr((*uintptr)(unsafe.Add(shared, i*wordSize)), *(*uintptr)(unsafe.Add(src, i*wordSize)))
		}
	}
}

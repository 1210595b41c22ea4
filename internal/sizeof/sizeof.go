// Package sizeof estimates the memory that a value holds.
package sizeof

import (
	"reflect"
	"sync"
	"time"

	"github.com/larder-cache/larder/internal/unsafex"
)

// mapHeader is about what the runtime allocates for a map with no entries.
const mapHeader = 48

// For returns a function that estimates the bytes that a T holds: its own size,
// and that of all it reaches, through unexported fields too.
//
//   - A string adds its length, and a slice or a channel its capacity times the
//     size of an element.
//   - A map adds 48 bytes, and for each entry 8/7 of a key, a value and a byte.
//   - A pointer or an interface adds its target.
//   - A pointer, slice, map or channel that occurs twice counts once, so cycles
//     are safe, and so do slices of one array that reach to its end. What two
//     values share counts in both.
//   - Functions, unsafe pointers, what is queued in a channel, the location of a
//     time and the descriptors of a protocol buffer are not followed. The
//     allocator's rounding is left out.
//
// The function reads all that it counts, so nothing may change that meanwhile.
func For[T any]() func(T) int64 {
	t := reflect.TypeFor[T]()
	own := int64(t.Size())
	switch {
	case flat(t):
		return func(T) int64 { return own }
	case t.Kind() == reflect.String:
		return func(v T) int64 { return own + int64(len(unsafex.As[string](v))) }
	case t.Kind() == reflect.Slice && t.Elem() == reflect.TypeFor[byte]():
		return func(v T) int64 { return own + int64(cap(unsafex.As[[]byte](v))) }
	}
	type walk struct {
		walker
		value T // reflection needs it on the heap
	}
	walks := sync.Pool{New: func() any { return new(walk) }}
	return func(v T) int64 {
		w := walks.Get().(*walk)
		w.value = v
		size := own + w.walk(reflect.ValueOf(&w.value).Elem())
		if w.value = *new(T); w.reset() {
			walks.Put(w)
		}
		return size
	}
}

// maxKept is the most references that a walker has met, if it is used again. To clear
// a map takes as long as it once was large.
const maxKept = 64

// A walker keeps its own stack, since a linked list can be of any length.
type walker struct {
	total   int64
	pending []reflect.Value
	seen    map[reference]struct{}
	arrays  map[uintptr]int64 // by where an array ends, how much of it has been counted
}

// walk returns the size of all that v refers to.
func (w *walker) walk(v reflect.Value) int64 {
	for w.visit(v); len(w.pending) > 0; {
		last := len(w.pending) - 1
		v, w.pending[last], w.pending = w.pending[last], reflect.Value{}, w.pending[:last]
		w.follow(v)
	}
	return w.total
}

// reset readies w for another walk, unless it has grown too large to keep.
func (w *walker) reset() (ready bool) {
	if len(w.seen) > maxKept || cap(w.pending) > maxKept {
		return false
	}
	w.total = 0
	clear(w.seen)
	clear(w.arrays)
	return true
}

type reference struct {
	typ     reflect.Type
	address uintptr
	length  int
}

// visit counts what v refers to. Its own size has been counted.
func (w *walker) visit(v reflect.Value) {
	switch v.Kind() {
	case reflect.String:
		w.total += int64(v.Len())
	case reflect.Struct:
		if flat(v.Type()) {
			return
		}
		for i := range v.NumField() {
			w.visit(v.Field(i))
		}
	case reflect.Array:
		w.visitElements(v)
	case reflect.Interface:
		if !v.IsNil() {
			w.pending = append(w.pending, v)
		}
	case reflect.Pointer, reflect.Slice, reflect.Map, reflect.Chan:
		if !v.IsNil() && v.Type() != location && w.first(v) {
			w.pending = append(w.pending, v)
		}
	}
}

func (w *walker) visitElements(v reflect.Value) {
	if flat(v.Type().Elem()) {
		return
	}
	for i := range v.Len() {
		w.visit(v.Index(i))
	}
}

// first reports whether the walk meets a reference for the first time.
func (w *walker) first(v reflect.Value) bool {
	ref := reference{typ: v.Type(), address: v.Pointer()}
	if v.Kind() == reflect.Slice {
		ref.length = v.Len()
	}
	if _, ok := w.seen[ref]; ok {
		return false
	}
	if w.seen == nil {
		w.seen = map[reference]struct{}{}
	}
	w.seen[ref] = struct{}{}
	return true
}

// follow counts the target of a reference that is not nil.
func (w *walker) follow(v reflect.Value) {
	t := v.Type()
	switch v.Kind() {
	case reflect.Interface:
		switch v.Elem().Kind() {
		case reflect.Pointer, reflect.Map, reflect.Chan, reflect.Func: // held in the interface itself
		default:
			w.total += int64(v.Elem().Type().Size())
		}
		w.visit(v.Elem())
	case reflect.Pointer:
		w.total += int64(t.Elem().Size())
		w.visit(v.Elem())
	case reflect.Chan:
		w.total += int64(v.Cap()) * int64(t.Elem().Size())
	case reflect.Slice:
		w.countArray(v.Pointer(), int64(v.Cap())*int64(t.Elem().Size()))
		w.visitElements(v)
	case reflect.Map:
		w.total += mapHeader + int64(v.Len())*int64(t.Key().Size()+t.Elem().Size()+1)*8/7
		keys, values := !flat(t.Key()), !flat(t.Elem())
		for it := v.MapRange(); (keys || values) && it.Next(); {
			if keys {
				w.visit(it.Key())
			}
			if values {
				w.visit(it.Value())
			}
		}
	}
}

// countArray counts the part of a slice's capacity that no other slice has.
func (w *walker) countArray(start uintptr, size int64) {
	end := start + uintptr(size)
	if counted := w.arrays[end]; size > counted {
		if w.arrays == nil {
			w.arrays = map[uintptr]int64{}
		}
		w.total, w.arrays[end] = w.total+size-counted, size
	}
}

// isMessageState reports whether t is the hidden field by which every protocol
// buffer reaches the descriptors that all of its type share.
func isMessageState(t reflect.Type) bool {
	return t.Name() == "MessageState" && t.PkgPath() == "google.golang.org/protobuf/internal/impl"
}

var (
	location    = reflect.TypeFor[*time.Location]()
	flatStructs sync.Map // reflect.Type to bool
)

// flat reports whether every value of type t holds just its own size.
func flat(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.String, reflect.Slice, reflect.Map, reflect.Chan, reflect.Interface:
		return false
	case reflect.Pointer:
		return t == location
	case reflect.Array:
		return t.Len() == 0 || flat(t.Elem())
	case reflect.Struct:
		if known, ok := flatStructs.Load(t); ok {
			return known.(bool)
		}
		all := true
		for f := range t.Fields() {
			all = all && flat(f.Type)
		}
		all = all || isMessageState(t)
		flatStructs.Store(t, all)
		return all
	default:
		return true
	}
}

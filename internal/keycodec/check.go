package keycodec

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"reflect"
	"slices"

	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/spi"
)

// The reasons that a value cannot be a key.
var (
	ErrNotReflexive = errors.New("key holds a NaN, so it is not equal to itself")
	ErrUnhashable   = errors.New("key holds a slice, map or function, which cannot be compared")
	ErrTooLong      = errors.New("key is too long")
)

// Checker returns a function that refuses the values of K that cannot be keys,
// or nil if there are none. The function does not allocate for a good key.
// A type that cannot be encoded has no limit on its length.
func Checker[K comparable]() func(K) error {
	t := reflect.TypeFor[K]()
	if t.Kind() == reflect.String {
		return func(key K) error { return checkLength(len(unsafex.As[string](key))) }
	}
	l := layoutOf(t)
	if l.interfaces {
		return func(key K) error { return checkDynamic(reflect.ValueOf(&key).Elem()) }
	}

	floats := only(l.parts, formFloat)
	var texts []part
	fixed := 0 // bounds the encoded length, apart from strings and zones
	if l.err == nil {
		texts = only(l.parts, formString, formAddr)
		for _, p := range l.parts {
			fixed += 1 + max(maxScalar, 2*int(p.size))
		}
	}
	if len(floats) == 0 && len(texts) == 0 && fixed <= spi.MaxKeyBytes {
		return nil
	}
	codec := &Codec[K]{parts: l.parts}
	return func(key K) error {
		if !reflexive(&key, floats) {
			return ErrNotReflexive
		}
		if int64(fixed)+2*textLength(&key, texts) <= spi.MaxKeyBytes {
			return nil
		}
		return checkLength(codec.Size(key))
	}
}

func only(parts []part, forms ...form) []part {
	return slices.DeleteFunc(slices.Clone(parts), func(p part) bool { return !slices.Contains(forms, p.form) })
}

// textLength bounds the length of the given parts before they are escaped.
func textLength[K any](key *K, texts []part) (n int64) {
	for _, p := range texts {
		if p.form == formString {
			n += int64(len(*unsafex.Field[string](key, p.offset)))
		} else {
			n += maxScalar + int64(len(unsafex.Field[netip.Addr](key, p.offset).Zone()))
		}
	}
	return n
}

func checkLength(n int) error {
	if n > spi.MaxKeyBytes {
		return fmt.Errorf("%w: it takes %d bytes, and the limit is %d", ErrTooLong, n, spi.MaxKeyBytes)
	}
	return nil
}

func reflexive[K any](key *K, parts []part) bool {
	for _, p := range parts {
		if p.form == formFloat && math.IsNaN(floatAt(key, p)) {
			return false
		}
	}
	return true
}

// checkDynamic checks a value whose types are known only at run time.
func checkDynamic(v reflect.Value) error {
	switch v.Kind() {
	case reflect.Float32, reflect.Float64:
		if math.IsNaN(v.Float()) {
			return ErrNotReflexive
		}
	case reflect.Complex64, reflect.Complex128:
		if c := v.Complex(); math.IsNaN(real(c)) || math.IsNaN(imag(c)) {
			return ErrNotReflexive
		}
	case reflect.Interface:
		if v.IsNil() {
			return nil
		}
		if t := v.Elem().Type(); !t.Comparable() {
			return fmt.Errorf("%w: it has a value of type %v", ErrUnhashable, t)
		}
		return checkDynamic(v.Elem())
	case reflect.Array, reflect.Struct:
		for i := range width(v) {
			if err := checkDynamic(child(v, i)); err != nil {
				return err
			}
		}
	}
	return nil
}

// width returns the number of children of an array or a struct.
func width(v reflect.Value) int {
	if v.Kind() == reflect.Array {
		return v.Len()
	}
	return v.NumField()
}

// child returns an element or a field, or the invalid Value for a blank field.
func child(v reflect.Value, i int) reflect.Value {
	if v.Kind() == reflect.Array {
		return v.Index(i)
	}
	f := v.Field(i)
	if !f.CanInterface() && v.Type().Field(i).Name == "_" {
		return reflect.Value{}
	}
	return f
}

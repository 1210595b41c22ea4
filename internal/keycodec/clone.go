package keycodec

import (
	"reflect"
	"strings"

	"github.com/larder-cache/larder/internal/unsafex"
)

// Cloner returns a function that gives an equal key with text of its own, so that to keep
// the key is not to keep a larger string that it was cut from.
func Cloner[K comparable]() func(K) K {
	t := reflect.TypeFor[K]()
	l := layoutOf(t)
	texts := only(l.parts, formString)
	switch {
	case t.Kind() == reflect.String:
		return func(key K) K { return unsafex.As[K](strings.Clone(unsafex.As[string](key))) }
	case l.interfaces:
		return func(key K) K {
			cloneDynamic(reflect.ValueOf(&key).Elem())
			return key
		}
	}
	return func(key K) K {
		for _, p := range texts {
			text := unsafex.Field[string](&key, p.offset)
			*text = strings.Clone(*text)
		}
		return key
	}
}

// cloneDynamic clones the text in v, which is addressable and holds interfaces.
func cloneDynamic(v reflect.Value) {
	v = reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem() // which can be set, even if it is not exported
	switch v.Kind() {
	case reflect.String:
		v.SetString(strings.Clone(v.String()))
	case reflect.Interface:
		if !v.IsNil() {
			held := reflect.New(v.Elem().Type()).Elem()
			held.Set(v.Elem())
			cloneDynamic(held)
			v.Set(held)
		}
	case reflect.Array, reflect.Struct:
		for i := range width(v) {
			if part := child(v, i); part.IsValid() {
				cloneDynamic(part)
			}
		}
	}
}

package config

import (
	"reflect"
	"slices"
)

// Clone returns a copy of c that shares no memory with it.
func (c Cache) Clone() Cache {
	c.Tiers = slices.Clone(c.Tiers)
	c.Listeners = slices.Clone(c.Listeners)
	return c
}

// cloneValue copies what a file can set in a provider's options. The rest,
// such as a field tagged `yaml:"-"` that holds a client, stays shared.
func cloneValue(v reflect.Value) reflect.Value {
	out := reflect.New(v.Type()).Elem()
	out.Set(v)
	switch v.Kind() {
	case reflect.Pointer:
		if !v.IsNil() {
			out.Set(cloneValue(v.Elem()).Addr())
		}
	case reflect.Slice:
		if !v.IsNil() {
			out.Set(reflect.MakeSlice(v.Type(), v.Len(), v.Len()))
			for i := range v.Len() {
				out.Index(i).Set(cloneValue(v.Index(i)))
			}
		}
	case reflect.Map:
		if !v.IsNil() {
			out.Set(reflect.MakeMapWithSize(v.Type(), v.Len()))
			for key, value := range v.Seq2() {
				out.SetMapIndex(key, cloneValue(value))
			}
		}
	case reflect.Struct:
		for _, f := range shapeOf(v.Type()).fields {
			out.FieldByIndex(f.index).Set(cloneValue(v.FieldByIndex(f.index)))
		}
	}
	return out
}

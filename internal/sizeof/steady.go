package sizeof

import "reflect"

// Steady reports whether v can be measured while others use it. It cannot if its type reaches a
// lock or an atomic, which shows that it changes, or a map, since to read one that is being
// written ends the process. An interface can hide either.
func Steady(v any) bool { return v == nil || steady(reflect.TypeOf(v), map[reflect.Type]bool{}) }

func steady(t reflect.Type, seen map[reflect.Type]bool) bool {
	if seen[t] || t == location {
		return true
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Map, reflect.Interface:
		return false
	case reflect.Pointer, reflect.Slice, reflect.Array:
		return steady(t.Elem(), seen)
	case reflect.Struct:
		for f := range t.Fields() {
			if !steady(f.Type, seen) {
				return false
			}
		}
	}
	return t.PkgPath() != "sync" && t.PkgPath() != "sync/atomic"
}

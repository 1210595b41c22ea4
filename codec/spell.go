package codec

import (
	"reflect"
	"time"
)

var anyType = reflect.TypeFor[any]()

// spell rebuilds an inspected value from maps, slices and scalars. The library
// then writes the fields that their tags would have left out, and calls no
// marshal method that cannot be undone. The result decodes as the value's own
// type, so the stored format is the same.
func (f *format) spell(n *node, v reflect.Value) any {
	switch {
	case n.typ == timeType:
		return timeOf(v).Format(time.RFC3339Nano)
	case f.rawBytes(n):
		return v.Bytes()
	case n.opaque || n.safe:
		return addressOf(v).Interface()
	case nilable(v.Kind()) && v.IsNil():
		return nil
	}
	switch v.Kind() {
	case reflect.Pointer:
		return f.spell(n.elem, v.Elem())
	case reflect.Slice, reflect.Array:
		list := make([]any, v.Len())
		for i := range list {
			list[i] = f.spell(n.elem, v.Index(i))
		}
		return list
	case reflect.Map:
		m := reflect.MakeMapWithSize(reflect.MapOf(n.typ.Key(), anyType), v.Len())
		for key, value := range v.Seq2() {
			spelled := f.spell(n.elem, value)
			m.SetMapIndex(key, reflect.ValueOf(&spelled).Elem())
		}
		return m.Interface()
	case reflect.Struct:
		return f.spellStruct(n, v)
	default:
		return underlying(v)
	}
}

// rawBytes reports whether n is a byte slice that the library reads without
// its text methods. Those of net.IP turn four bytes into sixteen.
func (f *format) rawBytes(n *node) bool {
	return !f.json && n.typ.Kind() == reflect.Slice && n.typ.Elem().Kind() == reflect.Uint8 &&
		firstOf(n.typ, cborUnmarshaler, binaryUnmarshaler) == nil
}

func (f *format) spellStruct(n *node, v reflect.Value) any {
	list := make([]any, len(n.fields))
	members := make(map[any]any, len(n.fields))
	for i, field := range n.fields {
		value, err := v.FieldByIndexErr(field.index)
		if err != nil || field.zeroUnspelled() && !n.toArray && value.IsZero() {
			continue
		}
		list[i] = f.spell(field.node, value)
		if field.quoted && list[i] != nil {
			list[i] = f.quote(field.node, list[i])
		}
		members[field.key] = list[i]
	}
	switch {
	case n.toArray:
		return list
	case !f.json:
		return members
	}
	named := make(map[string]any, len(members))
	for key, member := range members {
		named[key.(string)] = member
	}
	return named
}

// quote applies JSON's string option, which a marshal method overrides.
func (f *format) quote(n *node, spelled any) any {
	if n.elem != nil {
		n = n.elem
	}
	text, err := f.append(nil, spelled)
	if err != nil || string(text) == "null" || n.opaque && n.typ != numberType {
		return spelled
	}
	return string(text)
}

// underlying returns a scalar without its type's methods.
func underlying(v reflect.Value) any {
	switch {
	case v.CanInt():
		return v.Int()
	case v.CanUint():
		return v.Uint()
	case v.Kind() == reflect.Float32:
		return float32(v.Float())
	case v.Kind() == reflect.Float64:
		return v.Float()
	case v.Kind() == reflect.Bool:
		return v.Bool()
	default:
		return v.String()
	}
}

// addressOf returns a pointer to v, or to a copy of it.
func addressOf(v reflect.Value) reflect.Value {
	if v.CanAddr() {
		return v.Addr()
	}
	p := reflect.New(v.Type())
	p.Elem().Set(v)
	return p
}

package codec

import (
	"fmt"
	"math"
	"reflect"
	"time"
	"unicode/utf8"
)

// An inspector looks through a value for what its format would refuse or
// change, before the library sees it.
type inspector struct {
	format *format
	verify bool // the encoding has to be decoded and compared
	spell  bool // the library would leave something out: see [format.spell]
}

func (in *inspector) inspect(n *node, v reflect.Value, depth int) *flawError {
	if n.safe {
		return nil
	}
	if depth > maxDepth {
		return &flawError{whole: true, problem: fmt.Sprintf("is cyclic, or nested more than %d levels deep; refer to other values by key", maxDepth)}
	}
	in.verify = in.verify || n.verify
	in.spell = in.spell || n.spell || n.pointerMethods && !v.CanAddr()
	switch {
	case n.typ == timeType:
		return in.inspectTime(v)
	case n.opaque:
		return nil
	}
	switch v.Kind() {
	case reflect.String:
		if in.format.json && !utf8.ValidString(v.String()) {
			return flawf("is not valid UTF-8; use []byte or CBOR")
		}
	case reflect.Float32, reflect.Float64:
		f := v.Float()
		if in.format.json && (math.IsNaN(f) || math.IsInf(f, 0)) {
			return flawf("is %v, which JSON cannot write; use CBOR", f)
		}
		in.verify = in.verify || f == 0 && math.Signbit(f)
	case reflect.Pointer:
		return in.inspectPointer(n, v, depth)
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			if flaw := in.inspect(n.elem, v.Index(i), depth+1); flaw != nil {
				return flaw.atIndex(i)
			}
		}
	case reflect.Map:
		return in.inspectMap(n, v, depth)
	case reflect.Struct:
		return in.inspectStruct(n, v, depth)
	}
	return nil
}

func (in *inspector) inspectPointer(n *node, v reflect.Value, depth int) *flawError {
	if v.IsNil() {
		return nil
	}
	target := v.Elem()
	if nilable(target.Kind()) && target.IsNil() && !n.elem.opaque {
		return flawf("points to a nil %v, and would come back nil itself; use a nil pointer, or point to an empty value", target.Type())
	}
	// CBOR writes the zero time as null.
	in.spell = in.spell || !in.format.json && n.elem.typ == timeType && timeOf(target).IsZero()
	return in.inspect(n.elem, target, depth)
}

func (in *inspector) inspectMap(n *node, v reflect.Value, depth int) *flawError {
	textKeys := in.format.json && n.typ.Key().Kind() == reflect.String
	for it := v.MapRange(); (textKeys || !n.elem.safe) && it.Next(); {
		if textKeys && !utf8.ValidString(it.Key().String()) {
			return flawf("has a key that is not valid UTF-8; use CBOR")
		}
		if n.elem.safe {
			continue
		}
		if flaw := in.inspect(n.elem, it.Value(), depth+1); flaw != nil {
			return flaw.in("[key]")
		}
	}
	return nil
}

func (in *inspector) inspectStruct(n *node, v reflect.Value, depth int) *flawError {
	for i := range n.fields {
		f := &n.fields[i]
		if f.safe && !f.omitEmpty {
			continue
		}
		value, err := v.FieldByIndexErr(f.index)
		if err != nil {
			continue // behind an embedded pointer that is nil
		}
		if k := value.Kind(); f.omitEmpty && (k == reflect.Slice || k == reflect.Map) && !value.IsNil() && value.Len() == 0 {
			in.spell = true
		}
		if flaw := in.inspect(f.node, value, depth+1); flaw != nil {
			return flaw.in(f.path)
		}
	}
	return nil
}

// inspectTime refuses the times that RFC 3339 cannot write.
func (in *inspector) inspectTime(v reflect.Value) *flawError {
	const day = 24 * 60 * 60
	t := timeOf(v)
	_, offset := t.Zone()
	if offset%60 != 0 || offset <= -day || offset >= day {
		return flawf("is a time with an offset of %v, which RFC 3339 cannot write; convert it with UTC", time.Duration(offset)*time.Second)
	}
	if year := t.Year(); year < 0 || year > 9999 {
		return flawf("is a time in the year %d, which RFC 3339 cannot write; keep its Unix seconds instead", year)
	}
	// The zero instant in another zone passes for the zero time.
	in.spell = in.spell || offset != 0 && t.IsZero()
	return nil
}

func timeOf(v reflect.Value) time.Time {
	t, _ := reflect.TypeAssert[time.Time](v)
	return t
}

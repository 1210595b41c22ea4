package keycodec

import (
	"fmt"
	"net/netip"
	"reflect"
	"time"
)

// A form is how one part of a key is written.
type form uint8

const (
	formBool form = iota
	formInt
	formUint
	formFloat
	formString
	formBytes
	formAddr
	formPrefix
)

// A part is a piece of a key that == compares as a whole.
type part struct {
	form         form
	offset, size uintptr
}

// A layout lists the parts of a key type, in the order of declaration.
type layout struct {
	parts      []part
	paths      []string // of the parts, such as ".Tenant"
	interfaces bool     // the type holds an interface
	err        error    // why the type cannot be encoded
}

func layoutOf(t reflect.Type) *layout {
	l := new(layout)
	l.add(t, 0, "")
	if l.err != nil {
		l.err = fmt.Errorf("key type %v cannot be encoded: %w", t, l.err)
	}
	return l
}

func (l *layout) add(t reflect.Type, offset uintptr, path string) {
	leaf := func(f form) { l.parts, l.paths = append(l.parts, part{f, offset, t.Size()}), append(l.paths, path) }
	switch {
	case t.Size() == 0:
		return
	case t == reflect.TypeFor[netip.Addr]():
		leaf(formAddr)
		return
	case t == reflect.TypeFor[netip.Prefix](): // whose fields are Go's to change
		leaf(formPrefix)
		return
	case t == reflect.TypeFor[time.Time]():
		l.refuse(path, "a time.Time, which == compares by the address of its location", "use its UnixNano")
		return
	}
	switch t.Kind() {
	case reflect.Bool:
		leaf(formBool)
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64:
		leaf(formInt)
	case reflect.Uint, reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64, reflect.Uintptr:
		leaf(formUint)
	case reflect.Float32, reflect.Float64:
		leaf(formFloat)
	case reflect.Complex64, reflect.Complex128:
		half := t.Size() / 2
		l.parts = append(l.parts, part{formFloat, offset, half}, part{formFloat, offset + half, half})
		l.paths = append(l.paths, path+".real", path+".imaginary")
	case reflect.String:
		leaf(formString)
	case reflect.Array:
		if t.Elem().Kind() == reflect.Uint8 {
			leaf(formBytes)
			return
		}
		for i := range t.Len() {
			l.add(t.Elem(), offset+uintptr(i)*t.Elem().Size(), fmt.Sprintf("%s[%d]", path, i))
		}
	case reflect.Struct:
		for f := range t.Fields() {
			if f.Name != "_" {
				l.add(f.Type, offset+f.Offset, path+"."+f.Name)
			}
		}
	case reflect.Interface:
		l.interfaces = true
		l.refuse(path, "an interface", "use a concrete type")
	case reflect.Chan:
		l.refuse(path, "a channel", "use a name or a number that identifies it")
	default:
		l.refuse(path, "a pointer", "use the value that it points to")
	}
}

func (l *layout) refuse(path, what, remedy string) {
	if l.err != nil {
		return
	}
	subject := "it"
	switch {
	case path == "":
	case path[0] == '.':
		subject = "field " + path[1:]
	default:
		subject = "element " + path
	}
	l.err = fmt.Errorf("%s is %s; %s, or a provider that keeps objects, such as native", subject, what, remedy)
}

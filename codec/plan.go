package codec

import (
	"encoding/json"
	"math/big"
	"net/url"
	"reflect"
	"runtime"
	"time"
)

var (
	timeType     = reflect.TypeFor[time.Time]()
	bigIntType   = reflect.TypeFor[big.Int]()
	bigFloatType = reflect.TypeFor[big.Float]()
	urlType      = reflect.TypeFor[url.URL]()
	numberType   = reflect.TypeFor[json.Number]()
)

// A node says how a format treats one type.
type node struct {
	typ    reflect.Type
	kind   reflect.Kind
	key    *node   // of a map
	elem   *node   // of a pointer, slice, array or map
	fields []field // of a struct, with those of its embedded structs

	positions map[string]int // of fields, by their encoded names
	required  fieldSet       // the fields that are not optional
	flat      bool           // it has no parts, or is written as a whole
	nullable  bool           // some of its values are written as null

	opaque  bool // the library or the type's own methods encode it as a whole
	toArray bool // a struct that CBOR writes without names

	safe   bool // every value survives, so none is inspected
	verify bool // only decoding shows whether a value survives
	spell  bool // it has a marshal method that nothing undoes

	// pointerMethods is set if encoding/json finds the marshal method only on
	// a value that it can address.
	pointerMethods bool
}

// A planner builds the nodes of a type, or finds why it would be damaged.
type planner struct {
	*format
	nodes map[reflect.Type]*node
}

func (f *format) plan(t reflect.Type) (*node, *flawError) {
	return (&planner{f, map[reflect.Type]*node{}}).node(t)
}

// node returns the node of t. One that is still being built is not yet safe,
// so no recursive type is, and its values are inspected for cycles.
func (p *planner) node(t reflect.Type) (*node, *flawError) {
	if n := p.nodes[t]; n != nil {
		return n, nil
	}
	n := &node{typ: t, kind: t.Kind()}
	p.nodes[t] = n
	defer n.settleAudit(p.json)

	marshaler, unmarshaler := firstOf(t, p.marshalers...), firstOf(t, p.unmarshalers...)
	switch {
	case t == timeType:
		n.opaque = true
		return n, nil
	case t == bigIntType && !p.json:
		n.opaque, n.safe = true, true
		return n, nil
	case t == bigFloatType:
		return nil, flawf("is a big.Float, whose text does not keep its precision; use a big.Rat or a string")
	case t == numberType && p.json:
		n.opaque, n.verify = true, true
		return n, nil
	case marshaler != nil && unmarshaler != nil:
		n.opaque, n.verify = true, true
		n.pointerMethods = p.json && !t.Implements(marshaler)
		return n, promoted(t, marshaler, unmarshaler, false)
	}
	n.spell, n.verify = marshaler != nil, unmarshaler != nil
	flaw := p.fill(n)
	n.safe = n.safe && !n.spell && !n.verify
	return n, flaw
}

// settleAudit says what an auditor has to look at in a value of n.
func (n *node) settleAudit(json bool) {
	n.nullable = nilable(n.kind) || n.opaque && (n.typ != timeType || !json)
	switch {
	case n.opaque:
		n.flat = true
	case n.kind == reflect.Pointer:
		n.flat = n.elem != nil && n.elem.flat
	default:
		n.flat = n.elem == nil && n.kind != reflect.Struct
	}
}

// fill plans a type that is encoded by its structure.
func (p *planner) fill(n *node) *flawError {
	switch t := n.typ; t.Kind() {
	case reflect.Bool, reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64,
		reflect.Uint, reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64:
		n.safe = true
	case reflect.String:
		n.safe = !p.json
	case reflect.Float32, reflect.Float64:
		// Never safe: omitempty and omitzero drop a negative zero.
	case reflect.Pointer:
		return p.fillPointer(n)
	case reflect.Slice, reflect.Array, reflect.Map:
		return p.fillContainer(n)
	case reflect.Struct:
		return p.fillStruct(n)
	case reflect.Interface:
		return flawf("is an interface (%v), whose dynamic type would be lost; use a concrete type", t)
	case reflect.Func:
		return flawf("is a function; keep it out of the cached value")
	case reflect.Chan:
		return flawf("is a channel; keep it out of the cached value")
	case reflect.Complex64, reflect.Complex128:
		return flawf("is a complex number; use two floats")
	default:
		return flawf("is an address (%v); keep what it refers to", t)
	}
	return nil
}

func (p *planner) fillPointer(n *node) (flaw *flawError) {
	seen := map[reflect.Type]bool{}
	for t := n.typ; t.Kind() == reflect.Pointer; t = t.Elem() {
		if seen[t] {
			return flawf("is a pointer that leads only to pointers; use a struct")
		}
		seen[t] = true
	}
	if n.elem, flaw = p.node(n.typ.Elem()); flaw != nil {
		return flaw
	}
	n.safe = n.elem.safe && !nilable(n.elem.typ.Kind())
	return nil
}

func (p *planner) fillContainer(n *node) (flaw *flawError) {
	if n.elem, flaw = p.node(n.typ.Elem()); flaw != nil {
		return flaw.in("[]")
	}
	n.safe = n.elem.safe
	if n.typ.Kind() != reflect.Map {
		return nil
	}
	t := n.typ.Key()
	key, flaw := p.node(t)
	switch n.key = key; {
	case flaw != nil:
		return flaw.in("[key]")
	case t.Kind() == reflect.Pointer:
		return flawf("has pointers as keys, whose identity would be lost; use the values that they point to")
	case p.json && !jsonKey(t):
		return flawf("has keys of type %v, which JSON cannot write as names; use strings, integers or CBOR", t)
	case t.Kind() == reflect.String && !key.verify && !key.spell:
		n.safe = n.safe && key.safe
	case !key.safe || t.Kind() == reflect.Struct || t.Kind() == reflect.Array:
		n.verify = true // a key has to come back ==, not just alike
	}
	return nil
}

func jsonKey(t reflect.Type) bool {
	zero := reflect.Zero(t)
	return t.Kind() == reflect.String || zero.CanInt() || zero.CanUint() ||
		t.Implements(textMarshaler) && firstOf(t, textUnmarshaler) != nil
}

func nilable(k reflect.Kind) bool {
	return k == reflect.Pointer || k == reflect.Slice || k == reflect.Map
}

// promoted refuses a struct whose marshal method is that of an embedded field,
// if it has other fields: the method knows nothing of those. Nor can it be
// decoded through an embedded pointer, unless it has a method that allocates.
func promoted(t, marshaler, unmarshaler reflect.Type, allocates bool) *flawError {
	if t.Kind() != reflect.Struct || ownMethod(t, marshaler) {
		return nil
	}
	allocates = allocates || ownMethod(t, unmarshaler)
	name := methodNames[marshaler]
	for source := range t.Fields() {
		if !source.Anonymous || !source.Type.Implements(marshaler) && firstOf(source.Type, marshaler) == nil {
			continue
		}
		for other := range t.Fields() {
			if other.Name != source.Name && !weightless(other) {
				return flawf("would be lost, because the struct takes its %s method from the embedded %s; give that field a name",
					name, source.Name).in("." + other.Name)
			}
		}
		inner := source.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		if flaw := promoted(inner, marshaler, unmarshaler, allocates); flaw != nil {
			return flaw.in("." + source.Name)
		}
		if inner != source.Type && !allocates {
			return flawf("is a pointer, which would be nil when the struct is decoded through its methods; give it a name").in("." + source.Name)
		}
	}
	return nil
}

func ownMethod(t, of reflect.Type) bool {
	return declares(t, methodNames[of]) || declares(reflect.PointerTo(t), methodNames[of])
}

// declares reports whether t has a method that was written for it. Reflection
// shows a promoted method as a wrapper that the compiler made. The names are
// constants so that the linker can still drop other methods that are unused.
func declares(t reflect.Type, name string) bool {
	var m reflect.Method
	var ok bool
	switch name {
	case "MarshalJSON":
		m, ok = t.MethodByName("MarshalJSON")
	case "MarshalCBOR":
		m, ok = t.MethodByName("MarshalCBOR")
	case "MarshalText":
		m, ok = t.MethodByName("MarshalText")
	case "MarshalBinary":
		m, ok = t.MethodByName("MarshalBinary")
	case "UnmarshalJSON":
		m, ok = t.MethodByName("UnmarshalJSON")
	case "UnmarshalCBOR":
		m, ok = t.MethodByName("UnmarshalCBOR")
	case "UnmarshalText":
		m, ok = t.MethodByName("UnmarshalText")
	case "UnmarshalBinary":
		m, ok = t.MethodByName("UnmarshalBinary")
	}
	if !ok {
		return false
	}
	pc := m.Func.Pointer()
	file, _ := runtime.FuncForPC(pc).FileLine(pc)
	return file != "<autogenerated>"
}

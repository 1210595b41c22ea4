package codec

import (
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

var zeroer = reflect.TypeFor[interface{ IsZero() bool }]()

// A field is one member of an encoded struct.
type field struct {
	*node
	index []int  // for reflect.Value.FieldByIndex
	path  string // in Go, such as ".Base.ID"
	key   any    // in the encoding: a string or, in CBOR, an int

	name   name  // key, encoded
	behind []int // the index of the innermost embedded pointer on the way to it, or nil

	optional  bool // the library leaves some values out
	omitEmpty bool
	quoted    bool // JSON's string option applies
}

// zeroUnspelled reports whether [format.spell] leaves the field out if it is zero. That
// keeps it, whatever its methods would make of it.
func (f *field) zeroUnspelled() bool { return f.opaque && len(f.index) == 1 }

func (p *planner) fillStruct(n *node) *flawError {
	if blank, ok := n.typ.FieldByName("_"); ok && !p.json {
		n.toArray = slices.Contains(strings.Split(blank.Tag.Get("cbor"), ",")[1:], "toarray")
	}
	if flaw := p.collect(n, []reflect.Type{n.typ}, field{}); flaw != nil {
		return flaw
	}
	safe := true
	n.positions, n.required = map[string]int{}, make(fieldSet, (len(n.fields)+63)/64)
	for i, f := range n.fields {
		if other, taken := n.positions[f.name.encoded]; taken {
			return flawf("has the same name as field %s, so one would be lost; rename it with a tag", n.fields[other].path[1:]).in(f.path)
		}
		if n.positions[f.name.encoded] = i; !f.optional {
			n.required[i/64] |= 1 << (i % 64)
		}
		safe = safe && f.safe && (!f.omitEmpty || !nilable(f.typ.Kind()))
	}
	n.safe = safe
	return nil
}

// collect adds to n the fields of the last struct in a chain of embeddings, which lies at outer.
func (p *planner) collect(n *node, chain []reflect.Type, outer field) *flawError {
	for sf := range chain[len(chain)-1].Fields() {
		f := field{index: append(slices.Clip(outer.index), sf.Index...), path: outer.path + "." + sf.Name, behind: outer.behind}
		tag, name, options := p.tag(sf)
		inner := sf.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		embedded := sf.Anonymous && inner.Kind() == reflect.Struct && name == ""
		hidden := !sf.IsExported() && (!embedded || inner != sf.Type)

		var flaw *flawError
		switch {
		case weightless(sf) && (tag == "-" || hidden):
			continue
		case tag == "-":
			flaw = p.skipped(sf)
		case sf.Type.PkgPath() == "google.golang.org/protobuf/internal/impl":
			flaw = flawf("is part of a protocol buffer; cache the bytes from proto.Marshal")
		case hidden:
			flaw = flawf("is unexported; export it, or give %v MarshalText and UnmarshalText methods", chain[len(chain)-1])
		case embedded && slices.Contains(chain, inner):
			flaw = flawf("embeds its own type, so its fields are shadowed; give it a name")
		case embedded:
			if inner != sf.Type { // a pointer comes back only if one of its fields is written
				n.verify, f.behind = true, f.index
			}
			if flaw := p.collect(n, append(slices.Clip(chain), inner), f); flaw != nil {
				return flaw
			}
			continue
		default:
			flaw = p.describe(&f, sf, name, options)
		}
		if flaw != nil {
			return flaw.in(f.path)
		}
		// An IsZero method can call any value zero.
		if slices.Contains(options, "omitzero") && sf.Type != timeType && firstOf(inner, zeroer) != nil {
			n.verify = true
		}
		n.fields = append(n.fields, f)
	}
	return nil
}

func (p *planner) describe(f *field, sf reflect.StructField, name string, options []string) (flaw *flawError) {
	if name == "" {
		name = sf.Name
	}
	f.key = name
	if !p.json && slices.Contains(options, "keyasint") {
		number, err := strconv.Atoi(name)
		if err != nil {
			return flawf("is tagged keyasint, but %q is no integer; correct the tag", name)
		}
		f.key = number
	}
	f.omitEmpty = slices.Contains(options, "omitempty")
	f.quoted = p.json && slices.Contains(options, "string") && scalar(sf.Type)
	if f.node, flaw = p.node(sf.Type); flaw != nil {
		return flaw
	}
	key, err := p.append(nil, f.key)
	if err != nil {
		return flawf("has a name that cannot be written (%v); correct the tag", err)
	}
	// Neither library takes a struct, or an array with elements, for empty.
	canBeEmpty := f.opaque && !p.json && f.typ != timeType || f.kind != reflect.Struct && (f.kind != reflect.Array || f.typ.Len() == 0)
	f.name = nameOf(string(key))
	f.optional = f.omitEmpty && canBeEmpty || slices.Contains(options, "omitzero")
	return nil
}

func (p *planner) skipped(sf reflect.StructField) *flawError {
	if !p.json && sf.Tag.Get("cbor") == "" {
		return flawf(`is tagged json:"-", so it would be lost; add the tag cbor:%q`, sf.Name)
	}
	return flawf(`is tagged "-", so it would be lost; remove the tag`)
}

// tag returns the tag that the library obeys, and its parts.
func (p *planner) tag(sf reflect.StructField) (tag, name string, options []string) {
	if !p.json {
		tag = sf.Tag.Get("cbor")
	}
	if tag == "" {
		tag = sf.Tag.Get("json")
	}
	parts := strings.Split(tag, ",")
	if p.json && strings.ContainsFunc(parts[0], badInJSONName) {
		parts[0] = ""
	}
	return tag, parts[0], parts[1:]
}

// badInJSONName reports whether r makes encoding/json ignore a tag's name.
func badInJSONName(r rune) bool {
	if r > unicode.MaxASCII {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r)
	}
	return !unicode.IsPrint(r) || strings.ContainsRune("\"'`\\", r)
}

// scalar reports whether t is, or points to, a bool, a number or a string.
func scalar(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer && t.Name() == "" {
		t = t.Elem()
	}
	k := t.Kind()
	return k != reflect.Struct && k != reflect.Array && !nilable(k)
}

// weightless reports whether a field holds nothing that could be lost.
func weightless(sf reflect.StructField) bool {
	return sf.Name == "_" || sf.Type.Size() == 0
}

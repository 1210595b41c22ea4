package codec

import (
	"bytes"
	"reflect"
	"slices"
)

// An auditor finds what a stored value lacks, because another version of its type wrote it.
type auditor struct {
	scanner

	// unlessSpelled is the first field that is missing and that [format.spell] can leave out.
	unlessSpelled *field
}

func (a *auditor) audit(n *node) *flawError {
	if n.flat && a.skipScalar() {
		return nil
	}
	switch found, kind := a.peek(), n.kind; {
	case found == null && !n.nullable:
		return flawf("is null")
	case n.flat:
	case kind == reflect.Struct && found == object:
		return a.auditStruct(n)
	case kind == reflect.Pointer && found != null:
		return a.audit(n.elem)
	case kind == reflect.Map && found == object:
		return a.auditMap(n)
	case found == list && (kind == reflect.Slice || kind == reflect.Array || n.toArray):
		return a.auditList(n)
	case found == blob && kind == reflect.Array:
		if length := new(a.scanner).head(); length != unknownCount && length < n.typ.Len() {
			return flawf("has only %d bytes", length)
		}
	}
	a.skip() // nil, or something that the type's own unmarshal method has taken
	return nil
}

func (a *auditor) auditList(n *node) *flawError {
	i := 0
	for count := a.open(); a.more(&count); i++ {
		switch {
		case !n.toArray:
			if flaw := a.audit(n.elem); flaw != nil {
				return flaw.atIndex(i)
			}
		case i >= len(n.fields) || n.fields[i].behind != nil && a.peek() == null:
			a.skip()
		default:
			if flaw := a.audit(n.fields[i].node); flaw != nil {
				return flaw.in(n.fields[i].path)
			}
		}
	}
	if n.kind == reflect.Array && i < n.typ.Len() {
		return flawf("is missing").atIndex(i)
	}
	return nil
}

func (a *auditor) auditMap(n *node) *flawError {
	for count := a.open(); a.more(&count); {
		flaw := a.audit(n.key)
		if flaw == nil {
			flaw = a.audit(n.elem)
		}
		if flaw != nil {
			return flaw.in("[key]")
		}
	}
	return nil
}

// A fieldSet has a bit for each field of a struct.
type fieldSet []uint64

func (s fieldSet) has(i int) bool { return s[i/64]>>(i%64)&1 != 0 }

func (a *auditor) auditStruct(n *node) *flawError {
	seen := fieldSet{0}
	if len(n.fields) > 64 {
		seen = make(fieldSet, len(n.required))
	}
	var unknown bool
	count := a.open()
	i := a.skipPlainFields(n, min(count, 64)) - 1
	seen[0], count = 1<<(i+1)-1, count-(i+1)
	for count != 0 && a.more(&count) {
		if i++; i < len(n.fields) && n.fields[i].name.starts(a.data[a.at:]) { // most come in order
			a.at += len(n.fields[i].name.encoded)
		} else if i = a.field(n, i); i < 0 {
			unknown = true
			a.skip()
			continue
		}
		switch f := &n.fields[i]; {
		case f.flat && a.skipScalar():
		case !f.nullable && a.peek() == null: // it was a pointer, and had no value
			a.skip()
			continue
		default:
			if flaw := a.audit(f.node); flaw != nil {
				return flaw.in(f.path)
			}
		}
		seen[uint(i)/64] |= 1 << (uint(i) % 64)
	}
	for i, required := range n.required {
		if unknown || required&^seen[i] != 0 {
			return a.judge(n, seen, unknown)
		}
	}
	return nil
}

// skipPlainFields passes over the first fields of a struct of that many, while they come in
// order and have scalar values, and returns how many did. The CBOR library decodes those
// so fast that the general loop would add a fifth to its time.
func (a *auditor) skipPlainFields(n *node, count int) (i int) {
	rest := a.data[a.at:]
	for ; i < min(count, len(n.fields)); i++ {
		f := &n.fields[i]
		if !f.name.starts(rest) || !f.flat {
			break
		}
		size := cborSizes[rest[len(f.name.encoded)]]
		if size == 0 {
			break
		}
		rest = rest[len(f.name.encoded)+int(size):]
	}
	a.at = len(a.data) - len(rest)
	return i
}

// field reads a name that is not that of the field at next, and returns its position or -1.
func (a *auditor) field(n *node, next int) int {
	for i := next + 1; i < len(n.fields) && n.fields[i-1].optional; i++ {
		if name := &n.fields[i].name; name.starts(a.data[a.at:]) {
			a.at += len(name.encoded)
			return i
		}
	}
	start := a.at
	a.skip()
	key := a.data[start:a.at]
	if i, ok := n.positions[string(key)]; ok {
		return i
	}
	if !a.json {
		return -1
	}
	// encoding/json also takes a name in another case.
	return slices.IndexFunc(n.fields, func(f field) bool { return bytes.EqualFold(key, []byte(f.name.encoded)) })
}

// judge decides whether a struct of n could have been written with only the fields in seen.
func (a *auditor) judge(n *node, seen fieldSet, unknown bool) *flawError {
	for i := range n.fields {
		switch f := &n.fields[i]; {
		case seen.has(i):
		case unknown:
			return flawf("is missing, and an unknown field is there").in(f.path)
		case f.optional || f.behind != nil && !anyBehind(n, f.behind, seen):
		case !f.zeroUnspelled():
			return flawf("is missing").in(f.path)
		case a.unlessSpelled == nil:
			a.unlessSpelled = f
		}
	}
	return nil
}

// anyBehind reports whether a field in seen shows that an embedded pointer was not nil.
func anyBehind(n *node, pointer []int, seen fieldSet) bool {
	for i := range n.fields {
		if index := n.fields[i].index; seen.has(i) && len(index) > len(pointer) && slices.Equal(index[:len(pointer)], pointer) {
			return true
		}
	}
	return false
}

package codec

import (
	"fmt"
	"reflect"

	"github.com/larder-cache/larder/internal/panics"
)

// checked is a library's codec for one type, held to the promises of this package. Each
// ptr points to a value of that type.
type checked struct {
	format *format
	root   *node
}

func (c *checked) append(dst []byte, ptr any) ([]byte, error) {
	out, _, err := c.encode(dst, ptr)
	if err != nil {
		return dst, fmt.Errorf("%s cannot keep this %v: %w", c.format.name, c.root.typ, err)
	}
	return out, nil
}

// encode takes the cheapest way that keeps the value. Most values are only
// inspected, and then go to the library as they are.
func (c *checked) encode(dst []byte, ptr any) (out []byte, spelled bool, err error) {
	defer panics.Catch(&err)
	value := reflect.ValueOf(ptr).Elem()
	in := inspector{format: c.format}
	if flaw := in.inspect(c.root, value, 0); flaw != nil {
		return nil, false, flaw
	}
	if !in.spell {
		if out, err = c.format.append(dst, ptr); err != nil && !in.verify {
			return nil, false, err
		}
		if err == nil && (!in.verify || c.verify(out[len(dst):], value) == nil) {
			return out, false, nil
		}
	}
	if out, err = c.format.append(dst, c.format.spell(c.root, value)); err != nil {
		return nil, true, err
	}
	return out, true, c.verify(out[len(dst):], value)
}

// verify fails unless data decodes to want.
func (c *checked) verify(data []byte, want reflect.Value) error {
	got := reflect.New(c.root.typ)
	if err := c.format.unmarshal(data, got.Interface()); err != nil {
		return fmt.Errorf("it would not decode again: %w", err)
	}
	if flaw := new(comparer).compare(want, got.Elem(), 0); flaw != nil {
		return flaw
	}
	return nil
}

// decode returns what data lacks, if it decodes at all.
func (c *checked) decode(data []byte, ptr any) (lack *flawError, err error) {
	defer panics.Catch(&err)
	if err = c.format.unmarshal(data, ptr); err != nil || c.root.flat && c.root.nullable {
		return nil, err
	}
	return c.audit(data, ptr), nil
}

// audit returns what data lacks, which has been decoded to *ptr.
func (c *checked) audit(data []byte, ptr any) *flawError {
	a := auditor{scanner: scanner{data: data, json: c.format.json}}
	if flaw := a.audit(c.root); flaw != nil || a.unlessSpelled == nil || c.spells(ptr) {
		return flaw
	}
	return flawf("is missing").in(a.unlessSpelled.path)
}

// spells reports whether encode would spell *ptr.
func (c *checked) spells(ptr any) bool {
	in := inspector{format: c.format}
	if in.inspect(c.root, reflect.ValueOf(ptr).Elem(), 0) != nil || in.spell || !in.verify {
		return in.spell
	}
	_, spelled, _ := c.encode(nil, ptr) // a failure comes after the choice
	return spelled
}

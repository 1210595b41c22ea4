package codec

import (
	"math"
	"net/url"
	"reflect"
)

// trackFrom is the depth from which a comparer looks out for cycles, which a
// type with its own marshal methods may have.
const trackFrom = 64

// A comparer finds where a decoded value differs from the original, as far as
// a program can see.
type comparer struct {
	seen map[visit]bool
}

type visit struct {
	typ       reflect.Type
	want, got uintptr
}

func changed(t reflect.Type) *flawError {
	return flawf("would come back as a different %v; check the marshal methods and tags on the way to it, or give the cache a codec of your own", t)
}

func (c *comparer) compare(want, got reflect.Value, depth int) *flawError {
	t := want.Type()
	same := true
	switch want.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map, reflect.Interface:
		if want.IsNil() || got.IsNil() {
			same = want.IsNil() == got.IsNil()
		} else if depth < trackFrom || c.first(want, got) {
			return c.compareTargets(want, got, depth+1)
		}
	case reflect.Array:
		return c.compareTargets(want, got, depth)
	case reflect.Struct:
		return c.compareStructs(want, got, depth)
	case reflect.Float32, reflect.Float64:
		a, b := want.Float(), got.Float()
		same = math.Float64bits(a) == math.Float64bits(b) || math.IsNaN(a) && math.IsNaN(b)
	case reflect.Func, reflect.Chan:
		same = want.IsNil() == got.IsNil()
	default:
		same = want.Equal(got)
	}
	if !same {
		return changed(t)
	}
	return nil
}

func (c *comparer) first(want, got reflect.Value) bool {
	if want.Kind() == reflect.Interface {
		return true
	}
	v := visit{want.Type(), want.Pointer(), got.Pointer()}
	if c.seen[v] {
		return false
	}
	if c.seen == nil {
		c.seen = map[visit]bool{}
	}
	c.seen[v] = true
	return true
}

// compareTargets compares the contents of two arrays, or of two references
// that are not nil.
func (c *comparer) compareTargets(want, got reflect.Value, depth int) *flawError {
	switch k := want.Kind(); {
	case k == reflect.Pointer || k == reflect.Interface:
		if want.Elem().Type() != got.Elem().Type() {
			return changed(want.Type())
		}
		return c.compare(want.Elem(), got.Elem(), depth)
	case want.Len() != got.Len():
		return changed(want.Type())
	case k == reflect.Map:
		for key, value := range want.Seq2() {
			other := got.MapIndex(key)
			if !other.IsValid() {
				return flawf("has a key that would not be == to itself afterwards; use keys without pointers or NaN, and times in UTC")
			}
			if flaw := c.compare(value, other, depth); flaw != nil {
				return flaw.in("[key]")
			}
		}
	case k == reflect.Slice && want.Type().Elem().Kind() == reflect.Uint8:
		if string(want.Bytes()) != string(got.Bytes()) {
			return changed(want.Type())
		}
	default:
		for i := range want.Len() {
			if flaw := c.compare(want.Index(i), got.Index(i), depth); flaw != nil {
				return flaw.atIndex(i)
			}
		}
	}
	return nil
}

func (c *comparer) compareStructs(want, got reflect.Value, depth int) *flawError {
	t := want.Type()
	if t == urlType && want.CanInterface() && urlText(want) == urlText(got) { // which has several spellings in its fields
		return nil
	}
	hidden := false
	for i := range t.NumField() {
		sf := t.Field(i)
		if !sf.IsExported() && (!sf.Anonymous || sf.Type.Kind() != reflect.Struct) {
			hidden = hidden || !weightless(sf)
		} else if flaw := c.compare(want.Field(i), got.Field(i), depth); flaw != nil {
			return flaw.in("." + sf.Name)
		}
	}
	if hidden && want.CanInterface() && !equalByMethod(want, got) {
		return changed(t)
	}
	return nil
}

func urlText(v reflect.Value) string { return addressOf(v).Interface().(*url.URL).String() }

// equalByMethod asks a struct with unexported fields whether it equals got.
// One that has no way to say is trusted.
func equalByMethod(want, got reflect.Value) bool {
	if want.Type() == timeType {
		a, b := timeOf(want), timeOf(got)
		_, offsetA := a.Zone()
		_, offsetB := b.Zone()
		return a.Equal(b) && offsetA == offsetB
	}
	if want.IsZero() && got.IsZero() {
		return true
	}
	receiver := addressOf(want)
	if answer, ok := ask(receiver.MethodByName("Equal"), got, reflect.Bool); ok {
		return answer.Bool()
	}
	if answer, ok := ask(receiver.MethodByName("Cmp"), got, reflect.Int); ok {
		return answer.Int() == 0
	}
	return true
}

// ask calls method, if it takes other or its address and returns that kind.
func ask(method, other reflect.Value, result reflect.Kind) (reflect.Value, bool) {
	if !method.IsValid() {
		return reflect.Value{}, false
	}
	t := method.Type()
	if t.NumIn() != 1 || t.NumOut() != 1 || t.Out(0).Kind() != result {
		return reflect.Value{}, false
	}
	if t.In(0) != other.Type() {
		other = addressOf(other)
	}
	if t.In(0) != other.Type() {
		return reflect.Value{}, false
	}
	return method.Call([]reflect.Value{other})[0], true
}

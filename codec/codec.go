package codec

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/unsafex"
)

// A Codec converts values to bytes and back. It is safe for concurrent use.
type Codec[V any] interface {
	// Append appends the encoding of v to dst, and returns the longer slice.
	// It keeps neither argument.
	Append(dst []byte, v V) ([]byte, error)

	// Decode returns the value that data encodes. It owns data, and the value
	// may refer to it.
	Decode(data []byte) (V, error)
}

// CBOR returns a codec that writes RFC 8949 CBOR, or an error if that would
// damage values of type V. Fields are named by cbor tags, else by json tags. A
// string that is not UTF-8 is written as text all the same, which a strict decoder
// refuses.
func CBOR[V any]() (Codec[V], error) {
	f, err := cborFormat()
	if err != nil {
		return nil, err
	}
	return newCodec[V](f)
}

// JSON returns a codec that writes JSON as [encoding/json] does, or an error
// if that would damage values of type V.
func JSON[V any]() (Codec[V], error) {
	return newCodec[V](jsonFormat)
}

func newCodec[V any](f *format) (Codec[V], error) {
	t := reflect.TypeFor[V]()
	switch {
	case t.Kind() == reflect.String:
		return stringCodec[V]{}, nil
	case t.Kind() == reflect.Slice && t.Elem() == reflect.TypeFor[byte]():
		return bytesCodec[V]{}, nil
	}
	root, flaw := f.plan(t)
	if flaw != nil {
		other := "a codec of your own"
		if _, inJSON := jsonFormat.plan(t); inJSON == nil {
			other = `"codec: json"`
		}
		return nil, fmt.Errorf("%s would damage values of type %v: %w, or give the cache %s", f.name, t, flaw, other)
	}
	return &checked[V]{format: f, root: root}, nil
}

type stringCodec[V any] struct{}

func (stringCodec[V]) Append(dst []byte, v V) ([]byte, error) {
	return append(dst, unsafex.As[string](v)...), nil
}

func (stringCodec[V]) Decode(data []byte) (V, error) {
	return unsafex.As[V](string(data)), nil
}

// bytesCodec writes nothing for nil, and notNil before any other slice.
type bytesCodec[V any] struct{}

const notNil = '='

var errNotBytes = errors.New("the data is not an encoded byte slice")

func (bytesCodec[V]) Append(dst []byte, v V) ([]byte, error) {
	b := unsafex.As[[]byte](v)
	if b == nil {
		return dst, nil
	}
	return append(append(dst, notNil), b...), nil
}

func (bytesCodec[V]) Decode(data []byte) (v V, err error) {
	switch {
	case len(data) == 0:
		return v, nil
	case data[0] != notNil:
		return v, errNotBytes
	}
	return unsafex.As[V](data[1:len(data):len(data)]), nil
}

// checked is a library's codec, held to the promises of this package.
type checked[V any] struct {
	format *format
	root   *node
}

func (c *checked[V]) Append(dst []byte, v V) ([]byte, error) {
	out, err := c.encode(dst, &v)
	if err != nil {
		return dst, fmt.Errorf("%s cannot keep this %v: %w", c.format.name, c.root.typ, err)
	}
	return out, nil
}

// encode takes the cheapest way that keeps the value. Most values are only
// inspected, and then go to the library as they are.
func (c *checked[V]) encode(dst []byte, v *V) (out []byte, err error) {
	defer panics.Catch(&err)
	value := reflect.ValueOf(v).Elem()
	in := inspector{format: c.format}
	if flaw := in.inspect(c.root, value, 0); flaw != nil {
		return nil, flaw
	}
	if !in.spell {
		if out, err = c.format.append(dst, v); err != nil && !in.verify {
			return nil, err
		}
		if err == nil && (!in.verify || c.verify(out[len(dst):], value) == nil) {
			return out, nil
		}
	}
	if out, err = c.format.append(dst, c.format.spell(c.root, value)); err != nil {
		return nil, err
	}
	return out, c.verify(out[len(dst):], value)
}

// verify fails unless data decodes to want.
func (c *checked[V]) verify(data []byte, want reflect.Value) error {
	var got V
	if err := c.format.unmarshal(data, &got); err != nil {
		return fmt.Errorf("it would not decode again: %w", err)
	}
	if flaw := new(comparer).compare(want, reflect.ValueOf(&got).Elem(), 0); flaw != nil {
		return flaw
	}
	return nil
}

func (c *checked[V]) Decode(data []byte) (V, error) {
	var v, zero V
	if err := panics.Call(func() error { return c.format.unmarshal(data, &v) }); err != nil {
		return zero, fmt.Errorf("the data is not %s for a %v: %w", c.format.name, c.root.typ, err)
	}
	return v, nil
}

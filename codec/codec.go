package codec

import (
	"errors"
	"fmt"
	"reflect"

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
	return &typed[V]{checked{f, root}}, nil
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

type typed[V any] struct{ checked }

func (c *typed[V]) Append(dst []byte, v V) ([]byte, error) { return c.append(dst, &v) }

func (c *typed[V]) Decode(data []byte) (V, error) {
	var v, zero V
	switch lack, err := c.decode(data, &v); {
	case err != nil:
		return zero, fmt.Errorf("the data is not %s for a %v: %w", c.format.name, c.root.typ, err)
	case lack != nil:
		return zero, &partialError[V]{v, lack}
	}
	return v, nil
}

// A partialError has a value that lacks a part. Package manager looks for its method, also
// through a user's codec that wraps one of these.
type partialError[V any] struct {
	value V
	lack  *flawError
}

func (e *partialError[V]) Partial() V { return e.value }

func (e *partialError[V]) Error() string {
	return fmt.Sprintf("the data is from another version of the type %v: %v", reflect.TypeFor[V](), e.lack)
}

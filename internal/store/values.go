package store

import (
	"bytes"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/internal/panics"
)

// values moves a cache's values between their two forms.
type values[V any] struct {
	// codec is set before the first leaf that copies is opened, and then never
	// changes.
	codec codec.Codec[V]
}

// Value returns the value of r: a new copy, if r is encoded.
func (vs *values[V]) Value(r *Record[V]) (V, error) {
	if r.Data == nil {
		return r.Value, nil
	}
	return vs.decode(bytes.Clone(r.Data))
}

// Take is Value for the last use of r's value, which can spare a copy.
func (vs *values[V]) Take(r *Record[V]) (V, error) {
	if r.private {
		return vs.decode(r.Data)
	}
	return vs.Value(r)
}

// Copy returns a copy of v, made by the codec.
func (vs *values[V]) Copy(v V) (V, error) {
	data, err := vs.appendValue(nil, &Record[V]{Value: v})
	if err != nil {
		return *new(V), err
	}
	return vs.decode(data)
}

func (vs *values[V]) decode(data []byte) (v V, err error) {
	returned := false
	defer func() {
		if !returned {
			err = panics.From(recover())
		}
		blame(ErrCodec, &err)
	}()
	v, err = vs.codec.Decode(data)
	returned = true
	return v, err
}

// appendValue appends the encoded value of r. The result is not nil.
func (vs *values[V]) appendValue(dst []byte, r *Record[V]) (out []byte, err error) {
	if dst == nil {
		dst = []byte{}
	}
	if r.Data != nil {
		return append(dst, r.Data...), nil
	}
	defer blame(ErrCodec, &err)
	defer panics.Catch(&err)

	// The codec starts from an empty slice, so that one which ignores dst, or
	// returns memory of the user's, cannot do harm.
	data, err := vs.codec.Append(dst[len(dst):], r.Value)
	return append(dst, data...), err
}

// blame gives *err a kind, if it is an error.
func blame(kind error, err *error) {
	if *err != nil {
		*err = &Error{kind, *err}
	}
}

package store

import (
	"bytes"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
)

// values moves a cache's values between their two forms.
type values struct {
	// codec is set before the first leaf that copies is opened, and then never
	// changes.
	codec codec.Codec[any]
}

// Value returns the value of r: a new copy, if r is encoded.
func (vs *values) Value(r *Record) (any, error) {
	if r.Data == nil {
		return r.Value, nil
	}
	return vs.decode(bytes.Clone(r.Data))
}

// Take is Value for the last use of r's value, which can spare a copy.
func (vs *values) Take(r *Record) (any, error) {
	if r.private {
		return vs.decode(r.Data)
	}
	return vs.Value(r)
}

// Copy returns a copy of v, made by the codec.
func (vs *values) Copy(v any) (any, error) {
	data, err := vs.appendValue(nil, &Record{Value: v})
	if err != nil {
		return nil, err
	}
	return vs.decode(data)
}

func (vs *values) decode(data []byte) (v any, err error) {
	defer blame(fault.ErrCodec, &err)
	defer panics.Catch(&err)
	return vs.codec.Decode(data)
}

// appendValue appends the encoded value of r. The result is not nil.
func (vs *values) appendValue(dst []byte, r *Record) (out []byte, err error) {
	if dst == nil {
		dst = []byte{}
	}
	if r.Data != nil {
		return append(dst, r.Data...), nil
	}
	defer blame(fault.ErrCodec, &err)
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

package codec

import (
	"bytes"
	"encoding"
	"encoding/json"
	"math"
	"reflect"
	"sync"

	"github.com/fxamacker/cbor/v2"
)

// maxDepth bounds the nesting of a recursive value. It leaves room under the
// 10,000 levels that encoding/json decodes.
const maxDepth = 9000

// A format is a library, and the facts about it that decide what it keeps.
type format struct {
	name      string
	json      bool
	append    func(dst []byte, v any) ([]byte, error)
	unmarshal func(data []byte, v any) error

	// The interfaces through which the library lets a type encode itself, in
	// the order in which it looks for them.
	marshalers, unmarshalers []reflect.Type
}

var (
	jsonMarshaler     = reflect.TypeFor[json.Marshaler]()
	cborMarshaler     = reflect.TypeFor[cbor.Marshaler]()
	binaryMarshaler   = reflect.TypeFor[encoding.BinaryMarshaler]()
	textMarshaler     = reflect.TypeFor[encoding.TextMarshaler]()
	textUnmarshaler   = reflect.TypeFor[encoding.TextUnmarshaler]()
	binaryUnmarshaler = reflect.TypeFor[encoding.BinaryUnmarshaler]()
	jsonUnmarshaler   = reflect.TypeFor[json.Unmarshaler]()
	cborUnmarshaler   = reflect.TypeFor[cbor.Unmarshaler]()

	methodNames = map[reflect.Type]string{
		jsonMarshaler:     "MarshalJSON",
		cborMarshaler:     "MarshalCBOR",
		textMarshaler:     "MarshalText",
		binaryMarshaler:   "MarshalBinary",
		jsonUnmarshaler:   "UnmarshalJSON",
		cborUnmarshaler:   "UnmarshalCBOR",
		textUnmarshaler:   "UnmarshalText",
		binaryUnmarshaler: "UnmarshalBinary",
	}
)

var jsonFormat = &format{
	name: "JSON",
	json: true,
	append: func(dst []byte, v any) ([]byte, error) {
		buf := bytes.NewBuffer(dst)
		enc := json.NewEncoder(buf)
		enc.SetEscapeHTML(false) // it would rewrite a json.RawMessage
		if err := enc.Encode(v); err != nil {
			return nil, err
		}
		return bytes.TrimSuffix(buf.Bytes(), []byte("\n")), nil
	},
	unmarshal:    json.Unmarshal,
	marshalers:   []reflect.Type{jsonMarshaler, textMarshaler},
	unmarshalers: []reflect.Type{jsonUnmarshaler, textUnmarshaler},
}

var cborFormat = sync.OnceValues(func() (*format, error) {
	enc, err := cbor.EncOptions{
		NaNConvert:    cbor.NaNConvertNone,
		InfConvert:    cbor.InfConvertNone,
		Time:          cbor.TimeRFC3339Nano,
		OmitEmpty:     cbor.OmitEmptyGoValue,
		TextMarshaler: cbor.TextMarshalerTextString,
	}.UserBufferEncMode()
	if err != nil {
		return nil, err
	}
	dec, err := cbor.DecOptions{
		MaxNestedLevels:   math.MaxUint16,
		MaxArrayElements:  math.MaxInt32,
		MaxMapPairs:       math.MaxInt32,
		UTF8:              cbor.UTF8DecodeInvalid,
		FieldNameMatching: cbor.FieldNameMatchingCaseSensitive,
		TextUnmarshaler:   cbor.TextUnmarshalerTextString,
	}.DecMode()
	if err != nil {
		return nil, err
	}
	return &format{
		name: "CBOR",
		append: func(dst []byte, v any) ([]byte, error) {
			buf := bytes.NewBuffer(dst)
			err := enc.MarshalToBuffer(v, buf)
			return buf.Bytes(), err
		},
		unmarshal:    dec.Unmarshal,
		marshalers:   []reflect.Type{cborMarshaler, binaryMarshaler, textMarshaler},
		unmarshalers: []reflect.Type{cborUnmarshaler, textUnmarshaler, binaryUnmarshaler},
	}, nil
})

// firstOf returns the first of the interfaces that *t implements, or nil.
func firstOf(t reflect.Type, interfaces ...reflect.Type) reflect.Type {
	for _, i := range interfaces {
		if reflect.PointerTo(t).Implements(i) {
			return i
		}
	}
	return nil
}

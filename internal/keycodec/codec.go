// Package keycodec encodes, checks and hashes cache keys of any comparable type.
//
// The encoding is a stored format, the same on every platform. Equal keys
// encode equally, and unequal keys of one type never do.
//
//   - A key of a string type is itself.
//   - An integer is decimal, and a bool is "true" or "false".
//   - A float is as [strconv.FormatFloat] writes it with 'g' and the fewest
//     digits, and -0 is "0".
//   - An array of bytes is lower-case hexadecimal.
//   - A [netip.Addr] is its text, or nothing for the zero address. A
//     [netip.Prefix] is its address, a slash and its bits. Both are escaped as parts.
//   - A struct, another array or a complex number is its parts in order, joined
//     by colons. Blank fields are left out. Within a part, a backslash comes
//     before each colon and backslash.
package keycodec

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"reflect"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/internal/unsafex"
)

const (
	separator = ':'
	escape    = '\\'

	// maxScalar bounds the encoded length of a bool or a number.
	maxScalar = 32
)

// A Codec converts keys to and from their encoding. It is safe for concurrent use.
type Codec[K comparable] struct {
	verbatim bool // K is a string type
	parts    []part
}

// For returns the codec of K, or an error that names the field that cannot be
// encoded and a remedy.
func For[K comparable]() (*Codec[K], error) {
	t := reflect.TypeFor[K]()
	l := layoutOf(t)
	if l.err != nil {
		return nil, l.err
	}
	return &Codec[K]{verbatim: t.Kind() == reflect.String, parts: l.parts}, nil
}

// Encode returns the encoding of a key that [Checker] accepts.
func (c *Codec[K]) Encode(key K) string {
	if c.verbatim {
		return unsafex.As[string](key)
	}
	return c.join(&key)
}

func (c *Codec[K]) join(key *K) string {
	buf := make([]byte, 0, 128)
	for i, p := range c.parts {
		if i > 0 {
			buf = append(buf, separator)
		}
		switch p.form {
		case formString:
			buf = appendEscaped(buf, *unsafex.Field[string](key, p.offset))
		case formAddr, formPrefix:
			var text [64]byte
			buf = appendEscaped(buf, appendAddr(text[:0], key, p))
		case formBytes:
			for j := range p.size {
				buf = hex.AppendEncode(buf, unsafex.Field[[1]byte](key, p.offset+j)[:])
			}
		default:
			buf = appendScalar(buf, key, p)
		}
	}
	return string(buf)
}

// Size returns len(c.Encode(key)) without building the encoding.
func (c *Codec[K]) Size(key K) int {
	if c.verbatim {
		return len(unsafex.As[string](key))
	}
	var scratch [64]byte
	size := max(len(c.parts)-1, 0)
	for _, p := range c.parts {
		switch p.form {
		case formString:
			size += escapedLen(*unsafex.Field[string](&key, p.offset))
		case formAddr, formPrefix:
			size += escapedLen(appendAddr(scratch[:0], &key, p))
		case formBytes:
			size += 2 * int(p.size)
		default:
			size += len(appendScalar(scratch[:0], &key, p))
		}
	}
	return size
}

// Decode returns the key that encodes as s, or an error if there is none.
func (c *Codec[K]) Decode(s string) (K, error) {
	if c.verbatim {
		return unsafex.As[K](s), nil
	}
	var key, zero K
	rest := s
	for _, p := range c.parts {
		var text string
		text, rest = cut(rest)
		parse(&key, p, text)
	}
	// Parsing is lenient. This one test refuses bad syntax, overflow, other
	// spellings, and too many or too few parts.
	if !reflexive(&key, c.parts) || c.join(&key) != s {
		return zero, fmt.Errorf("%.80q is not an encoded key of type %v", s, reflect.TypeFor[K]())
	}
	return key, nil
}

// parse sets a part of key. Bad text leaves a value that encodes otherwise.
func parse[K any](key *K, p part, text string) {
	switch p.form {
	case formBool:
		*unsafex.Field[bool](key, p.offset) = text == "true"
	case formInt:
		n, _ := strconv.ParseInt(text, 10, 64)
		setBits(key, p, uint64(n))
	case formUint:
		n, _ := strconv.ParseUint(text, 10, 64)
		setBits(key, p, n)
	case formFloat:
		f, _ := strconv.ParseFloat(text, 8*int(p.size))
		if p.size == 4 {
			*unsafex.Field[float32](key, p.offset) = float32(f)
		} else {
			*unsafex.Field[float64](key, p.offset) = f
		}
	case formString:
		*unsafex.Field[string](key, p.offset) = text
	case formBytes:
		raw, _ := hex.DecodeString(text)
		for i := range min(uintptr(len(raw)), p.size) {
			*unsafex.Field[byte](key, p.offset+i) = raw[i]
		}
	case formAddr:
		*unsafex.Field[netip.Addr](key, p.offset), _ = netip.ParseAddr(text)
	case formPrefix:
		before, after, _ := strings.Cut(text, "/")
		addr, _ := netip.ParseAddr(before)
		bits, _ := strconv.Atoi(after)
		*unsafex.Field[netip.Prefix](key, p.offset) = netip.PrefixFrom(addr, bits)
	}
}

// appendAddr does not use the text of a prefix, which is the same for all that
// are invalid.
func appendAddr[K any](buf []byte, key *K, p part) []byte {
	if p.form == formAddr {
		return unsafex.Field[netip.Addr](key, p.offset).AppendTo(buf)
	}
	prefix := unsafex.Field[netip.Prefix](key, p.offset)
	return strconv.AppendInt(append(prefix.Addr().AppendTo(buf), '/'), int64(prefix.Bits()), 10)
}

func appendScalar[K any](buf []byte, key *K, p part) []byte {
	switch p.form {
	case formBool:
		return strconv.AppendBool(buf, *unsafex.Field[bool](key, p.offset))
	case formInt:
		shift := 64 - 8*p.size
		return strconv.AppendInt(buf, int64(bitsAt(key, p)<<shift)>>shift, 10)
	case formUint:
		return strconv.AppendUint(buf, bitsAt(key, p), 10)
	default:
		f := floatAt(key, p)
		if f == 0 {
			return append(buf, '0')
		}
		return strconv.AppendFloat(buf, f, 'g', -1, 8*int(p.size))
	}
}

func floatAt[K any](key *K, p part) float64 {
	if p.size == 4 {
		return float64(*unsafex.Field[float32](key, p.offset))
	}
	return *unsafex.Field[float64](key, p.offset)
}

func bitsAt[K any](key *K, p part) uint64 {
	switch p.size {
	case 1:
		return uint64(*unsafex.Field[uint8](key, p.offset))
	case 2:
		return uint64(*unsafex.Field[uint16](key, p.offset))
	case 4:
		return uint64(*unsafex.Field[uint32](key, p.offset))
	default:
		return *unsafex.Field[uint64](key, p.offset)
	}
}

func setBits[K any](key *K, p part, n uint64) {
	switch p.size {
	case 1:
		*unsafex.Field[uint8](key, p.offset) = uint8(n)
	case 2:
		*unsafex.Field[uint16](key, p.offset) = uint16(n)
	case 4:
		*unsafex.Field[uint32](key, p.offset) = uint32(n)
	default:
		*unsafex.Field[uint64](key, p.offset) = n
	}
}

func appendEscaped[S string | []byte](buf []byte, s S) []byte {
	start := 0
	for i := range len(s) {
		if s[i] == separator || s[i] == escape {
			buf = append(append(buf, s[start:i]...), escape)
			start = i
		}
	}
	return append(buf, s[start:]...)
}

func escapedLen[S string | []byte](s S) int {
	n := len(s)
	for i := range len(s) {
		if s[i] == separator || s[i] == escape {
			n++
		}
	}
	return n
}

// cut returns the first part of s without its escapes, and the parts after it.
func cut(s string) (text, rest string) {
	text, rest, _ = strings.Cut(s, string(separator))
	if strings.IndexByte(text, escape) < 0 {
		return text, rest
	}
	var b strings.Builder
	for i := 0; i < len(s); i++ {
		switch {
		case s[i] == separator:
			return b.String(), s[i+1:]
		case s[i] == escape && i+1 < len(s):
			i++
		}
		b.WriteByte(s[i])
	}
	return b.String(), ""
}

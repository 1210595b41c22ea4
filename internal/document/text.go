package document

import (
	"bytes"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const byteOrderMark = "\ufeff"

// otherAlphabet finds, outside comments, a longer run of letters beyond ASCII
// than Western words have. That is how Cyrillic or Greek looks in Windows-1252.
var otherAlphabet = regexp.MustCompile(`(?m)^[^#\n]*?([\x{c0}-\x{ff}]{4})`)

// decodeText returns a file's text in UTF-8, with lines that end in \n.
func decodeText(data []byte) (string, error) {
	enc := wideEncoding(data)
	if enc == nil && !utf8.Valid(data) {
		if offset, mixed := firstInvalid(data); mixed {
			return "", &Error{(&cursor{text: string(data)}).at(offset), "the file mixes UTF-8 with another encoding; save it as UTF-8"}
		}
		enc = charmap.Windows1252
	}
	if enc != nil {
		var err error
		if data, err = enc.NewDecoder().Bytes(data); err != nil {
			return "", &Error{Pos{1, 1}, "the file's encoding is not known; save it as UTF-8"}
		}
	}
	text := strings.TrimLeft(string(data), byteOrderMark)
	text = strings.TrimSuffix(text, "\x1a") // the end-of-file mark of DOS
	text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text)

	damaged := func(r rune) bool { return r < ' ' && r != '\n' && r != '\t' || enc != nil && r == utf8.RuneError }
	if i := strings.IndexFunc(text, damaged); i >= 0 {
		return "", &Error{(&cursor{text: text}).at(i), "this is a control character or a damaged one; save the file as UTF-8 text"}
	}
	if enc == charmap.Windows1252 {
		if m := otherAlphabet.FindStringSubmatchIndex(text); m != nil {
			return "", &Error{(&cursor{text: text}).at(m[2]), "this is neither UTF-8 nor likely to be Windows-1252; save the file as UTF-8"}
		}
	}
	return text, nil
}

// wideEncoding recognises UTF-16 and UTF-32 by a byte-order mark, or by the
// zero bytes of a first character that is ASCII.
func wideEncoding(data []byte) encoding.Encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case len(data) < 2:
		return nil
	case starts("\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe\x00\x00") || bytes.HasPrefix(data[1:], []byte{0, 0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\xfe\xff") || data[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case starts("\xff\xfe") || data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return nil
}

// firstInvalid returns the offset of the first byte that is not UTF-8, and
// whether data also has characters that only UTF-8 explains.
func firstInvalid(data []byte) (offset int, mixed bool) {
	offset = -1
	for i := 0; i < len(data); {
		r, size := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && size == 1 && offset < 0 {
			offset = i
		}
		mixed = mixed || size > 1
		i += size
	}
	return offset, mixed
}

// A cursor turns offsets into positions, in linear time if they only grow.
type cursor struct {
	text   string
	offset int
	pos    Pos
}

func (c *cursor) at(offset int) Pos {
	offset = min(max(offset, 0), len(c.text))
	if offset < c.offset || c.pos.Line == 0 {
		c.offset, c.pos = 0, Pos{1, 1}
	}
	for _, r := range c.text[c.offset:offset] {
		if c.pos.Column++; r == '\n' {
			c.pos = Pos{c.pos.Line + 1, 1}
		}
	}
	c.offset = offset
	return c.pos
}

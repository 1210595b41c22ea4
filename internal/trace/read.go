package trace

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
)

// bufferSize is the length from which a line is kept as its digest.
const bufferSize = 4096

// Read reads a trace of one key a line, up to limit accesses, or all of them if
// limit is zero. The text may be gzipped, may start with a byte order mark of
// UTF-8 or UTF-16, and may end its lines with CRLF. Empty lines are skipped,
// and lines can be of any length.
func Read(r io.Reader, limit int) (Trace, error) {
	text, err := open(r)
	if err != nil {
		return Trace{}, err
	}
	var n numbering[string]
	for line := 1; limit == 0 || len(n.Accesses) < limit; line++ {
		key, err := readKey(text)
		if err != nil && !errors.Is(err, io.EOF) {
			return Trace{}, fmt.Errorf("line %d: %w", line, err)
		}
		if len(key) > 0 {
			if len(n.Accesses) == MaxAccesses {
				return Trace{}, fmt.Errorf("the trace has more than %d accesses", MaxAccesses)
			}
			n.add(string(key))
		}
		if err != nil {
			break
		}
	}
	if n.Keys == 0 {
		return Trace{}, errors.New("the trace has no keys")
	}
	return n.Trace, nil
}

// otherFormats are the starts of files that would pass for meaningless keys.
var otherFormats = map[string]string{"\x28\xb5\x2f\xfd": "zstd", "\xfd7zXZ\x00": "xz", "PK\x03\x04": "zip"}

// open undoes the compression and the encoding.
func open(r io.Reader) (*bufio.Reader, error) {
	text := bufio.NewReaderSize(r, bufferSize)
	start, err := peek(text)
	if err == nil && bytes.HasPrefix(start, []byte("\x1f\x8b")) {
		unzipped, zipErr := gzip.NewReader(text)
		if zipErr != nil {
			return nil, fmt.Errorf("the gzip header is damaged: %w", zipErr)
		}
		text = bufio.NewReaderSize(unzipped, bufferSize)
		start, err = peek(text)
	}
	if err != nil {
		return nil, err
	}
	for magic, format := range otherFormats {
		if bytes.HasPrefix(start, []byte(magic)) {
			return nil, fmt.Errorf("the trace is a %s file; unpack it, or use gzip", format)
		}
	}
	switch {
	case bytes.HasPrefix(start, []byte("BZh")) && bytes.HasSuffix(start, []byte("1AY&SY")):
		return nil, errors.New("the trace is a bzip2 file; unpack it, or use gzip")
	case bytes.HasPrefix(start, []byte("\ufeff")):
		_, err = text.Discard(len("\ufeff"))
	case bytes.HasPrefix(start, []byte("\xff\xfe")), bytes.HasPrefix(start, []byte("\xfe\xff")):
		decoder := unicode.UTF16(unicode.LittleEndian, unicode.ExpectBOM).NewDecoder()
		text = bufio.NewReaderSize(decoder.Reader(text), bufferSize)
	}
	return text, err
}

// peek returns as much of the start as tells the formats apart.
func peek(text *bufio.Reader) ([]byte, error) {
	start, err := text.Peek(10)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return start, err
}

// readKey returns the next line without its end, valid until the next call. A
// long line comes back as a digest behind a newline, which no short key holds.
func readKey(text *bufio.Reader) ([]byte, error) {
	chunk, err := text.ReadSlice('\n')
	// The length is that of the key, so that its line end makes no difference.
	if key := trimEnd(chunk); !errors.Is(err, bufio.ErrBufferFull) && len(key) < bufferSize/2 {
		return key, err
	}
	digest := sha256.New()
	var tail []byte // held back, since it may turn out to be the line end
	for {
		tail = append(tail, chunk...)
		if !errors.Is(err, bufio.ErrBufferFull) {
			digest.Write(trimEnd(tail))
			return digest.Sum([]byte{'\n'}), err
		}
		digest.Write(tail[:len(tail)-1])
		tail = append(tail[:0], tail[len(tail)-1])
		chunk, err = text.ReadSlice('\n')
	}
}

func trimEnd(line []byte) []byte {
	return bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r"))
}

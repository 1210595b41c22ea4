// Package document parses YAML, JSON and TOML into one kind of tree, which
// keeps what decoding into maps loses: positions, order, duplicates, empty
// values, and the original spelling of keys and numbers.
package document

import (
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"strings"
	"unicode/utf8"
)

// The limits on a document.
const (
	MaxBytes = 4 << 20   // as stored
	MaxNodes = 1_000_000 // with aliases expanded; long text counts as several
	MaxDepth = 50
)

// Kind says what a node holds.
type Kind int

// The kinds of node.
const (
	Null Kind = iota
	Scalar
	List
	Map
)

// A Pos is a place in a document. Both numbers count from 1, the column in
// characters. Zero means unknown.
type Pos struct{ Line, Column int }

// A Node is one value. An alias is the same *Node as its anchor.
type Node struct {
	Kind Kind
	Pos
	Text  string  // of a Scalar
	Items []*Node // of a List
	Pairs []Pair  // of a Map: its own, duplicates included

	// Merged holds the maps that a Map takes in with <<, strongest first.
	Merged []*Node

	// Aliased says that an alias refers to the node.
	Aliased bool
}

// A Pair is a key, its position and its value.
type Pair struct {
	Key string
	Pos
	Value *Node
}

// An Error is a reason why a document cannot be parsed.
type Error struct {
	Pos
	Message string
}

func (e *Error) Error() string { return e.Message }

var errEmpty = &Error{Pos{1, 1}, "the file is empty; for no caches, write caches: {}"}

func tooDeep(at Pos) error {
	return &Error{at, fmt.Sprintf("values are nested more than %d deep", MaxDepth)}
}

// maxMarks bounds the trees that the YAML and TOML libraries build, which can take
// 300 bytes for two bytes of text and cannot be stopped halfway. It is one mark
// for each 7 bytes of the largest file, and settings are longer than that.
const maxMarks = 600_000

// checkMarks refuses text with too many marks that can start a value, or a comment that
// the library keeps. Those in quotes count too, since only parsing tells them apart.
func checkMarks(text, marks string) error {
	values, previous := 0, byte(0)
	for i := range len(text) {
		mark, next := text[i], text[min(i+1, len(text)-1)]
		switch {
		case strings.IndexByte(marks, mark) < 0:
			continue
		case mark == '-' && next > ' ' && next < utf8.RuneSelf: // in a word, or a ruled line
			continue
		case mark == '#' && next == '#': // a row of them is one comment
			continue
		case mark == ':' && (previous == ',' || previous == '{'): // its key has been counted
			values++
		default: // at most a key and its value
			values += 2
		}
		if previous = mark; values > 2*maxMarks {
			return &Error{(&cursor{text: text}).at(i),
				fmt.Sprintf("the file has more than the limit of %d commas, colons, brackets and other such marks", maxMarks)}
		}
	}
	return nil
}

// Read parses a document, as JSON or TOML if name has that extension, and
// otherwise as YAML. An error is an [*Error], unless it comes from r.
func Read(r io.Reader, name string) (*Node, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxBytes+1))
	if err != nil {
		return nil, err
	}
	if len(data) > MaxBytes {
		return nil, &Error{Pos{1, 1}, fmt.Sprintf("the file is larger than the limit of %d MiB", MaxBytes>>20)}
	}
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	if strings.TrimSpace(text) == "" {
		return nil, errEmpty
	}
	parse := parseYAML
	switch strings.ToLower(path.Ext(name)) {
	case ".json":
		parse = parseJSON
	case ".toml":
		parse = parseTOML
	}
	root, err := parse(text)
	if err != nil {
		return nil, blamePasting(text, err)
	}
	if root.Kind == Null || root.Kind == Map && len(root.Pairs)+len(root.Merged) == 0 {
		return nil, errEmpty
	}
	return root, nil
}

// specialSpace matches the spaces that web pages and word processors put in.
const specialSpace = `[\x{a0}\x{2000}-\x{200b}\x{202f}\x{3000}\x{feff}]`

const specialSpaceMessage = "this is a no-break or other special space; use a plain one"

var pasted = regexp.MustCompile("(?m)^(```)|^[^#\n]*?[:=,] *(" + specialSpace + ")")

// blamePasting replaces a syntax error with its cause, if that is something
// that came along with pasted text.
func blamePasting(text string, err error) error {
	syntax, ok := errors.AsType[*Error](err)
	m := pasted.FindStringSubmatchIndex(text)
	if !ok || m == nil || !strings.HasPrefix(syntax.Message, "invalid") {
		return err
	}
	switch at := (&cursor{text: text}).at(max(m[2], m[4])); {
	case at.Line > syntax.Line:
		return err
	case m[2] >= 0:
		return &Error{at, "this is the fence of a Markdown code block; remove it, and the one that closes it"}
	default:
		return &Error{at, specialSpaceMessage}
	}
}

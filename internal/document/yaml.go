package document

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"sort"
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
)

var (
	// The YAML library refuses a tab even on a line that holds no value.
	idleTabs     = regexp.MustCompile(`(?m)^ *\t[ \t]*(#|$)`)
	strangeSpace = regexp.MustCompile(`(?m)^ *` + specialSpace)
	yamlMessage  = regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)`)
)

func parseYAML(text string) (*Node, error) {
	if m := strangeSpace.FindStringIndex(text); m != nil {
		at := (&cursor{text: text}).at(m[1])
		at.Column--
		return nil, &Error{at, specialSpaceMessage}
	}
	if err := checkMarks(text, ",:?[{-&#"); err != nil {
		return nil, err
	}
	documents, err := yamlDocuments(text)
	if err != nil && idleTabs.MatchString(text) {
		text = idleTabs.ReplaceAllString(text, "$1")
		documents, err = yamlDocuments(text)
	}
	switch {
	case err != nil:
		return nil, explainYAML(text, err)
	case len(documents) == 0:
		return nil, errEmpty
	case len(documents) > 1:
		return nil, &Error{posOf(documents[1]), "a second document starts here; a file holds one"}
	}
	c := converter{anchors: map[*yaml.Node]*anchor{}}
	return c.convert(documents[0].Content[0], 0)
}

// yamlDocuments returns the first two documents that are not empty.
func yamlDocuments(text string) ([]*yaml.Node, error) {
	var documents []*yaml.Node
	for decoder := yaml.NewDecoder(strings.NewReader(text)); len(documents) < 2; {
		var n yaml.Node
		if err := decoder.Decode(&n); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		if len(n.Content) > 0 && n.Content[0].Tag != "!!null" {
			documents = append(documents, &n)
		}
	}
	return documents, nil
}

// explainYAML places a syntax error. The library names the line where the
// enclosing block starts, or none, so this looks for the first line that makes
// the text fail in the same way.
func explainYAML(text string, err error) error {
	const longestSearched = 256 << 10
	m := yamlMessage.FindStringSubmatch(err.Error())
	lines := slices.Collect(strings.Lines(text))
	number, _ := strconv.Atoi(m[1])
	if len(text) <= longestSearched {
		number = 1 + sort.Search(len(lines), func(i int) bool {
			_, again := yamlDocuments(strings.Join(lines[:i+1], ""))
			return again != nil && again.Error() == err.Error()
		})
	}
	number = min(max(number, 1), len(lines))
	line := lines[number-1]
	indent := line[:len(line)-len(strings.TrimLeftFunc(line, unicode.IsSpace))]
	at, message := Pos{number, len(strings.TrimSuffix(indent, "\n")) + 1}, "invalid YAML: "+m[2]
	switch {
	case strings.Contains(indent, "\t"):
		at.Column, message = strings.Index(indent, "\t")+1, "a tab indents this line; YAML allows only spaces"
	case strings.HasPrefix(m[2], "unknown anchor"): // the name could be a password that starts with *
		message = "an alias refers to an anchor that is not defined above; put text that starts with * in quotes"
	case strings.Contains(line, "${") && strings.Contains(m[2], "expected ','"):
		message += `; inside {...} and [...], put a variable in quotes: "${VAR}"`
	case strings.Contains(m[2], "expected key") || strings.Contains(m[2], "mapping values"):
		message += "; check the indentation, and that each key ends with a colon and a space"
	}
	return &Error{at, message}
}

func posOf(n *yaml.Node) Pos { return Pos{n.Line, n.Column} }

// An anchor is a converted node that aliases can refer to.
type anchor struct {
	node *Node
	size int
}

// A converter shares the node of an anchor among its aliases, and counts what
// a reader that follows them all would visit. It drops the library's nodes as it
// goes, so that the two trees are not both in memory whole.
type converter struct {
	anchors map[*yaml.Node]*anchor
	size    int
}

func (c *converter) convert(y *yaml.Node, depth int) (*Node, error) {
	if depth > MaxDepth {
		return nil, tooDeep(posOf(y))
	}
	if y.Kind == yaml.AliasNode {
		return c.follow(y)
	}
	before := c.size
	c.count(y)
	if y.Style&yaml.TaggedStyle != 0 && !slices.Contains(plainTags, y.Tag) {
		return nil, &Error{posOf(y), "this YAML tag is not supported; put text that starts with ! in quotes"}
	}

	n := &Node{Pos: posOf(y)}
	var err error
	switch {
	case y.Kind == yaml.MappingNode:
		n.Kind, err = Map, c.fillMap(n, y, depth)
	case y.Kind == yaml.SequenceNode:
		n.Kind, n.Items = List, make([]*Node, len(y.Content))
		for i := 0; i < len(y.Content) && err == nil; i++ {
			n.Items[i], err = c.convert(y.Content[i], depth+1)
			y.Content[i] = nil
		}
	case y.Tag == "!!null":
		n.Text = y.Value // a key called null keeps its name
	default:
		n.Kind, n.Text = Scalar, y.Value
	}
	if y.Anchor != "" {
		c.anchors[y] = &anchor{n, c.size - before}
	}
	return n, err
}

func (c *converter) count(y *yaml.Node) {
	const bytesPerNode = 32
	c.size += 1 + len(y.Value)/bytesPerNode
}

// key returns the text of a key.
func (c *converter) key(y *yaml.Node, depth int) (string, error) {
	// Half of a file is plain keys, and they need no node.
	if y.Kind == yaml.ScalarNode && y.Anchor == "" && y.Style&yaml.TaggedStyle == 0 && depth <= MaxDepth {
		c.count(y)
		return y.Value, nil
	}
	n, err := c.convert(y, depth)
	switch {
	case err != nil:
		return "", err
	case n.Kind == Map || n.Kind == List:
		return "", &Error{posOf(y), "a key must be plain text; is this a template that was not filled in?"}
	}
	return n.Text, nil
}

var plainTags = []string{"!!str", "!!int", "!!float", "!!bool", "!!null", "!!map", "!!seq", "!!merge"}

func (c *converter) follow(alias *yaml.Node) (*Node, error) {
	a := c.anchors[alias.Alias]
	if a == nil {
		return nil, &Error{posOf(alias), "an alias refers to a value that contains it"}
	}
	if c.size += a.size; c.size > MaxNodes {
		return nil, &Error{posOf(alias), fmt.Sprintf("aliases expand the file past the limit of %d values", MaxNodes)}
	}
	a.node.Aliased = true
	return a.node, nil
}

func (c *converter) fillMap(n *Node, y *yaml.Node, depth int) error {
	n.Pairs = make([]Pair, 0, len(y.Content)/2)
	for pair := range slices.Chunk(y.Content, 2) {
		at, merges := posOf(pair[0]), pair[0].Tag == "!!merge"
		key, err := c.key(pair[0], depth+1)
		if err != nil {
			return err
		}
		value, err := c.convert(pair[1], depth+1)
		if err != nil {
			return err
		}
		clear(pair)
		switch {
		case !merges:
			n.Pairs = append(n.Pairs, Pair{key, at, value})
			continue
		case n.Merged != nil:
			return &Error{at, "<< is repeated; to merge several anchors, write <<: [*first, *second]"}
		case value.Kind == List:
			n.Merged = value.Items
		default:
			n.Merged = []*Node{value}
		}
		if slices.ContainsFunc(n.Merged, func(m *Node) bool { return m.Kind != Map }) {
			return &Error{at, "<< merges only keys and values, as in <<: *anchor"}
		}
	}
	return nil
}

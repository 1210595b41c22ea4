package document

import (
	"errors"
	"fmt"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// maxBrackets bounds the TOML library's recursion, which has no limit of its own.
const maxBrackets = 100_000

// A tomlParser builds the tree from the library's syntax nodes, the only part
// of it that has positions. A key or table that is defined twice becomes two
// pairs, as it does in YAML.
type tomlParser struct {
	unstable.Parser
	cursor
	open     map[tomlKey]*Node // the tables and arrays of tables that a key can extend
	declared map[*Node]bool    // the tables that had a [header]
}

type tomlKey struct {
	table *Node
	name  string
}

func parseTOML(text string) (*Node, error) {
	if strings.Count(text, "[")+strings.Count(text, "{") > maxBrackets {
		return nil, &Error{Pos{1, 1}, fmt.Sprintf("the file has more than the limit of %d tables and arrays", maxBrackets)}
	}
	if err := checkMarks(text, ",=.[{"); err != nil {
		return nil, err
	}
	p := tomlParser{cursor: cursor{text: text}, open: map[tomlKey]*Node{}, declared: map[*Node]bool{}}
	data := []byte(text + "\n")
	p.Reset(data)
	root := &Node{Kind: Map, Pos: Pos{1, 1}}
	for table := root; p.NextExpression(); {
		var err error
		if e := p.Expression(); e.Kind == unstable.KeyValue {
			err = p.keyValue(table, e, 0)
		} else {
			table, err = p.header(root, e)
		}
		if err != nil {
			return nil, err
		}
	}
	if err := p.Error(); err != nil {
		offset := len(text)
		if syntax := (*unstable.ParserError)(nil); errors.As(err, &syntax) && cap(syntax.Highlight) > 0 {
			offset = cap(data) - cap(syntax.Highlight)
		}
		return nil, &Error{p.at(offset), "invalid TOML: " + err.Error()}
	}
	return root, nil
}

// descend follows a dotted key, and returns the table that its last part is in.
func (p *tomlParser) descend(table *Node, e *unstable.Node) (*Node, Pair, error) {
	var last Pair
	for parts, depth := e.Key(), 0; parts.Next(); depth++ {
		if depth > MaxDepth {
			return nil, last, tooDeep(last.Pos)
		}
		if depth > 0 {
			next := p.open[tomlKey{table, last.Key}]
			if next == nil {
				next = p.add(table, last, Map)
			}
			if table = next; table.Kind == List {
				table = table.Items[len(table.Items)-1]
			}
		}
		last = Pair{Key: string(parts.Node().Data), Pos: p.at(int(parts.Node().Raw.Offset))}
	}
	return table, last, nil
}

func (p *tomlParser) add(table *Node, pair Pair, kind Kind) *Node {
	pair.Value = &Node{Kind: kind, Pos: pair.Pos}
	table.Pairs = append(table.Pairs, pair)
	p.open[tomlKey{table, pair.Key}] = pair.Value
	return pair.Value
}

func (p *tomlParser) header(root *Node, e *unstable.Node) (*Node, error) {
	parent, last, err := p.descend(root, e)
	if err != nil {
		return nil, err
	}
	n := p.open[tomlKey{parent, last.Key}]
	if e.Kind == unstable.ArrayTable {
		if n == nil || n.Kind != List {
			n = p.add(parent, last, List)
		}
		table := &Node{Kind: Map, Pos: last.Pos}
		n.Items = append(n.Items, table)
		return table, nil
	}
	if n == nil || n.Kind != Map || p.declared[n] {
		n = p.add(parent, last, Map)
	}
	p.declared[n] = true
	return n, nil
}

func (p *tomlParser) keyValue(table *Node, e *unstable.Node, depth int) error {
	table, pair, err := p.descend(table, e)
	if err != nil {
		return err
	}
	pair.Value, err = p.value(e.Value(), pair.Pos, depth)
	table.Pairs = append(table.Pairs, pair)
	return err
}

// value converts v. Not every kind has a position, and those take their key's.
func (p *tomlParser) value(v *unstable.Node, at Pos, depth int) (*Node, error) {
	if v.Raw.Length > 0 {
		at = p.at(int(v.Raw.Offset))
	}
	if depth > MaxDepth {
		return nil, tooDeep(at)
	}
	n := &Node{Pos: at}
	switch v.Kind {
	case unstable.Array:
		n.Kind = List
		for items := v.Children(); items.Next(); {
			item, err := p.value(items.Node(), at, depth+1)
			if err != nil {
				return nil, err
			}
			n.Items = append(n.Items, item)
		}
	case unstable.InlineTable:
		n.Kind = Map
		for pairs := v.Children(); pairs.Next(); {
			if err := p.keyValue(n, pairs.Node(), depth+1); err != nil {
				return nil, err
			}
		}
	default:
		n.Kind, n.Text = Scalar, string(v.Data)
	}
	return n, nil
}

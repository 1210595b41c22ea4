package config

import (
	"bytes"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/larder-cache/larder/internal/units"
)

// Marshal writes c as YAML, in a fixed order. Loading that gives c resolved,
// apart from its warnings and from options that a file cannot hold.
//
// A secret is written as a placeholder, which loading refuses until the secret
// or a variable is put in its place.
func Marshal(c Config) ([]byte, error) {
	var e encoder
	var out bytes.Buffer
	if top := e.section(configShape, reflect.ValueOf(c), isSet); len(top.Content) > 0 {
		out.Write(e.yaml(top))
	}
	// The library takes hundreds of bytes for each value, so it gets one entry at a time.
	writeSection := func(key string, names []string, entry func(name string) *yaml.Node) {
		for i, name := range names {
			text := e.yaml(mapping(key, mapping(name, entry(name))))
			if i > 0 {
				text = bytes.TrimPrefix(text, []byte(key+":\n"))
			}
			out.Write(text)
		}
	}
	writeSection(providersKey, slices.Sorted(maps.Keys(c.Providers)), func(name string) *yaml.Node {
		return e.provider(c.Providers[name])
	})
	writeSection(cachesKey, slices.Sorted(maps.Keys(c.Caches)), func(name string) *yaml.Node {
		return e.section(cacheShape, reflect.ValueOf(c.Caches[name]), isSet)
	})
	if len(c.Caches) == 0 {
		out.WriteString(cachesKey + ": {}\n")
	}
	if e.err != nil {
		return nil, fmt.Errorf("config: %w", e.err)
	}
	return out.Bytes(), nil
}

// A Setting is a key and its value, as a file writes them.
type Setting struct {
	// Key is a path, such as expiry.afterWrite or tiers[0].provider.
	Key string

	// Value is one line of YAML, such as 10m, true or [audit, search].
	Value string
}

// Settings lists what c sets, in a fixed order, along with the switches that
// are on by default. For a resolved cache, these are the settings in effect.
func (c Cache) Settings() []Setting {
	var e encoder
	return flatten(nil, "", e.section(cacheShape, reflect.ValueOf(c), func(f *field, v reflect.Value) bool {
		return isSet(f, v) || f.not && (c.Writer.Mode == WriteBehind || !slices.Contains(writeBehindKeys(), f.key))
	}))
}

func writeBehindKeys() []string { return (&shape{fields: writeBehindFields}).keys() }

// Settings lists the type of p, and its options other than empty text. A secret
// is a placeholder.
func (p Provider) Settings() []Setting {
	var e encoder
	return slices.DeleteFunc(flatten(nil, "", e.provider(p)), func(s Setting) bool { return s.Value == `""` })
}

func flatten(settings []Setting, key string, n *yaml.Node) []Setting {
	switch {
	case n.Kind == yaml.MappingNode && (len(n.Content) > 0 || key == ""):
		for pair := range slices.Chunk(n.Content, 2) {
			settings = flatten(settings, named(key, pair[0].Value), pair[1])
		}
	case n.Kind == yaml.SequenceNode && n.Style != yaml.FlowStyle:
		for i, item := range n.Content {
			settings = flatten(settings, index(key, i), item)
		}
	default:
		settings = append(settings, Setting{key, oneLine(n)})
	}
	return settings
}

func oneLine(n *yaml.Node) string {
	switch {
	case n.Kind == yaml.MappingNode:
		return "{}"
	case n.Kind == yaml.SequenceNode:
		items := make([]string, len(n.Content))
		for i, item := range n.Content {
			items[i] = oneLine(item)
		}
		return "[" + strings.Join(items, ", ") + "]"
	case n.Style == yaml.DoubleQuotedStyle:
		return strconv.Quote(n.Value)
	}
	return n.Value
}

// An encoder builds YAML nodes from shapes, and keeps its first error.
type encoder struct{ err error }

func (e *encoder) note(err error) {
	if e.err == nil {
		e.err = err
	}
}

func (e *encoder) yaml(n *yaml.Node) []byte {
	var out bytes.Buffer
	w := yaml.NewEncoder(&out)
	w.SetIndent(2)
	e.note(w.Encode(n))
	e.note(w.Close())
	return out.Bytes()
}

// A filter says whether a field is written.
type filter func(*field, reflect.Value) bool

func isSet(f *field, v reflect.Value) bool {
	return !v.IsZero() && (f.kind != kindList || v.Len() > 0)
}

// isPresent is for options, where zero can differ from the default.
func isPresent(f *field, v reflect.Value) bool {
	return !v.IsZero() || v.Kind() != reflect.Pointer && !f.positive
}

func (e *encoder) provider(p Provider) *yaml.Node {
	n := &yaml.Node{Kind: yaml.MappingNode}
	if p.Type != "" {
		put(n, typeKey, textNode(escape(p.Type)))
	}
	switch v := reflect.Indirect(reflect.ValueOf(p.Options)); v.Kind() {
	case reflect.Struct:
		n.Content = append(n.Content, e.section(shapeOf(v.Type()), v, isPresent).Content...)
	case reflect.Invalid:
	default:
		e.note(fmt.Errorf("the options of %s must be a pointer to a struct, not a %T", quote(p.Type), p.Options))
	}
	return n
}

func (e *encoder) section(sh *shape, v reflect.Value, keep filter) *yaml.Node {
	n := &yaml.Node{Kind: yaml.MappingNode}
	for _, f := range sh.fields {
		if value := v.FieldByIndex(f.index); keep(f, value) {
			put(n, f.key, e.value(f, value, keep))
		}
	}
	return n
}

func (e *encoder) value(f *field, v reflect.Value, keep filter) *yaml.Node {
	if v = reflect.Indirect(v); !v.IsValid() {
		v = reflect.Zero(f.typ)
	}
	switch f.kind {
	case kindSection:
		return e.section(f.shape, v, keep)
	case kindList:
		n := &yaml.Node{Kind: yaml.SequenceNode}
		if f.elem.kind < kindList || v.Len() == 0 {
			n.Style = yaml.FlowStyle
		}
		for _, item := range v.Seq2() {
			n.Content = append(n.Content, e.value(f.item(), item, keep))
		}
		return n
	case kindMap:
		n, keys := &yaml.Node{Kind: yaml.MappingNode}, v.MapKeys()
		slices.SortFunc(keys, func(a, b reflect.Value) int { return strings.Compare(a.String(), b.String()) })
		for _, key := range keys {
			put(n, key.String(), e.value(f.item(), v.MapIndex(key), keep))
		}
		return n
	}
	text, err := f.format(v)
	e.note(err)
	if f.kind == kindString && f.choices == nil || f.kind == kindText || text == "" {
		return textNode(text)
	}
	return &yaml.Node{Kind: yaml.ScalarNode, Value: text}
}

func mapping(key string, value *yaml.Node) *yaml.Node {
	return &yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{textNode(key), value}}
}

func put(n *yaml.Node, key string, value *yaml.Node) {
	n.Content = append(n.Content, textNode(key), value)
}

// textNode returns a node that every YAML reader takes as that text.
func textNode(text string) *yaml.Node {
	n := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
	if _, err := units.ParseBool(text); err == nil || !plainText.MatchString(text) || strings.EqualFold(text, "null") {
		n.Style = yaml.DoubleQuotedStyle
	}
	return n
}

var plainText = regexp.MustCompile(`^[\pL_/][\pL\pN_./-]*$`)

package config

import (
	"reflect"
	"slices"

	"github.com/larder-cache/larder/internal/document"
	"github.com/larder-cache/larder/internal/spelling"
)

// A source is a file or an environment variable. It decodes the nodes that
// come from it into Go values, by their shapes.
type source struct {
	name string

	// env holds what ${NAME} stands for. If it is nil, text is taken as it is.
	env map[string]string

	// expanded counts the bytes that variables have put in.
	expanded *int
}

func (src source) at(p document.Pos) position { return position{src.name, p.Line, p.Column} }

// groups returns the pairs of a map in falling strength: its own, and then
// those of each map that it merges. A key that a stronger group has is left
// out, however it is spelled: fold returns what equal keys have in common.
func (src source) groups(s scope, key string, n *document.Node, fold func(string) string) [][]document.Pair {
	if n.Kind != document.Map && n.Kind != document.Null {
		s.refuse(src.at(n.Pos), key, "must hold keys and values, not %s", describe(n))
		return nil
	}
	var groups [][]document.Pair
	type use struct{ group, pair int }
	latest := make(map[string]use, len(n.Pairs))
	for queue := []*document.Node{n}; len(queue) > 0; {
		m := queue[len(queue)-1]
		queue = queue[:len(queue)-1]
		for _, merged := range slices.Backward(m.Merged) {
			queue = append(queue, merged)
		}
		group := make([]document.Pair, 0, len(m.Pairs))
		for i, p := range m.Pairs {
			folded := fold(p.Key)
			before, taken := latest[folded]
			if !taken {
				group = append(group, p)
			}
			if !taken || before.group != len(groups) {
				latest[folded] = use{len(groups), i}
			} else if first := m.Pairs[before.pair]; !s.full() {
				s.add(src.at(p.Pos), join(s.prefix, key), "duplicate key: %s repeats %s", quote(p.Key), cite(quote(first.Key), src.at(first.Pos)))
			}
		}
		groups = append(groups, group)
	}
	return groups
}

func (src source) pairs(s scope, key string, n *document.Node, fold func(string) string) []document.Pair {
	groups := src.groups(s, key, n, fold)
	if len(groups) == 1 {
		return groups[0]
	}
	return slices.Concat(groups...)
}

func describe(n *document.Node) string {
	switch n.Kind {
	case document.List:
		return "a list"
	case document.Map:
		return "keys and values"
	}
	return "a single value"
}

// section decodes pairs into the struct out. others are the keys that the
// caller has dealt with.
func (src source) section(s scope, key string, sh *shape, pairs []document.Pair, out reflect.Value, others ...string) {
	for _, p := range pairs {
		folded := spelling.Fold(p.Key)
		if f := sh.byKey[folded]; f != nil {
			src.value(s, join(key, f.key), f, p.Value, p.Pos, out.FieldByIndex(f.index))
		} else if !slices.Contains(others, folded) {
			src.unknownKey(s, key, sh, p, others)
		}
	}
}

// value decodes n into out. keyPos is where its key is.
func (src source) value(s scope, key string, f *field, n *document.Node, keyPos document.Pos, out reflect.Value) {
	if n.Kind == document.Null && (f.kind != kindSection || out.Kind() == reflect.Pointer) {
		s.refuse(src.at(keyPos), key, "has no value; give it one, or remove it")
		return
	}
	if out.Kind() == reflect.Pointer {
		if out.IsNil() {
			out.Set(reflect.New(f.typ))
		}
		out = out.Elem()
	}
	s.origins[key] = origin{position: src.at(keyPos)}
	switch f.kind {
	case kindSection:
		src.section(s, key, f.shape, src.pairs(s, key, n, spelling.Fold), out)
	case kindList:
		src.list(s, key, f, n, out)
	case kindMap:
		pairs := src.pairs(s, key, n, func(name string) string { return name })
		if out.Len() > 0 || len(pairs) > 0 {
			out.Set(reflect.MakeMap(f.typ))
		}
		for _, p := range pairs {
			item := reflect.New(f.typ.Elem()).Elem()
			src.value(s, key+"["+p.Key+"]", f.item(), p.Value, p.Pos, item)
			out.SetMapIndex(reflect.ValueOf(p.Key).Convert(f.typ.Key()), item)
		}
	default:
		src.scalar(s, key, f, n, out)
	}
}

// item describes the items of a list or a map.
func (f *field) item() *field { return &field{shape: f.elem, form: f.form} }

func (src source) list(s scope, key string, f *field, n *document.Node, out reflect.Value) {
	items := n.Items
	switch {
	case n.Kind == document.Scalar && f.elem.kind < kindList:
		items = []*document.Node{n}
	case n.Kind != document.List:
		s.refuse(src.at(n.Pos), key, "must be a list, not %s; start each item with a dash", describe(n))
		return
	case len(items) > f.mostItems():
		s.refuse(src.at(n.Pos), key, "has more than the limit of %d items", f.mostItems())
		return
	}
	if out.Len() > 0 || len(items) > 0 {
		out.Set(reflect.MakeSlice(f.typ, len(items), len(items)))
	}
	for i, item := range items {
		if item.Kind == document.Null {
			s.refuse(src.at(item.Pos), index(key, i), "is empty; fill it in, or remove it")
			continue
		}
		src.value(s, index(key, i), f.item(), item, item.Pos, out.Index(i))
	}
}

func (src source) scalar(s scope, key string, f *field, n *document.Node, out reflect.Value) {
	at := src.at(n.Pos)
	if n.Kind != document.Scalar {
		s.refuse(at, key, "must be a single value, not %s", describe(n))
		return
	}
	text, err := n.Text, error(nil)
	if src.env != nil {
		if *src.expanded > mostFromVariables { // reported at the value that passed the limit
			s.origins[key] = origin{at, true}
			return
		}
		if text, err = src.expand(text, 0); err != nil {
			s.refuse(at, key, "%v", err)
			return
		}
	}
	s.origins[key] = origin{position: at}
	if !s.guard(key, func() { err = f.parse(text, out) }) || err == nil {
		return
	}
	switch {
	case f.secret:
		s.refuse(at, key, "the value %v", err)
	case text != n.Text:
		s.refuse(at, key, "%s, from %s, %v", quote(text), quote(n.Text), err)
	default:
		s.refuse(at, key, "%s %v", quote(text), err)
	}
}

// text decodes a value that is a name.
func (src source) text(s scope, key string, p document.Pair) (text string) {
	src.value(s, key, textField(key), p.Value, p.Pos, reflect.ValueOf(&text).Elem())
	return text
}

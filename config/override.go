package config

import (
	"cmp"
	"reflect"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/document"
)

// applyOverrides decodes the overrides into the struct out.
func applyOverrides(s scope, overrides []override, out reflect.Value) {
	first := map[string]override{}
	for _, o := range overrides {
		if earlier, repeated := first[o.key()]; repeated {
			s.add(o.at(), join(s.prefix, o.key()), "is also set by %s", earlier.at())
		}
		first[o.key()] = o
		if target, ok := o.target(s, out); ok {
			f := o.path[len(o.path)-1].field
			o.source().value(s, o.key(), f, o.node(f), document.Pos{}, target)
		}
	}
}

// target follows the path from the struct v.
func (o override) target(s scope, v reflect.Value) (reflect.Value, bool) {
	for _, st := range o.path {
		if v.Kind() == reflect.Pointer && v.IsNil() {
			v.Set(reflect.New(v.Type().Elem()))
		}
		if v = reflect.Indirect(v).FieldByIndex(st.index); st.item < 0 {
			continue
		}
		if v = reflect.Indirect(v); !v.IsValid() || st.item >= v.Len() {
			s.add(o.at(), join(s.prefix, o.key()), "%s has no item %d; they count from 0, and a variable cannot add one", st.key, st.item)
			return v, false
		}
		v = v.Index(st.item)
	}
	return v, true
}

// node returns the variable's value: a,b or [a,b] for a list, and a=1,b=2 for a map.
func (o override) node(f *field) *document.Node {
	scalar := func(text string) *document.Node { return &document.Node{Kind: document.Scalar, Text: text} }
	if f.kind != kindList && f.kind != kindMap {
		return scalar(o.value)
	}
	n := &document.Node{Kind: document.List}
	items := strings.TrimSpace(o.value)
	if f.kind == kindList && strings.HasPrefix(items, "[") && strings.HasSuffix(items, "]") {
		items = items[1 : len(items)-1]
	}
	for item := range strings.SplitSeq(items, ",") {
		if item = strings.TrimSpace(item); f.kind == kindMap {
			key, value, _ := strings.Cut(item, "=")
			n.Kind, n.Pairs = document.Map, append(n.Pairs, document.Pair{Key: key, Value: scalar(value)})
		} else if item != "" {
			n.Items = append(n.Items, scalar(item))
		}
	}
	return n
}

// textField describes a key that the loader reads itself, such as template.
func textField(key string) *field {
	return &field{shape: shapeOf(reflect.TypeFor[string]()), key: key}
}

// take removes the overrides of a key that the loader reads itself, and returns
// the last.
func take(overrides *[]override, key string) (taken override, ok bool) {
	*overrides = slices.DeleteFunc(slices.Clone(*overrides), func(o override) bool {
		if o.key() != key {
			return false
		}
		taken, ok = o, true
		return true
	})
	return taken, ok
}

// withOverrides returns l under the environment's layer.
func (l layer) withOverrides(s scope, overrides []override) layer {
	top := newLayer()
	s.origins = top.origins
	spec, hasSpec := take(&overrides, specKey)

	// A variable changes one key of a tier, so the layer starts from the rest.
	if slices.ContainsFunc(overrides, func(o override) bool { return o.path[0].item >= 0 }) {
		top.cache.Tiers = slices.Clone(l.cache.Tiers)
		for key, o := range l.origins {
			if strings.HasPrefix(key, "tiers") {
				top.origins[key] = o
			}
		}
	}
	for _, o := range overrides {
		tier := cmp.Or(o.path[0].item+1, len(top.cache.Tiers)) - 1 // the cache's limit is the last tier's
		if slices.Contains(limitKeys, o.path[len(o.path)-1].key) && tier >= 0 && tier < len(top.cache.Tiers) {
			for i, limit := range top.cache.Tiers[tier].limits() {
				*limit = 0
				top.unset(join(index("tiers", tier), limitKeys[i]))
			}
		}
	}
	applyOverrides(s, overrides, reflect.ValueOf(&top.cache).Elem())
	if hasSpec {
		top.origins[specKey] = origin{position: spec.at()}
		applySpec(s, spec.value, &top.cache)
	}
	top.checkConflicts(s)
	return l.under(s, top)
}

// layerFields are the keys of a cache, a template and the defaults.
func layerFields(string) []*field {
	return append(slices.Clip(cacheShape.fields), textField(templateKey), textField(specKey))
}

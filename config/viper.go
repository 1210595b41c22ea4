package config

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/viper"

	"github.com/larder-cache/larder/internal/document"
	"github.com/larder-cache/larder/internal/spelling"
)

// FromViper reads a configuration from a section of the service's own Viper, or
// from all of it if section is empty. Viper's overrides, flags and environment
// count as they do for its Get. Otherwise it is as [Read].
//
// Viper keeps no line numbers, and has already put the names in lower case. To share a
// cache with a service that reads the same file with [Load], give its name to [WithNames].
func FromViper(v *viper.Viper, section string, opts ...Option) (Config, error) {
	if v == nil {
		return Config{}, errors.New("config: the Viper is nil")
	}
	name := v.ConfigFileUsed()
	keys := slices.Sorted(slices.Values(v.AllKeys()))
	prefix := strings.ToLower(section)
	delimiter := delimiterOf(keys, prefix)

	// Get returns a section as its strongest source has it, with the empty
	// caches and dotted names that AllKeys loses. AllKeys has the other sources.
	root := &document.Node{}
	if section != "" {
		root, prefix = nodeOf(v.Get(section), 0), prefix+delimiter
	} else {
		for _, key := range sectionKeys {
			if value := v.Get(key); value != nil {
				root.Kind, root.Pairs = document.Map, append(root.Pairs, document.Pair{Key: key, Value: nodeOf(value, 0)})
			}
		}
	}
	tree := viperTree{delimiter, map[*document.Node]map[string]*document.Node{}}
	for _, key := range keys {
		if rest, ok := strings.CutPrefix(key, prefix); ok {
			tree.set(root, strings.Split(rest, delimiter), nodeOf(v.Get(key), 0))
		}
	}
	if root.Kind == document.Null {
		return Config{}, &Error{[]Problem{{File: name, Key: section, Message: "the Viper has no such section, or it is empty"}}}
	}
	return load(root, name, opts)
}

// delimiterOf works out a Viper's key delimiter, for which it has no getter.
func delimiterOf(keys []string, section string) string {
	pattern := `^` + regexp.QuoteMeta(section) + `([^\w-]+)(?:caches|providers|templates|defaults|shutdown|clock)`
	if section == "" {
		pattern = `^(?:caches|providers|templates|defaults)([^\pL\pN_-]+)`
	}
	re, err := regexp.Compile(pattern)
	if err != nil {
		return "."
	}
	shortest := ""
	for _, key := range keys {
		if m := re.FindStringSubmatch(key); m != nil && (shortest == "" || len(m[1]) < len(shortest)) {
			shortest = m[1]
		}
	}
	if shortest == "" || shortest[0] == '.' {
		return "."
	}
	return shortest
}

// A viperTree puts Viper's flat keys into a tree.
type viperTree struct {
	delimiter string
	children  map[*document.Node]map[string]*document.Node
}

func (t viperTree) set(n *document.Node, parts []string, value *document.Node) {
	for depth, section := 0, ""; len(parts) > 0; depth++ {
		if t.children[n] == nil {
			t.children[n] = map[string]*document.Node{}
			for _, p := range n.Pairs {
				t.children[n][p.Key] = p.Value
			}
		}
		// A key that is there already can hold the delimiter.
		length := len(parts)
		for length > 0 && t.children[n][strings.Join(parts[:length], t.delimiter)] == nil {
			length--
		}
		if depth == 1 && (section == cachesKey || section == templatesKey) {
			length = max(length, nameLength(parts, length, value))
		}
		length = max(length, 1)

		// Nil is an empty cache, or a flag or variable that is bound and not set.
		isName := depth == 1 && length == len(parts) && section != defaultsKey
		if leadsOn := depth == 0 && length < len(parts); value.Kind == document.Null && !isName && !leadsOn {
			return
		}
		key := strings.Join(parts[:length], t.delimiter)
		if t.children[n][key] == nil {
			t.children[n][key] = &document.Node{}
			n.Kind, n.Pairs = document.Map, append(n.Pairs, document.Pair{Key: key, Value: t.children[n][key]})
		}
		n, parts, section = t.children[n][key], parts[length:], key
	}
	if value.Kind != document.Null {
		*n = *value
		delete(t.children, n)
	}
}

// nameLength returns how many parts of a flat key are the name of a cache. known
// is the length of a name that is in the tree already, or zero.
func nameLength(parts []string, known int, value *document.Node) int {
	for i := max(known, 1); i < len(parts); i++ {
		key := spelling.Fold(parts[i])
		f := cacheShape.byKey[key]
		if key == templateKey || key == specKey || f != nil && (f.kind == kindSection || i == len(parts)-1) {
			return i
		}
	}
	switch {
	case known > 0:
		return known
	case value.Kind == document.Null:
		return len(parts)
	}
	return len(parts) - 1
}

// nodeOf converts a value that Viper holds.
func nodeOf(value any, depth int) *document.Node {
	v := reflect.Indirect(reflect.ValueOf(value))
	if !v.IsValid() || depth > document.MaxDepth {
		return &document.Node{}
	}
	n := &document.Node{Kind: document.Scalar}
	switch d, isDuration := value.(time.Duration); {
	case isDuration:
		n.Text = d.String()
	case v.Kind() == reflect.String: // not Sprint, which would redact a secret
		n.Text = v.String()
	case v.CanFloat():
		n.Text = strconv.FormatFloat(v.Float(), 'f', -1, v.Type().Bits())
	case v.Kind() == reflect.Slice:
		n.Kind = document.List
		for _, item := range v.Seq2() {
			n.Items = append(n.Items, nodeOf(item.Interface(), depth+1))
		}
	case v.Kind() == reflect.Map:
		n.Kind = document.Map
		items := map[string]any{}
		for key, item := range v.Seq2() {
			items[fmt.Sprint(key)] = item.Interface()
		}
		for _, key := range slices.Sorted(maps.Keys(items)) {
			n.Pairs = append(n.Pairs, document.Pair{Key: key, Value: nodeOf(items[key], depth+1)})
		}
	default:
		n.Text = fmt.Sprint(value)
	}
	return n
}

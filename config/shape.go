package config

import (
	"encoding"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/larder-cache/larder/internal/spelling"
	"github.com/larder-cache/larder/spi"
)

// A kind is a sort of value that a file can hold.
type kind int

const (
	kindNone kind = iota // not something that a file can say
	kindString
	kindBool
	kindInt
	kindFloat
	kindDuration
	kindText // an encoding.TextUnmarshaler
	kindList
	kindMap
	kindSection
)

// A form says how a file's value differs from the Go value. It comes from the
// words of a file tag.
type form struct {
	off       bool // 0 in the file is Off
	positive  bool // 0 or "" is refused, since in Go it would mean the default
	optional  bool // "off" is zero, which turns the feature off
	unbounded bool // "unbounded" is Unbounded
	never     bool // "never" is zero
	bytes     bool // the number can have a unit of size
	auto      bool // "auto" is Auto
	not       bool // the file says the opposite

	choices []string // from the oneof of a validate tag
}

// A shape is what a file can say of one Go type. Definitions and providers'
// options are read, printed and described through it.
type shape struct {
	typ    reflect.Type // with no pointer around it
	kind   kind
	secret bool

	elem   *shape   // of a list or a map
	fields []*field // of a section, in order
	byKey  map[string]*field
}

// A field is one key of a section.
type field struct {
	*shape
	form
	key   string
	doc   string
	index []int
}

var (
	shapes sync.Map // reflect.Type to *shape

	configShape = shapeOf(reflect.TypeFor[Config]())
	cacheShape  = shapeOf(reflect.TypeFor[Cache]())
)

func shapeOf(t reflect.Type) *shape {
	s, ok := shapes.Load(t)
	if !ok {
		s, _ = shapes.LoadOrStore(t, newShape(t, nil))
	}
	return s.(*shape)
}

// newShape describes t. A type that contains itself ends at the repeat.
func newShape(t reflect.Type, within []reflect.Type) *shape {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	s := &shape{typ: t, secret: t == reflect.TypeFor[spi.Secret]()}
	if slices.Contains(within, t) {
		return s
	}
	within = append(within, t)
	switch zero := reflect.Zero(t); {
	case t == reflect.TypeFor[time.Duration]():
		s.kind = kindDuration
	case reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		s.kind = kindText
	case t.Kind() == reflect.String:
		s.kind = kindString
	case t.Kind() == reflect.Bool:
		s.kind = kindBool
	case zero.CanInt() || zero.CanUint():
		s.kind = kindInt
	case zero.CanFloat():
		s.kind = kindFloat
	case t.Kind() == reflect.Slice:
		s.contain(kindList, within)
	case t.Kind() == reflect.Map && t.Key().Kind() == reflect.String:
		s.contain(kindMap, within)
	case t.Kind() == reflect.Struct:
		s.kind, s.byKey = kindSection, map[string]*field{}
		s.addFields(t, nil, within)
	}
	return s
}

func (s *shape) contain(k kind, within []reflect.Type) {
	if s.elem = newShape(s.typ.Elem(), within); s.elem.kind != kindNone {
		s.kind, s.secret = k, s.elem.secret
	}
}

func (s *shape) addFields(t reflect.Type, path []int, within []reflect.Type) {
	for sf := range t.Fields() {
		at := slices.Concat(path, sf.Index)
		key := keyOf(sf)
		if key == inlineKey {
			s.addFields(sf.Type, at, within)
			continue
		}
		if key == "-" || !sf.IsExported() {
			continue
		}
		f := &field{shape: newShape(sf.Type, within), form: formOf(sf.Tag), key: key, doc: sf.Tag.Get("doc"), index: at}
		if f.kind != kindNone {
			s.fields = append(s.fields, f)
			s.byKey[spelling.Fold(key)] = f
		}
	}
}

// inlineKey stands for the key of a struct whose fields belong to its parent.
const inlineKey = "<inline>"

// keyOf returns the key of a field: its yaml tag, or else its name in camelCase.
func keyOf(sf reflect.StructField) string {
	name, flags, _ := strings.Cut(sf.Tag.Get("yaml"), ",")
	switch {
	case name != "":
		return name
	case sf.Type.Kind() == reflect.Struct && (sf.Anonymous || strings.Contains(flags, "inline")):
		return inlineKey
	}
	rest := strings.TrimLeftFunc(sf.Name, unicode.IsUpper)
	capitals := []rune(strings.TrimSuffix(sf.Name, rest))
	if n := len(capitals); n > 1 && rest != "" { // TLSConfig is tlsConfig
		capitals, rest = capitals[:n-1], string(capitals[n-1])+rest
	}
	return strings.ToLower(string(capitals)) + rest
}

func formOf(tag reflect.StructTag) form {
	words := strings.Split(tag.Get("file"), ",")
	has := func(word string) bool { return slices.Contains(words, word) }
	f := form{
		off: has("off"), positive: has("positive"), optional: has("optional"), unbounded: has("unbounded"),
		never: has("never"), bytes: has("bytes"), auto: has("auto"), not: has("not"),
	}
	for rule := range strings.SplitSeq(tag.Get("validate"), ",") {
		if choices, ok := strings.CutPrefix(rule, "oneof="); ok && !strings.ContainsAny(choices, "'|") {
			f.choices = strings.Fields(choices)
		}
	}
	return f
}

func (s *shape) keys() []string {
	keys := make([]string, len(s.fields))
	for i, f := range s.fields {
		keys[i] = f.key
	}
	return keys
}

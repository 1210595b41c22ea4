package config

import (
	"cmp"
	"reflect"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/document"
	"github.com/larder-cache/larder/internal/spelling"
)

// The keys of a file that have no field in a definition.
const (
	providersKey = "providers"
	defaultsKey  = "defaults"
	templatesKey = "templates"
	cachesKey    = "caches"
	templateKey  = "template"
	specKey      = "spec"
	typeKey      = "type"
)

var sectionKeys = []string{providersKey, defaultsKey, templatesKey, cachesKey}

// A loader turns one document into a Config.
type loader struct {
	*report
	source
	known   catalog
	origins map[place]map[string]origin

	defaults  *layer
	templates map[string]*entry // by lower-case name
}

func load(root *document.Node, name string, opts []Option) (Config, error) {
	r := &report{}
	o := newOptions(r, opts)
	l := &loader{
		report:  r,
		source:  source{name, parseEnviron(o.environ()), new(int)},
		known:   catalog{types: o.providers, given: o.given},
		origins: map[place]map[string]origin{},
	}
	var c Config
	sections := l.readTop(root, &c)
	c.Providers = l.readProviders(sections[providersKey])
	return c.resolve(r, o, l.origins, l.readCaches(sections))
}

func (l *loader) scope(prefix string, at document.Pos) scope {
	return scope{l.report, prefix, map[string]origin{"": {position: l.at(at)}}}
}

// readTop decodes the top level's own keys, and returns its sections.
func (l *loader) readTop(root *document.Node, c *Config) map[string]*document.Node {
	s := l.scope("", root.Pos)
	sections := map[string]*document.Node{}
	for _, key := range sectionKeys {
		sections[key] = &document.Node{}
	}
	if root.Kind != document.Map {
		l.add(l.at(root.Pos), "", "the file must hold keys such as caches, not %s", describe(root))
		return sections
	}
	pairs := slices.DeleteFunc(l.pairs(s, "", root, spelling.Fold), ignored)
	for _, p := range pairs {
		if key := spelling.Fold(p.Key); sections[key] != nil {
			sections[key] = p.Value
		}
	}
	l.section(s, "", configShape, pairs, reflect.ValueOf(c).Elem(), sectionKeys...)
	applyOverrides(s, l.topOverrides(), reflect.ValueOf(c).Elem())
	l.origins[place{}] = s.origins
	return sections
}

// ignored says whether a top-level key is there for an editor, or to hold anchors.
func ignored(p document.Pair) bool {
	known := slices.Concat(sectionKeys, configShape.keys())
	switch guess := spelling.Nearest(p.Key, known); {
	case p.Key == "$schema" || strings.HasPrefix(strings.ToLower(p.Key), "x-"):
		return true
	case guess == "":
		return p.Value.Aliased || len(p.Value.Pairs) > 0 &&
			!slices.ContainsFunc(p.Value.Pairs, func(inner document.Pair) bool { return !inner.Value.Aliased })
	default:
		return p.Value.Aliased && p.Key == "default" // as Rails writes it
	}
}

// entries returns the named entries of a section, and their names.
func (l *loader) entries(section string, n *document.Node) (pairs []document.Pair, names []string) {
	pairs = l.pairs(l.scope("", n.Pos), section, n, strings.ToLower)
	if len(pairs) > longestSection {
		l.add(l.at(pairs[longestSection].Pos), section, "has more than the limit of %d entries", longestSection)
		return nil, nil
	}
	for _, p := range pairs {
		names = append(names, p.Key)
	}
	return pairs, names
}

func (l *loader) readProviders(n *document.Node) map[string]Provider {
	pairs, names := l.entries(providersKey, n)
	type instance struct {
		scope
		pairs []document.Pair
		typ   string
	}
	instances, declared := map[string]*instance{}, map[string]bool{}
	for _, p := range pairs {
		in := &instance{scope: l.scope(named(providersKey, p.Key), p.Pos)}
		in.pairs = l.pairs(in.scope, "", p.Value, spelling.Fold)
		for _, setting := range in.pairs {
			if spelling.Fold(setting.Key) == typeKey {
				in.typ = l.text(in.scope, typeKey, setting)
			}
		}
		instances[p.Key], declared[strings.ToLower(p.Key)] = in, true
	}
	// The environment can also configure a type that has no entry.
	for _, name := range l.known.typeNames() {
		if !declared[name] {
			names = append(names, name)
			instances[name] = &instance{scope: l.scope(named(providersKey, name), document.Pos{})}
		}
	}
	defaults := func(name string) (reflect.Value, *shape) {
		in := instances[name]
		if v := l.known.defaults(in.scope, strings.ToLower(cmp.Or(in.typ, name))); v.IsValid() {
			return v, shapeOf(v.Type())
		}
		return reflect.Value{}, &shape{}
	}

	// A type decides which options there are, so its variable is read first.
	trial := &loader{report: &report{}, source: l.source}
	for name, found := range trial.overrides(providersKey, names, func(string) []*field { return []*field{textField(typeKey)} }) {
		instances[name].typ, instances[name].origins[typeKey] = found[0].value, origin{position: found[0].at()}
	}
	overrides := l.overrides(providersKey, names, func(name string) []*field {
		_, sh := defaults(name)
		return append(slices.Clip(sh.fields), textField(typeKey))
	})

	providers := map[string]Provider{}
	l.known.instances = map[string]Provider{}
	room := budget{section: providersKey, limit: mostInSection}
	for _, name := range names {
		in, found := instances[name], overrides[name]
		if !declared[strings.ToLower(name)] && len(found) == 0 {
			continue
		}
		take(&found, typeKey)
		p := Provider{Type: in.typ}
		options, sh := defaults(name)
		if options.IsValid() {
			p.Options, options = options.Interface(), options.Elem()
		}
		if l.known.knowsType(strings.ToLower(cmp.Or(in.typ, name))) && !l.known.replaces(name, in.typ) {
			l.section(in.scope, "", sh, in.pairs, options, typeKey)
			applyOverrides(in.scope, found, options)
			room.admits(in.scope, sizeOf(sh, options, in.origins))
		}
		providers[name], l.known.instances[strings.ToLower(name)] = p, p
		l.origins[place{providersKey, name}] = in.origins
	}
	return providers
}

package config

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/document"
	"github.com/larder-cache/larder/internal/spelling"
)

// An entry is a cache or a template on its way to standing alone.
type entry struct {
	name      string
	scope     scope
	own       layer
	overrides []override

	visiting bool
	whole    *layer // own, over its template and under the environment
}

func (l *loader) readCaches(sections map[string]*document.Node) map[string]Cache {
	n := sections[defaultsKey]
	overrides := l.overrides(defaultsKey, []string{""}, layerFields)
	defaults := l.readEntry(l.scope(defaultsKey, n.Pos), "", n, overrides[""])
	if defaults.own.template != "" {
		defaults.scope.fail(templateKey, "the defaults lie under every template, and cannot use one")
	}
	l.defaults = defaults.own.withOverrides(defaults.scope, defaults.overrides)

	templates := l.readEntries(templatesKey, sections[templatesKey])
	l.templates = make(map[string]*entry, len(templates))
	for _, t := range templates {
		l.templates[strings.ToLower(t.name)] = t
	}
	for _, t := range templates {
		l.complete(t)
	}

	caches := map[string]Cache{}
	for _, e := range l.readEntries(cachesKey, sections[cachesKey]) {
		whole := l.complete(e)
		caches[e.name], l.origins[place{cachesKey, e.name}] = whole.cache, whole.origins
	}
	return caches
}

func (l *loader) readEntries(section string, n *document.Node) []*entry {
	pairs, names := l.entries(section, n)
	overrides := l.overrides(section, names, layerFields)
	entries := make([]*entry, len(pairs))
	for i, p := range pairs {
		s := l.scope(named(section, p.Key), p.Pos)
		if p.Value.Kind == document.Scalar && cacheShape.byKey[spelling.Fold(p.Key)] != nil {
			l.add(l.at(p.Pos), section, "%s is a setting, and stands where a name should; indent it under one", quote(p.Key))
			p.Value = &document.Node{}
		}
		entries[i] = l.readEntry(s, p.Key, p.Value, overrides[p.Key])
	}
	return entries
}

func (l *loader) readEntry(s scope, name string, n *document.Node, overrides []override) *entry {
	own := l.layer(s, n)
	own.origins[""] = s.origins[""]
	if o, ok := take(&overrides, templateKey); ok {
		own.template, own.origins[templateKey] = o.value, origin{position: o.at()}
	}
	s.origins = own.origins

	// These are mistakes even in a layer that no cache ends up with.
	if own.cache.Provider != "" {
		l.known.checkName(s, "provider", strings.ToLower(own.cache.Provider))
	}
	for i, t := range own.cache.Tiers {
		if t.Provider != "" {
			l.known.checkName(s, index("tiers", i)+".provider", strings.ToLower(t.Provider))
		}
	}
	return &entry{name: name, scope: s, own: own, overrides: overrides}
}

// complete returns the whole definition of e. Each template is worked out once.
func (l *loader) complete(e *entry) layer {
	var chain []*entry
	base := l.defaults
	for ; e != nil; e = l.parent(e, chain) {
		if e.whole != nil {
			base = *e.whole
			break
		}
		e.visiting, chain = true, append(chain, e)
	}
	for _, e := range slices.Backward(chain) {
		unread := base.origins[templateKey].unread
		whole := base.under(e.scope, e.own).withOverrides(e.scope, e.overrides)
		if unread {
			whole.origins[templateKey] = base.origins[templateKey]
		}
		e.visiting, e.whole, base = false, &whole, whole
	}
	return base
}

// parent returns the template that e names, or nil. chain led to e.
func (l *loader) parent(e *entry, chain []*entry) *entry {
	name := e.own.template
	t, at := l.templates[strings.ToLower(name)], e.own.origins[templateKey].position
	switch {
	case name == "" || l.full():
	case t == nil:
		names := make([]string, 0, len(l.templates))
		for _, t := range l.templates {
			names = append(names, t.name)
		}
		hint := didYouMean(name, names)
		if hint == "" {
			hint = "; declare it under templates"
		}
		e.scope.refuse(at, templateKey, "unknown template %s%s", quote(name), hint)
	case t.visiting:
		var names []string
		for _, link := range chain[slices.Index(chain, t):] {
			names = append(names, named("", link.name))
		}
		e.scope.refuse(at, templateKey, "templates form a cycle: %s -> %s", strings.Join(names, " -> "), names[0])
	default:
		return t
	}
	return nil
}
